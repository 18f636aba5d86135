"""Each option of a transaction reaches the store, and a bad one is refused."""

import math
import time

import pytest

import troth
from conditions import nothing_is_locked, someone_waits

SPELLINGS = {
    (b"399", b"399"): ["read_uncommitted", "READ UNCOMMITTED"],
    (b"99", b"399"): ["read_committed", "READ COMMITTED", "read-committed"],
    (b"99", b"99"): ["repeatable_read", "Repeatable Read", "snapshot"],
}


async def test_each_spelling_of_a_level_gives_its_read_view(db):
    for expected, spellings in SPELLINGS.items():
        for isolation in spellings:
            await db.put("a", "99")
            async with db.transaction(isolation=isolation) as reader:
                assert await reader.get("a") == b"99"
                async with db.transaction() as writer:
                    await writer.put("a", "399")
                    during = await reader.get("a")
                assert (during, await reader.get("a")) == expected, isolation


async def test_the_default_level_makes_a_writer_wait_for_a_reader(api, db):
    async with db.transaction() as reader:
        await reader.get("a")
        writer = api.spawn(db.put, "a", "1")
        await api.until(someone_waits(db))
        assert await reader.get("a") is None
    await writer.result()


async def test_an_optimistic_transaction_locks_nothing_and_is_checked_at_commit(db):
    tx = db.transaction(optimistic=True)
    assert await tx.get("a", lock="update") is None
    assert await tx.add("x", 1) == 1
    async with db.transaction(lock_timeout=0) as other:
        await other.put("a", "1")
    with pytest.raises(troth.Conflict) as raised:
        await tx.commit()
    assert raised.value.key == b"a"
    assert await db.get("x") is None


async def test_a_locking_read_is_current_and_holds_the_key(db):
    async with db.transaction(isolation="repeatable_read") as tx:
        assert await tx.get("a") is None
        await db.put_many({"a": "new", "x": "new"})
        assert await tx.get("a", lock="share") == b"new"
        assert await tx.get_many(["x"], lock="update") == [b"new"]
        async with db.transaction(lock_timeout=0) as other:
            assert await other.get("a", lock="share") == b"new"
            for key, lock in [("a", "update"), ("x", "share")]:
                with pytest.raises(troth.LockTimeout):
                    await other.get(key, lock=lock)


async def test_a_lock_timeout_leaves_the_transaction_usable(db):
    async with db.transaction() as holder, db.transaction(lock_timeout=0.1) as tx:
        await holder.put("a", "1")
        await tx.put("x", "2")
        started = time.monotonic()
        with pytest.raises(troth.LockTimeout) as raised:
            await tx.put("a", "2")
        assert 0.1 <= time.monotonic() - started < 5
        assert raised.value.key == b"a"
    assert await db.get_many(["a", "x"]) == [b"1", b"2"]


async def test_an_idle_transaction_is_rolled_back(api, db):
    tx = db.transaction(idle_timeout=0.05)
    await tx.put("a", "1")
    await api.until(nothing_is_locked(db))
    with pytest.raises(troth.TransactionLost, match="idle_timeout"):
        await tx.commit()
    assert await db.get("a") is None


async def test_work_that_needs_no_request_is_not_idleness(api, db):
    await db.put_many({f"a{number}": "" for number in range(7)})

    async def write_to_a_locked_key():
        async with db.transaction(idle_timeout=0.5) as tx:
            for _ in range(8):
                await tx.put("x", "")
                await api.sleep(0.1)

    writer = api.spawn(write_to_a_locked_key)
    async with db.transaction(idle_timeout=0.5) as tx:
        async for _ in tx.scan(prefix="a"):
            await api.sleep(0.11)
    await writer.result()


async def test_timeouts_may_be_endless(db):
    for endless in [{"idle_timeout": None}, {"idle_timeout": math.inf, "lock_timeout": math.inf}]:
        async with db.transaction(**endless) as tx:
            await tx.add("a", 1)
    assert await db.get("a") == b"2"


async def test_a_snapshot_takes_no_lock_and_refuses_writes(db):
    for begin in [db.snapshot, lambda: db.transaction(read_only=True)]:
        await db.put_many({"a": "old", "x": "old"})
        async with begin() as snapshot:
            assert await snapshot.get("a") == b"old"
            async with db.transaction(lock_timeout=0) as writer:
                await writer.put_many({"a": "new", "x": "new"})
                assert await snapshot.get("x") == b"old"
            with pytest.raises(troth.ReadOnly):
                await snapshot.put("a", "")
            with pytest.raises(troth.ReadOnly):
                await snapshot.get("a", lock="share")
            assert await snapshot.get("x") == b"old"


async def test_a_stale_read_is_consistent_and_no_older_than_asked(api, db):
    await db.put_many({"a": "1", "x": "1"})
    await api.sleep(0.06)
    assert await db.get("a", stale=0.05) == b"1"
    await db.put_many({"a": "2", "x": "2"})
    async with db.snapshot(stale=5.0) as snapshot:
        assert await snapshot.get("a") == await snapshot.get("x")
    assert await db.get_many(["a", "x"], stale=0) == [b"2", b"2"]
    assert [value async for _, value in db.scan(stale=0)] == [b"2", b"2"]


async def test_a_deadlock_rolls_back_one_and_names_the_keys(api, db):
    first, second = db.transaction(), db.transaction()
    await first.put("apple", "1")
    await second.put("xylophone", "2")
    jobs = [api.spawn(first.put, "xylophone", "1"), api.spawn(second.put, "apple", "2")]
    survivors = []
    for tx, job in zip([first, second], jobs, strict=True):
        try:
            await job.result()
            survivors.append(tx)
        except troth.Deadlock as deadlock:
            assert "apple" in str(deadlock) and "xylophone" in str(deadlock)
    [survivor] = survivors
    await survivor.commit()
    assert await db.get("apple") == await db.get("xylophone")


async def test_a_bad_option_is_a_value_error_that_names_it(db):
    for options, named in [
        ({"isolation": "chaos"}, "chaos"),
        ({"isolation": "read_committed", "optimistic": True}, "optimistic"),
        ({"lock_timeout": -1}, "lock_timeout"),
        ({"lock_timeout": math.nan}, "lock_timeout"),
        ({"idle_timeout": 0}, "idle_timeout"),
    ]:
        with pytest.raises(ValueError, match=named) as raised:
            db.transaction(**options)
        assert isinstance(raised.value, troth.TrothError)
        with pytest.raises(ValueError, match=named):
            db.transactional(**options)
    with pytest.raises(ValueError, match="stale"):
        await db.get("a", stale=-1)
    with pytest.raises(ValueError, match="exclusive"):
        await db.transaction().get("a", lock="exclusive")
    with pytest.raises(TypeError, match="lock"):
        await db.get("a", lock="update")
    with pytest.raises(TypeError, match="isolaton"):
        await db.run(print, isolaton="snapshot")
