"""Calls that come twice, late or all at once, and half messages, which rest on the same barrier."""

import itertools
import threading
from concurrent import futures
from concurrent.futures import ThreadPoolExecutor

import pytest

from shop import PRICE, move
from troth.coordinator import Barrier, GlobalAborted, OutOfOrder
from waiting import later

RACERS = ["try_", "try_", "try_", "confirm", "confirm", "cancel", "cancel"]


@pytest.fixture
def barrier(shop, resource):
    barrier = Barrier(shop.stores.get(resource) or shop.servers[resource].connect)
    yield barrier
    barrier.close()


def test_every_order_of_four_calls(barrier, account):
    for number, calls in enumerate(itertools.product(["try_", "confirm", "cancel"], repeat=4)):
        ran, refused, stage = [], [], "new"
        for call in calls:
            try:
                getattr(barrier, call)(f"{account}/{number}", lambda _, c=call, r=ran: r.append(c))
            except OutOfOrder:
                refused.append(call)
        expected_runs, expected_refusals = [], []
        for call in calls:
            if (stage, call) in [("new", "try_"), ("try_", "confirm"), ("try_", "cancel")]:
                expected_runs.append(stage := call)
            elif (stage, call) == ("new", "cancel"):
                stage = call
            elif call != stage and (stage, call) != ("confirm", "try_"):
                expected_refusals.append(call)
        assert (ran, refused) == (expected_runs, expected_refusals), calls


def test_a_try_that_fails_leaves_nothing_and_one_that_is_repeated_gives_its_result(
    shop, barrier, resource, account
):
    def fail(connection):
        move(connection, account)
        raise ZeroDivisionError

    key = f"{account}'; drop table accounts; -- %s é"
    with pytest.raises(ZeroDivisionError):
        barrier.try_(key, fail)
    assert barrier.try_(key, lambda it: [move(it, account), "é"][1:]) == ["é"]
    assert barrier.try_(key, fail) == ["é"]
    assert barrier.try_(key.upper(), lambda _: b"\0") == b"\0"
    assert shop.read(account, resource) == [PRICE]


def test_racing_calls_never_deadlock_nor_both_confirm_and_cancel(shop, barrier, resource):
    def race(account, number, call):
        def work(connection):
            move(connection, account, {"try_": 1, "confirm": 10, "cancel": 100}[call])
            if number == 0:
                raise ZeroDivisionError

        start.wait()
        try:
            getattr(barrier, call)(f"race {account}", work)
        except (OutOfOrder, ZeroDivisionError):
            return

    start = threading.Barrier(len(RACERS))
    with ThreadPoolExecutor(len(RACERS)) as threads:
        for account in [shop.open_account() for _ in range(15)]:
            list(threads.map(race, itertools.repeat(account), itertools.count(), RACERS))
            assert shop.read(account, resource)[0] in (0, 11, 101)


def test_entries_go_when_their_transaction_expires(shop, co, sql):
    co.participant("p", try_=lambda call: call.key, confirm=id, cancel=id, resource=sql)
    with co.tcc() as g:
        key = g.try_("p")
    entry = "select stage from troth_barrier where branch = %s"
    assert shop.servers[sql].query(entry, [key]) == [("confirmed",)]
    with later(2 * 86_400):
        assert co.recover().expired == 1
    assert shop.servers[sql].query(entry, [key]) == []


def test_a_check_back_waits_for_a_sender_that_is_still_at_work(shop, co, account, resource):
    topic = co.topic("paid")
    with ThreadPoolExecutor(1) as worker:
        with topic.half_message(b"paid", resource=resource) as connection, later(1_000):
            move(connection, account)
            asking = worker.submit(co.recover)
            with pytest.raises(futures.TimeoutError):
                asking.result(0.3)
        asking.result()
    consumer = topic.consumer("shipping")
    assert consumer.receive(5).payload == b"paid" and consumer.receive(0) is None
    assert shop.read(account, resource) == [PRICE]


def test_a_check_back_bars_a_sender_that_has_not_begun(shop, co, resource):
    def connect_slowly():
        with later(1_000):
            assert co.recover().aborted == 1
        return connect()

    connect = (
        shop.servers[resource].connect
        if resource in shop.servers
        else lambda: shop.stores[resource]
    )
    openers = iter([connect_slowly])
    co.resource("slow", lambda: next(openers, connect)())
    with pytest.raises(GlobalAborted), co.topic("paid").half_message(1, resource="slow"):
        pytest.fail("the sender's transaction must not run")
    assert co.topic("paid").consumer("shipping").receive(0) is None
