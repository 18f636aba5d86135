"""`run`, and `transactional` with its propagation."""

import inspect
import logging
import random

import pytest

import troth
from conditions import nothing_is_locked


class Oops(Exception):
    pass


async def test_run_retries_a_conflict_applies_once_and_logs_it(db, caplog):
    seen = []

    async def copy(tx):
        seen.append(await tx.get("a"))
        if len(seen) < 3:
            await db.add("a", 1)
        return await tx.add("x", 1)

    with caplog.at_level(logging.INFO, "troth"):
        assert await db.run(copy, optimistic=True) == 1
    assert seen == [None, b"1", b"2"]
    assert await db.get("x") == b"1"
    lines = [record.getMessage() for record in caplog.records if record.name == "troth"]
    assert len(lines) == 2
    assert all("retrying" in line and "copy" in line and "Conflict" in line for line in lines)


async def test_run_gives_up_after_its_attempts(db):
    calls = []

    async def hopeless(tx):
        calls.append(await tx.add("a", 1))
        raise troth.Conflict("again")

    with pytest.raises(troth.Conflict, match="again"):
        await db.run(hopeless, attempts=3)
    assert calls == [1, 1, 1]
    with pytest.raises(ValueError, match="attempts"):
        await db.run(hopeless, attempts=0)


async def test_run_does_not_retry_other_errors(db):
    calls = []

    async def fail(tx, error):
        calls.append(await tx.add("a", 1))
        raise error

    for error in [Oops, troth.LockTimeout, troth.CommitUnknown, troth.Unavailable]:
        with pytest.raises(error):
            await db.transactional(fail)(error)
    assert calls == [1, 1, 1, 1]


async def test_run_retries_an_exception_that_was_drawn_from_lost_locks(api, db):
    calls = []

    async def judge(tx):
        calls.append(await tx.get("a"))
        if len(calls) == 1:
            await api.until(nothing_is_locked(db))
            raise Oops

    await db.run(judge, idle_timeout=0.3)
    assert len(calls) >= 2


async def test_run_never_repeats_a_function_that_committed_by_hand(db):
    async def commit_then_fail(tx):
        await tx.add("a", 1)
        await tx.commit()
        raise troth.Conflict("in some other transaction")

    with pytest.raises(troth.Conflict):
        await db.run(commit_then_fail)
    assert await db.get("a") == b"1"


async def test_a_generator_is_refused(db):
    async def rows(tx):
        yield await tx.get("a")

    async def lazy(tx):
        await tx.put("a", "1")
        return (key for key in "abc")

    for fn in [rows, lazy]:
        with pytest.raises(TypeError, match="generator"):
            await db.run(fn)
    with pytest.raises(TypeError, match="generator"):
        db.transactional(rows)
    assert await db.get("a") is None


def test_an_async_function_is_refused_by_the_sync_run(troth_db):
    async def work(tx):
        tx.put("a", "1")

    for fn in [work, lambda tx: work(tx)]:
        with pytest.raises(TypeError, match=r"troth\.aio"):
            troth_db.run(fn)
    with pytest.raises(TypeError, match=r"troth\.aio"):
        troth_db.transactional(work)


async def test_a_decorated_function_looks_like_itself_without_the_transaction(db):
    @db.transactional(isolation="read committed")
    async def deposit(tx, account, amount=1):
        """Pays in."""
        assert "read_committed" in repr(tx)
        return await tx.add(account, amount)

    assert await deposit("a", amount=5) == 5
    assert (deposit.__name__, deposit.__doc__) == ("deposit", "Pays in.")
    assert str(inspect.signature(deposit)) == "(account, amount=1)"
    with pytest.raises(ValueError, match="mandatory"):
        db.transactional(propagation="mandatory")
    with pytest.raises(TypeError, match="first argument"):
        db.transactional(lambda: None)


async def write(tx, key, fail=False):
    await tx.put(key, "1")
    if fail:
        raise Oops
    return tx


async def test_required_joins_the_caller_and_requires_new_does_not(db):
    joined = db.transactional(write)
    apart = db.transactional(propagation="requires_new")(write)

    @db.transactional
    async def outer(tx):
        assert await apart("x") is not tx
        assert await joined("a") is tx
        raise Oops

    with pytest.raises(Oops):
        await outer()
    assert await db.get_many(["a", "x"]) == [None, b"1"]


async def test_nested_undoes_only_itself_and_stands_alone_without_a_caller(db):
    nested = db.transactional(propagation="nested")(write)
    async with db.transaction() as tx:
        assert await nested("a") is tx
        with pytest.raises(Oops):
            await nested("h", fail=True)
    assert await nested("x") is not tx
    assert await db.get_many(["a", "h", "x"]) == [b"1", None, b"1"]


async def test_a_conflict_in_a_joined_function_reruns_the_outermost(db):
    calls = []

    @db.transactional(propagation="nested")
    async def inner(tx):
        calls.append("inner")
        if len(calls) == 2:
            await db.put("a", "10")
        await tx.put("a", "20")

    @db.transactional(isolation="repeatable_read")
    async def outer(tx):
        calls.append("outer")
        await tx.add("x", 1)
        await inner()

    await outer()
    assert calls == ["outer", "inner"] * 2
    assert await db.get_many(["a", "x"]) == [b"20", b"1"]


async def test_only_the_same_context_and_database_join(api, db, tmp_path):
    async with await api.troth.open(tmp_path / "other") as other, db.transaction() as tx:
        assert await api.spawn(db.transactional(write), "a").result() is not tx
        assert await other.transactional(write)("h") is not tx
        async with other.transaction():
            assert await db.transactional(write)("x") is tx
        await tx.rollback()
    assert await db.get_many(["a", "h", "x"]) == [b"1", None, None]


@pytest.mark.parametrize("optimistic", [False, True], ids=["locking", "optimistic"])
async def test_64_clients_on_10_hot_keys_all_finish(api, db, optimistic):
    accounts = [f"{'ahx'[number % 3]}{number}" for number in range(10)]
    await db.put_many(dict.fromkeys(accounts, "0"))
    dice = random.Random(0)
    plans = [[dice.sample(accounts, 2) for _ in range(3)] for _ in range(64)]

    @db.transactional(optimistic=optimistic)
    async def transfer(tx, source, target):
        had, has = int(await tx.get(source)), int(await tx.get(target))
        await tx.put(source, str(had - 1))
        await tx.put(target, str(has + 1))

    async def client(plan):
        for source, target in plan:
            await transfer(source, target)

    for job in [api.spawn(client, plan) for plan in plans]:
        await job.result()
    moves = [move for plan in plans for move in plan]
    expected = [sum((to == key) - (of == key) for of, to in moves) for key in accounts]
    assert [int(value) for value in await db.get_many(accounts)] == expected
