"""How a transaction begins and ends, and its savepoints."""

import gc

import pytest

import troth
from conditions import nothing_is_locked, someone_waits


class Oops(Exception):
    pass


async def test_a_block_commits_at_its_end(db):
    async with db.transaction() as tx:
        await tx.put_many({"a": "1", "x": "2"})
        assert await db.get_many(["a", "x"]) == [None, None]
    assert await db.get_many(["a", "x"]) == [b"1", b"2"]


async def test_an_exception_rolls_back_and_frees_the_locks(db):
    with pytest.raises(Oops):
        async with db.transaction() as tx:
            await tx.put_many({"a": "1", "x": "2"})
            raise Oops
    async with db.transaction(lock_timeout=0) as tx:
        assert await tx.get_many(["a", "x"], lock="update") == [None, None]


async def test_a_block_may_end_its_transaction_by_hand(db):
    async with db.transaction() as tx:
        await tx.put("a", "1")
        await tx.commit()
    async with db.transaction() as tx:
        await tx.put("x", "1")
        await tx.rollback()
    async with db.transaction(lock_timeout=0) as tx:
        assert await tx.get_many(["a", "x"]) == [b"1", None]


async def test_a_finished_transaction_refuses_everything_but_rollback(db):
    for ending, state in [("commit", "committed"), ("rollback", "rolled back")]:
        tx = db.transaction(optimistic=True)
        await tx.put("a", "1")
        await getattr(tx, ending)()
        calls = [("get", "a"), ("get_many", []), ("put", "a", "2"), ("delete", "a"), ("scan",)]
        calls += [("add", "n", 1), ("delete_range", "b", "a"), ("commit",), ("prepare", "xid")]
        for name, *args in calls:
            with pytest.raises(troth.TransactionClosed, match=state):
                await getattr(tx, name)(*args)
        for block in [tx, tx.savepoint()]:
            with pytest.raises(troth.TransactionClosed):
                async with block:
                    pass
        await tx.rollback()
        assert repr(tx).endswith(f"Transaction serializable optimistic, {state}>")
    assert await db.get("a") == b"1"


async def test_a_block_that_swallowed_a_conflict_does_not_pass_for_committed(db):
    with pytest.raises(troth.Conflict):
        async with db.transaction(isolation="repeatable_read") as tx:
            await tx.put("x", "mine")
            await db.put("a", "theirs")
            with pytest.raises(troth.Conflict):
                await tx.put("a", "mine")
    assert await db.get_many(["a", "x"]) == [b"theirs", None]


async def test_an_exception_drawn_from_lost_locks_becomes_transaction_lost(api, db):
    with pytest.raises(troth.TransactionLost) as raised:
        async with db.transaction(idle_timeout=0.05) as tx:
            await tx.get("a")
            await api.until(nothing_is_locked(db))
            raise Oops
    assert isinstance(raised.value.__cause__, Oops)


async def test_a_transaction_cannot_be_entered_twice(db):
    async with db.transaction() as tx:
        await tx.put("a", "1")
        with pytest.raises(ValueError, match="savepoint"):
            async with tx:
                pass
    assert await db.get("a") == b"1"


async def test_a_dropped_transaction_rolls_back(api, db):
    plain, in_cycle = db.transaction(), db.transaction()
    await plain.put("a", "1")
    await in_cycle.put("x", "1")
    in_cycle.itself = in_cycle
    del plain, in_cycle
    gc.collect()
    await api.until(nothing_is_locked(db))
    assert await db.get_many(["a", "x"]) == [None, None]


async def test_two_calls_at_once_are_a_clear_error(api, db):
    holder, tx = db.transaction(), db.transaction()
    await holder.put("a", "1")
    first = api.spawn(tx.get, "a")
    await api.until(someone_waits(db))
    with pytest.raises(troth.ConcurrentUse, match="one call at a time"):
        await tx.put("x", "1")
    with pytest.raises(troth.ConcurrentUse):
        await tx.commit()
    await holder.commit()
    assert await first.result() == b"1"
    await tx.commit()


async def test_a_rollback_from_elsewhere_ends_the_call_under_way(api, db):
    holder, tx = db.transaction(), db.transaction(lock_timeout=60)
    await holder.put("a", "1")
    await tx.put("x", "1")
    waiting = api.spawn(tx.get, "a")
    await api.until(someone_waits(db))
    await tx.rollback()
    with pytest.raises(troth.TransactionClosed):
        await tx.commit()
    with pytest.raises(troth.TransactionClosed, match="rolled back"):
        await waiting.result()
    await holder.rollback()
    await api.until(nothing_is_locked(db))
    assert await db.get("x") is None


async def test_closing_the_database_ends_its_calls_and_transactions(api, db):
    holder = db.transaction()
    await holder.put("a", "1")
    waiting = api.spawn(db.transaction().get, "a")
    await api.until(someone_waits(db))
    await db.close()
    with pytest.raises(troth.TrothError):
        await waiting.result()
    for call in [holder.commit, db.transaction, db.prepared, db.scan]:
        with pytest.raises(troth.TransactionClosed, match="database has been closed"):
            await call()
    await holder.rollback()
    assert repr(db).endswith(", closed>")


async def test_a_savepoint_undoes_just_its_block(db):
    for options in [{}, {"optimistic": True}, {"isolation": "read_committed"}]:
        await db.delete_range(prefix=b"")
        async with db.transaction(**options) as tx:
            await tx.put("a", "outer")
            async with tx.savepoint():
                await tx.put("h", "kept")
                with pytest.raises(Oops):
                    async with tx.savepoint():
                        await tx.delete_range(prefix=b"")
                        async with tx.savepoint():
                            await tx.put_many({"a": "inner", "x": "inner"})
                        raise Oops
            assert await tx.get_many(["a", "h", "x"]) == [b"outer", b"kept", None]
        assert await db.get_many(["a", "h", "x"]) == [b"outer", b"kept", None]


async def test_an_interruption_undoes_a_savepoint_too(db):
    async with db.transaction() as tx:
        await tx.add("a", 1)
        for _ in range(2):
            with pytest.raises(KeyboardInterrupt):
                async with tx.savepoint():
                    await tx.add("x", 1)
                    await tx.put("a", "100")
                    raise KeyboardInterrupt
            async with tx.savepoint():
                await tx.put("a", "2")
        with pytest.raises(KeyboardInterrupt):
            async with tx.savepoint():
                await tx.add("h", 1)
                raise KeyboardInterrupt
    assert await db.get_many(["a", "h", "x"]) == [b"2", None, None]


async def test_a_conflict_passes_through_a_savepoint(db):
    tx = db.transaction(isolation="snapshot")
    await tx.get("a")
    await db.put("a", "theirs")
    with pytest.raises(troth.Conflict):
        async with tx.savepoint():
            await tx.put("a", "mine")
