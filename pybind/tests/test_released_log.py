"""What a release left unfinished in a log is finished, and what a later one wrote is left alone."""

import json

import pytest

import troth
from releases import RELEASES, after, load_keys, take_sample
from troth.coordinator import Barrier, Recovered, Rejected, Step, UnknownFormat
from waiting import later

FILE = "coordinator-log.json"


class Died(BaseException):
    pass


class Application:
    """Each function counts its calls. While it `is_failing`, some of them cannot end."""

    def __init__(self, db, is_failing):
        self.db, self.is_failing = db, is_failing
        self.co = co = troth.Coordinator(db)
        co.resource("own", db)
        co.check_back("sender", lambda id, payload: True)
        counters = {"try_": "tried", "confirm": "confirmed?", "cancel": "cancelled"}
        co.participant("seat", resource="own", **{k: self.count(v) for k, v in counters.items()})
        pay = Step("pay", self.count("paid"), self.count("refunded?"), resource="own")
        self.trip = co.saga("trip", [pay, Step("book", self.book)])
        self.topic = co.topic("orders")

    def count(self, name):
        def fn(call):
            if self.is_failing and name.endswith("?"):
                raise OSError("it is down")
            return call.connection.add(f"count/{name.rstrip('?')}", 1)

        return fn

    def book(self, call):
        if call.payload == "full":
            raise Rejected("no room")
        if self.is_failing and call.payload == b"\xff":
            raise Died
        return {"booked": "é"}

    def counts(self):
        return {key[6:].decode(): int(n) for key, n in self.db.scan(prefix="count/")}


def leave_work(db):
    app = Application(db, is_failing=True)
    app.trip.run({"to": "Oslo"}, id="finished")
    app.trip.submit(id="submitted")
    with pytest.raises(Died):
        app.trip.run(b"\xff", id="abandoned")
    with pytest.raises(troth.coordinator.GlobalAborted):
        app.trip.run("full", id="compensating")
    with app.co.tcc() as g:
        g.try_("seat", 17)
    Barrier(db).try_("service", lambda tx: b"result")

    consumer = app.topic.consumer("mail")
    db.run(lambda tx: [app.topic.publish(tx, it) for it in ["delivered", b"waiting"]])
    assert consumer.receive(0).payload == "delivered"
    db.run(lambda tx: app.co.topic("no group").publish(tx, [1.5]))
    for sender in [{"check_back": "sender"}, {"resource": "own"}]:
        with pytest.raises(Died), app.topic.half_message(*sender, **sender):
            raise Died


def drain(consumer):
    return {(repr(it.payload), it.attempt) for it in iter(lambda: consumer.receive(0), None)}


def assert_is_finished(sample, db):
    load_keys(sample, db)
    app = Application(db, is_failing=False)
    with after(sample, 3_600):
        assert app.co.recover() == Recovered(committed=4, aborted=2)
        assert app.counts() == {"paid": 1, "refunded": 1, "confirmed": 1}
        assert app.trip.run({"to": "Oslo"}, id="finished") == {"pay": 1, "book": {"booked": "é"}}
        assert app.trip.run(b"\xff", id="abandoned")["pay"] == 2
        assert "no room" in app.co.status("compensating").reason
        assert Barrier(db).try_("service", pytest.fail) == b"result"
        mail = drain(app.topic.consumer("mail"))
        assert mail == {("'delivered'", 2), ("b'waiting'", 1), ("'check_back'", 1)}
        assert drain(app.co.topic("no group").consumer("first")) == {("[1.5]", 1)}
    with after(sample, 2 * 86_400):
        assert app.co.recover() == Recovered(expired=7)
    assert [key for key, _ in db.scan(prefix="~troth-barrier/")] == [b"~troth-barrier/service"]


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_the_log_of_each_release_is_finished(release, troth_db):
    assert_is_finished(json.loads((release / FILE).read_text()), troth_db)


def test_a_sample_of_this_version_passes_the_same_checks(troth_db, tmp_path):
    with troth.open(tmp_path) as db:
        leave_work(db)
        assert_is_finished(take_sample(FILE, db), troth_db)


@pytest.fixture
def app(troth_db):
    return Application(troth_db, is_failing=False)


LATER = b'{"format":2}'


def test_a_later_record_is_refused_and_holds_up_no_other(app, troth_db):
    app.trip.run(id="a")
    app.trip.run(id="b")
    app.trip.submit(id="d")
    troth_db.put_many(newer := {"~troth/done/a": LATER, "~troth/open/c": LATER})
    for read in [lambda: app.co.status("c"), lambda: list(app.co.transactions())]:
        with pytest.raises(UnknownFormat, match=r"transaction c is in format 2.*upgrade"):
            read()
    assert app.co.recover() == Recovered(committed=1, errors=1)
    with later(9 * 86_400):
        assert app.co.recover() == Recovered(expired=2, errors=1)
    assert troth_db.get_many(newer) == [LATER, LATER]


def test_a_later_log_is_refused(app, troth_db):
    troth_db.put("~troth/format", "2")
    for use in [app.trip.run, app.co.recover]:
        with pytest.raises(UnknownFormat, match="log under '~troth/' is in format 2"):
            use()
    assert len(list(troth_db.scan())) == 1


def test_a_later_topic_is_refused_by_a_running_consumer_too(app, troth_db):
    def publish():
        troth_db.run(lambda tx: app.topic.publish(tx, 1))

    consumer = app.topic.consumer("mail")
    publish()
    troth_db.put("~troth/topic/orders", LATER)
    before = list(troth_db.scan())
    for use in [publish, lambda: consumer.receive(0), lambda: app.topic.unsubscribe("mail")]:
        with pytest.raises(UnknownFormat, match="topic 'orders' is in format 2"):
            use()
    assert list(troth_db.scan()) == before


def test_a_later_barrier_is_refused(troth_db):
    troth_db.put("~troth-barrier/key", LATER)
    with pytest.raises(UnknownFormat, match="barrier key is in format 2"):
        Barrier(troth_db).cancel("key", pytest.fail)
