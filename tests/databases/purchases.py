"""The same purchase by each protocol. All of its legs must move by the price, or none."""

import contextlib
import multiprocessing

from shop import PRICE, move
from troth.coordinator import Rejected, Step

FORK = multiprocessing.get_context("fork")


class Declined(Exception):
    pass


class Purchase:
    legs = ("postgres", "mariadb", "own")
    has_joiner = False
    may_lose_a_part = False

    def __init__(self, shop, account, is_declined):
        self.shop, self.account, self.is_declined = shop, account, is_declined

    def coordinator(self):
        """Every process makes its own, as a worker would from the application's module."""
        return self.shop.coordinator(f"~run{self.account}/")

    def decide(self):
        if self.is_declined:
            raise Declined

    def follow_up(self, co):
        """What is left for the application to do after recovery."""


class Xa(Purchase):
    legs = ("postgres", "mariadb", "other", "own")

    def run(self, co):
        with co.xa() as g:
            for name in self.legs[:-1]:
                move(g.connection(name), self.account)
            move(g.tx, self.account)
            self.decide()


class Group(Purchase):
    has_joiner = may_lose_a_part = True
    prepare = False

    def start_joiner(self, watched):
        self.service, theirs = FORK.Pipe()

        def serve():
            self.service.close()
            co = self.coordinator()
            try:
                while (request := theirs.recv())[0] == "poll":
                    theirs.send(co.can_commit("mariadb"))
            except EOFError:
                return
            with watched():
                with co.join(request[1], prepare=self.prepare) as joiner:
                    move(joiner.connection("mariadb"), self.account)
                with contextlib.suppress(BrokenPipeError):
                    theirs.send(True)
                joiner.wait()

        joiner = FORK.Process(target=serve)
        joiner.start()
        theirs.close()
        return joiner

    def call(self, *request):
        self.service.send(request)
        return self.service.recv()

    def begin(self, co):
        return co.group(prepare=self.prepare)

    def run(self, co):
        with self.service, self.begin(co) as g:
            move(g.connection("postgres"), self.account)
            self.call("join", g.id)
            move(g.tx, self.account)
            self.decide()


class PreparedGroup(Group):
    may_lose_a_part = False
    prepare = True


class ThreePhase(Group):
    may_lose_a_part = False

    def begin(self, co):
        return co.group(poll=["postgres", lambda id: self.call("poll", id)])


class Tcc(Purchase):
    legs = ("postgres", "mariadb", "other", "own")

    def coordinator(self):
        def confirm(call):
            move(call.connection, call.payload, -PRICE, "held")
            move(call.connection, call.payload)

        co = super().coordinator()
        for name in self.legs[:-1]:
            co.participant(
                name,
                try_=lambda call: move(call.connection, call.payload, PRICE, "held"),
                confirm=confirm,
                cancel=lambda call: move(call.connection, call.payload, -PRICE, "held"),
                resource=name,
            )
        return co

    def run(self, co):
        with co.tcc() as g:
            for name in self.legs[:-1]:
                g.try_(name, self.account)
            move(g.tx, self.account)
            self.decide()


class Saga(Purchase):
    def coordinator(self):
        def act(call):
            move(call.connection, call.payload)
            if self.is_declined and len(call.results) == 2:
                raise Rejected("declined")

        def compensate(call):
            move(call.connection, call.payload, -PRICE)

        co = super().coordinator()
        steps = [Step(name, act, compensate, resource=name) for name in self.legs]
        self.saga = co.saga("purchase", steps)
        return co

    def run(self, co):
        self.saga.run(self.account)


class Message(Purchase):
    legs = ("own", "consumer")

    def send(self, topic):
        def work(tx):
            move(tx, self.account)
            topic.publish(tx, self.account)
            self.decide()

        self.shop.db.run(work)

    def run(self, co):
        self.send(co.topic("paid"))
        self.follow_up(co)

    def follow_up(self, co):
        consumer = co.topic("paid").consumer("shipping", redeliver_after=1)
        while consumer.handle(lambda tx, it: move(tx, it.payload, column="shipped"), timeout=0):
            pass


class HalfMessage(Message):
    legs = ("postgres", "consumer")

    def send(self, topic):
        with topic.half_message(self.account, resource=self.legs[0]) as connection:
            move(connection, self.account)
            self.decide()


class HalfMessageOnMariaDb(HalfMessage):
    legs = ("mariadb", "consumer")


class At(Purchase):
    def run(self, co):
        with co.at() as g:
            for name in ["postgres", "mariadb", "postgres"]:
                move(g.connection(name), self.account, PRICE // (2 if name == "postgres" else 1))
            move(g.tx, self.account)
            self.decide()


ALL = [Xa, Group, PreparedGroup, ThreePhase, Tcc, Saga, Message, HalfMessage]
ALL += [HalfMessageOnMariaDb, At]
