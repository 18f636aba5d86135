import itertools
import sys

import pytest

import troth
from conditions import nothing_is_locked
from nodes import run_script

EDGES = [b"", b"\x00", b"\x00\x00", b"a", b"a\xff", b"a\xff\xff", b"b", b"h", b"\xff", b"\xff\xff"]
MANY = [f"{shard}{number:04}".encode() for shard in "ahx" for number in range(900)]


async def keys(scan):
    return [key async for key, _ in scan]


async def test_prefixes_and_bounds_are_right_at_both_ends_of_the_key_space(db):
    await db.put_many({key: key for key in EDGES})
    for prefix in EDGES:
        expected = [key for key in EDGES if key.startswith(prefix)]
        assert await keys(db.scan(prefix=prefix)) == expected
        assert await keys(db.scan(prefix=prefix, reverse=True)) == expected[::-1]
    for start, end in itertools.product([None, b"", b"a\xff", b"\xff\xff"], repeat=2):
        expected = [key for key in EDGES if key >= (start or b"") and (end is None or key < end)]
        assert await keys(db.scan(start, end)) == expected
        assert await keys(db.scan(start, end, reverse=True)) == expected[::-1]
    assert await keys(db.scan(b"a\x00", prefix="a")) == [b"a\xff", b"a\xff\xff"]


async def test_a_limit_counts_across_pages_and_shards(db):
    await db.put_many(dict.fromkeys(MANY, ""))
    for limit in [0, 1, 1_001, 10**30]:
        assert await keys(db.scan(limit=limit)) == MANY[:limit]
        assert await keys(db.scan(limit=limit, reverse=True)) == MANY[::-1][:limit]
    with pytest.raises(ValueError, match="limit"):
        db.scan(limit=-1)


async def test_a_scan_reads_one_snapshot_while_others_write(db):
    await db.put_many(dict.fromkeys(MANY, "old"))
    async with db.transaction(isolation="read_committed") as tx:
        scans = [db.scan(), db.scan(reverse=True), tx.scan()]
        for scan in scans:
            await anext(scan)
        await db.delete_range(prefix="h")
        await db.put_many({"a0000": "new", "x0899": "new", "q": "new"})
        for scan in scans:
            assert [value async for _, value in scan] == [b"old"] * (len(MANY) - 1)


async def test_a_transaction_scans_its_own_writes(db):
    await db.put_many({"a": "1", "b": "1", "h": "1", "x": "1"})
    for options in [{}, {"optimistic": True}, {"isolation": "repeatable_read"}]:
        tx = db.transaction(**options)
        await tx.delete("a")
        await tx.delete_range("c", "y")
        await tx.put_many({"b": "2", "q": "2"})
        assert [row async for row in tx.scan()] == [(b"b", b"2"), (b"q", b"2")]
        assert await keys(tx.scan(reverse=True, limit=1)) == [b"q"]
        await tx.rollback()


async def test_a_scan_is_lazy_and_locks_only_as_far_as_its_limit(db):
    await db.put_many({"a1": "", "a3": "", "a5": ""})
    async with db.transaction() as reader, db.transaction(lock_timeout=0) as writer:
        scan = reader.scan(prefix="a", limit=2, lock="update")
        assert (await db.transactions()) == []
        assert await keys(scan) == [b"a1", b"a3"]
        await writer.put("a4", "")
        with pytest.raises(troth.LockTimeout):
            await writer.put("a2", "")


async def test_a_scan_that_met_an_error_does_not_look_finished(api, db):
    holder = db.transaction()
    await holder.put("a", "1")
    async with db.transaction(lock_timeout=0) as tx:
        scan = tx.scan()
        for _ in range(2):
            with pytest.raises(troth.LockTimeout):
                await anext(scan)
        await holder.commit()
        assert await keys(scan) == [b"a"]
    await api.until(nothing_is_locked(db))


async def test_a_scan_cannot_outlive_its_transaction(db):
    async with db.transaction() as tx:
        scan = tx.scan()
    with pytest.raises(troth.TransactionClosed):
        await anext(scan)


async def test_a_closed_scan_gives_no_more(db):
    await db.put_many({"a": "", "b": ""})
    scan = db.scan()
    await anext(scan)
    assert "open" in repr(scan)
    scan.close()
    assert await keys(scan) == []
    assert "finished" in repr(scan)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_scan_streams_in_bounded_memory(lone_node):
    rows, size = 1_500, 100_000
    with troth.connect(lone_node.url, timeout=60) as db:
        for first in range(0, rows, 100):
            db.put_many({f"big/{row:04}": bytes(size) for row in range(first, first + 100)})
        output = run_script(
            """
            import asyncio, sys, troth.aio

            def resident():
                with open("/proc/self/statm") as statm:
                    return int(statm.read().split()[1]) * 4096

            async def backwards():
                db = await troth.aio.connect(sys.argv[1])
                return [resident() async for _ in db.scan(prefix="big/", reverse=True)]

            db = troth.connect(sys.argv[1])
            before = resident()
            samples = [resident() for _ in db.scan(prefix="big/")] + asyncio.run(backwards())
            print(len(samples), max(samples) - before)
            """,
            lone_node.url,
        )
        db.delete_range(prefix="big/")
    seen, growth = map(int, output.split())
    assert seen == 2 * rows
    assert growth < rows * size / 3
