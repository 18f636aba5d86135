"""Publishing, consuming, and half messages with a check-back."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import troth
from troth.coordinator import AlreadyHandled, GlobalAborted
from waiting import until


class Died(BaseException):
    pass


@pytest.fixture
def co(troth_db):
    return troth.Coordinator(troth_db)


@pytest.fixture
def topic(co):
    return co.topic("orders")


@pytest.fixture
def publish(troth_db, topic):
    return lambda *payloads: troth_db.run(lambda tx: [topic.publish(tx, it) for it in payloads])


def drain(consumer):
    payloads = []
    while message := consumer.receive(0):
        payloads.append(message.payload)
        message.ack()
    return payloads


def test_a_message_is_published_only_if_its_transaction_commits(troth_db, topic):
    consumer = topic.consumer("mail")
    with troth_db.transaction() as tx:
        topic.publish(tx, {"n": 1})
        with pytest.raises(ZeroDivisionError), tx.savepoint():
            topic.publish(tx, "undone")
            raise ZeroDivisionError
        topic.publish(tx, b"\xff")
        assert consumer.receive(0) is None
    assert drain(consumer) == [{"n": 1}, b"\xff"]
    assert [key for key, _ in troth_db.scan()] == [b"~troth/topic/orders"]


def test_each_group_gets_a_copy_and_the_first_gets_what_came_before(co, topic, publish):
    publish(1)
    first, second = topic.consumer("first"), topic.consumer("second")
    publish(2)
    topic.consumer("third")
    publish(3)
    topic.unsubscribe("third")
    assert (drain(first), drain(second)) == ([1, 2, 3], [2, 3])
    assert drain(topic.consumer("third")) == drain(co.topic("order").consumer("first")) == []


def test_a_waiting_consumer_is_woken_and_does_not_poll(topic, publish, monkeypatch):
    consumer, scans, scan = topic.consumer("mail"), [], troth.Database.scan
    monkeypatch.setattr(troth.Database, "scan", lambda *a, **k: scans.append(1) or scan(*a, **k))
    with ThreadPoolExecutor(1) as other:
        waiting = other.submit(consumer.receive)
        time.sleep(0.5)
        [id] = publish("late")
        assert waiting.result(5).id == id
    assert len(scans) <= 2


def test_a_message_that_commits_behind_a_later_one_is_not_passed_over(troth_db, topic, publish):
    consumer = topic.consumer("mail")
    with troth_db.transaction() as slow:
        topic.publish(slow, "slow")
        publish("quick")
        assert drain(consumer) == ["quick"]
    assert drain(consumer) == ["slow"]


def test_one_that_is_not_acknowledged_comes_again_and_at_last_goes_to_the_dead_letters(
    topic, publish
):
    consumer, [id] = topic.consumer("mail", redeliver_after=0.3, attempts=3), publish("poison")
    began = time.monotonic()
    assert consumer.receive(0).attempt == 1
    message = consumer.receive(10)
    assert message.attempt == 2 and 0.3 <= time.monotonic() - began < 5
    message.nack()
    assert consumer.receive(0).attempt == 3
    assert consumer.receive(0.6) is None
    dead = topic.dead_letters("mail").consumer("person").receive(0)
    assert (dead.id, dead.payload, dead.attempt) == (id, "poison", 1)


def test_of_two_deliveries_only_one_takes_effect(troth_db, topic, publish):
    consumer, _ = topic.consumer("mail", redeliver_after=0.05), publish(1)
    first, second = consumer.receive(0), consumer.receive(10)
    troth_db.run(lambda tx: (tx.add("sent", 1), first.ack(tx)))
    with pytest.raises(AlreadyHandled):
        troth_db.run(lambda tx: (tx.add("sent", 1), second.ack(tx)))
    assert consumer.receive(0.2) is None and troth_db.get("sent") == b"1"
    assert list(troth_db.scan(prefix="~troth/queue")) == []


def test_consumers_that_race_and_fail_handle_each_message_exactly_once(troth_db, topic, publish):
    def send(tx, message):
        tx.add(f"sent/{message.payload}", 1)
        if message.attempt == 1 and message.payload % 5 == 0:
            raise OSError

    def consume(_):
        consumer = topic.consumer("mail", redeliver_after=0.02, attempts=1_000)
        while any(troth_db.scan(prefix="~troth/body", limit=1)):
            consumer.handle(send, timeout=0.05)

    publish(*range(100))
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(consume, range(4)))
    assert [count for _, count in troth_db.scan(prefix="sent/")] == [b"1"] * 100


def test_asyncio_can_publish(url):
    async def main():
        async with await troth.aio.connect(url) as other, other.transaction() as tx:
            with pytest.raises(TypeError, match="publish_async"):
                topic.publish(tx, 1)
            await topic.publish_async(tx, 2)

    with troth.connect(url) as db:
        topic = troth.Coordinator(db).topic("orders")
        asyncio.run(main())
        assert drain(topic.consumer("mail")) == [2]


def test_a_silent_sender_is_checked_back_until_it_can_be_told(co, topic):
    answers, consumer = (
        {"yes": [None, True], "no": [False], "never": [None] * 99},
        topic.consumer("mail"),
    )
    co.check_back("orders", lambda id, payload: answers[payload].pop(0))
    for payload in answers:
        with (
            pytest.raises(Died),
            topic.half_message(payload, check_back="orders", timeout=0.01) as id,
        ):
            raise Died
    assert drain(consumer) == []
    until(lambda: co.recover().unfinished == 1)
    assert drain(consumer) == ["yes"]
    assert co.resolve(id, commit=True).state == "committed" and drain(consumer) == ["never"]


def test_a_sender_that_raises_is_checked_back_at_once(co, topic):
    co.check_back("orders", lambda id, has_committed: has_committed)
    for has_committed in [False, True]:
        with pytest.raises(OSError), topic.half_message(has_committed, check_back="orders"):
            raise OSError
    assert drain(topic.consumer("mail")) == [True]


def test_a_sender_learns_that_its_message_was_dropped_meanwhile(co, topic):
    co.check_back("orders", lambda id, payload: False)
    with pytest.raises(GlobalAborted), topic.half_message(1, check_back="orders", timeout=0.01):
        time.sleep(0.02)
        co.recover()
