"""Following the changes to a range."""

import time
from dataclasses import astuple

import pytest

import troth
from conditions import a_moment_has_passed
from nodes import Cluster, secure_node


async def take(watch, count):
    return [await anext(watch) for _ in range(count)]


async def test_changes_come_in_the_order_of_their_commits(api, db):
    await db.put("a", "before")
    watch = await db.watch("a", "y")
    await db.put_many({"x": "1", "a": "", "z": "elsewhere"})
    await db.add("h", 2)
    await db.delete("x")
    await db.delete_range("h", "i")

    changes = await take(watch, 5)
    assert [astuple(change)[:2] for change in changes] == [
        (b"a", b""),
        (b"x", b"1"),
        (b"h", b"2"),
        (b"x", None),
        (b"h", b"i"),
    ]
    assert [type(change) for change in changes] == [troth.Change] * 4 + [troth.RangeDeletion]
    first, second, third = (change.timestamp for change in changes[:3])
    assert first == second < third
    assert await watch.poll(0) == []


async def test_a_watch_resumes_from_its_position_in_the_middle_of_a_page(api, db):
    watch = await db.watch(prefix="job/")
    start = watch.position
    await db.put_many({f"job/{number}": "new" for number in range(3)})
    first = await anext(watch)
    assert watch.position == first.position

    resumed = await db.watch(prefix="job/", after=watch.position)
    assert [change.key for change in await resumed.poll()] == [b"job/1", b"job/2"]
    assert await (await db.watch(prefix="job/", after=resumed.position)).poll(0) == []
    assert len(await (await db.watch(prefix="job/", after=start)).poll()) == 3


async def test_a_poll_waits_for_a_change_or_its_timeout(api, db):
    watch = await db.watch(prefix="a")
    began = time.monotonic()
    assert await watch.poll(0.2) == []
    assert 0.2 <= time.monotonic() - began < 1.9

    waiting = api.spawn(watch.poll)
    await api.sleep(0.05)
    assert not waiting.done()
    await db.put("a", "1")
    assert [change.value for change in await waiting.result()] == [b"1"]


async def test_an_interrupted_wait_loses_nothing(api, db):
    watch = await db.watch(prefix="a")
    assert await api.interrupt(watch.poll, a_moment_has_passed(api)) < 1
    await db.put("a", "1")
    assert (await anext(watch)).value == b"1"


async def test_what_cannot_be_watched_is_refused(api, db):
    with pytest.raises(troth.InvalidArgument, match="empty"):
        await db.watch("b", "a")
    with pytest.raises(troth.InvalidArgument, match="not the position"):
        await db.watch(prefix="a", after=b"7")
    with pytest.raises(troth.LimitExceeded, match="1 KiB"):
        await db.watch(prefix="a" * 2_000)
    watch = await db.watch(prefix="a")
    with pytest.raises(troth.InvalidArgument, match="timeout"):
        await watch.poll(-1)
    with pytest.raises(troth.SnapshotTooOld, match="other keys"):
        await (await db.watch(prefix="never watched", after=watch.position)).poll()


def test_a_watch_misses_nothing_while_each_node_is_killed(tmp_path):
    with Cluster(tmp_path, nodes=3) as cluster, troth.connect(cluster.url) as db:
        watch, seen = db.watch(), []
        for node in range(3):
            db.batch().add("a", 1).add("x", 1).commit()
            cluster.kill(node)
            db.batch().add("a", 1).add("x", 1).commit()
            seen += [astuple(next(watch))[:2] for _ in range(4)]
            cluster.start(node)
    assert seen == [(key, b"%d" % count) for count in range(1, 7) for key in (b"a", b"x")]


def test_a_read_only_token_may_watch(tmp_path):
    with secure_node(tmp_path) as (address, ca, tokens):
        with troth.connect(address, ca=ca, token=tokens["read-only"]) as reader:
            watch = reader.watch(prefix="a")
            with troth.connect(address, ca=ca, token=tokens["read-write"]) as writer:
                writer.put("a", "1")
            assert next(watch).value == b"1"
