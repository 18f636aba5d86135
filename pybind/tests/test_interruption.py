"""Ctrl-C in the sync API and cancellation in the async one, at any moment."""

import asyncio
import random
import socket
import time

import pytest

import troth.aio
from conditions import a_moment_has_passed, nobody_waits, nothing_is_locked, someone_waits
from nodes import run_script

# The promise is 200 ms. The rest is slack for a busy machine; every wait here would last seconds.
PROMPTLY = 0.2 + 0.5


async def test_connecting(api):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        delay = await api.interrupt(lambda: api.troth.connect(address), a_moment_has_passed(api))
    assert delay < PROMPTLY


async def test_waiting_for_a_lock_leaves_no_waiter_and_no_lock(api, db):
    holder, tx = db.transaction(), db.transaction()
    await holder.put("a", "held")
    await tx.put("x", "mine")
    assert await api.interrupt(lambda: tx.get("a"), someone_waits(db)) < PROMPTLY
    await api.until(nobody_waits(db))
    await db.put("x", "free")
    with pytest.raises(troth.TransactionClosed, match="interrupted"):
        await tx.commit()

    assert await api.interrupt(lambda: db.add("a", 1), someone_waits(db)) < PROMPTLY
    await api.until(nobody_waits(db))
    await holder.rollback()
    await api.until(nothing_is_locked(db))
    assert await db.get_many(["a", "x"]) == [None, b"free"]


async def test_scanning(api, lone_node):
    async with await api.troth.connect(lone_node.url) as db:
        await db.put_many({f"scan/{number:04}": "" for number in range(1_500)})
        scan = db.scan(prefix="scan/")
        await anext(scan)

        async def read_on():
            return [row async for row in scan]

        with lone_node.paused():
            assert await api.interrupt(read_on, a_moment_has_passed(api)) < PROMPTLY
        with pytest.raises(troth.TransactionClosed, match="interrupted"):
            await read_on()
        assert len([row async for row in db.scan(prefix="scan/")]) == 1_500


async def test_committing_is_all_or_nothing(api, lone_node):
    async with await api.troth.connect(lone_node.url) as db:
        await db.put_many({"a": "old", "x": "old"})
        tx = db.transaction()
        await tx.put_many({"a": "new", "x": "new"})
        with lone_node.paused():
            assert await api.interrupt(tx.commit, a_moment_has_passed(api)) < PROMPTLY
        assert "in doubt" in repr(tx)
        await api.until(nothing_is_locked(db))
        assert await db.get_many(["a", "x"]) in ([b"old", b"old"], [b"new", b"new"])


async def test_leaving_a_block_does_not_wait_for_the_node(api, lone_node):
    async with await api.troth.connect(lone_node.url) as db:
        tx = db.transaction()
        await tx.put("a", "interrupted")

        async def dawdle():
            async with tx, tx.savepoint():
                await api.sleep(30)

        with lone_node.paused():
            assert await api.interrupt(dawdle, a_moment_has_passed(api)) < PROMPTLY
        await api.until(nothing_is_locked(db))
        assert await db.get("a") != b"interrupted"


async def test_rollback_gives_a_silent_node_one_second_and_raises_nothing(api, lone_node):
    async with await api.troth.connect(lone_node.url) as db:
        tx = db.transaction()
        await tx.put("a", "rolled back")
        with lone_node.paused():
            started = time.monotonic()
            await tx.rollback()
            assert time.monotonic() - started < 1 + PROMPTLY
        await api.until(nothing_is_locked(db))


def test_cancellation_at_random_moments_mixes_up_nothing(run_loop, url):
    async def transfer(tx, client):
        await tx.add(f"a{client}", -1)
        assert await tx.get(f"name{client}") == str(client).encode()
        await tx.add("x", 1)

    async def client(db, number):
        dice, cancelled = random.Random(number), 0
        await db.put(f"name{number}", str(number))
        for _ in range(40):
            task = asyncio.create_task(db.run(lambda tx: transfer(tx, number)))
            await asyncio.wait([task], timeout=dice.expovariate(100))
            cancelled += task.cancel()
            await asyncio.wait([task])
            assert task.cancelled() or task.result() is None
            assert await db.get(f"name{number}") == str(number).encode()
        return cancelled

    async def main():
        async with await troth.aio.connect(url) as db:
            assert sum(await asyncio.gather(*(client(db, number) for number in range(4)))) > 0
            async with db.transaction() as tx:
                values = await tx.get_many(["a0", "a1", "a2", "a3", "x"], lock="update")
            assert sum(int(value or 0) for value in values) == 0

    run_loop(main())


def test_ctrl_c_at_random_moments_leaves_no_lock(tmp_path):
    run_script(
        """
        import random, signal, sys, troth

        db = troth.open(sys.argv[1], split_at=["m"])
        db.put("name", "mine")
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        kept = []  # So that no transaction is rolled back merely by being dropped.
        for _ in range(500):
            try:
                signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-5, 3e-3))
                while True:
                    with db.transaction() as tx:
                        kept.append(tx)
                        tx.add("a", -1)
                        tx.add("x", 1)
            except KeyboardInterrupt:
                assert db.get("name") == b"mine"
        with db.transaction() as tx:
            assert tx.add("a", 0) + tx.add("x", 0) == 0
        """,
        tmp_path,
    )


def test_a_cancelled_open_leaves_the_folder_free(run_loop, tmp_path):
    async def main():
        for steps in [1, 2, 50]:
            opening = asyncio.create_task(troth.aio.open(tmp_path))
            for _ in range(steps):
                await asyncio.sleep(0)
            if not opening.cancel():
                await opening.result().close()
            await asyncio.wait([opening])
            async with await troth.aio.open(tmp_path) as db:
                await db.add("opened", 1)

    run_loop(main())
    with troth.open(tmp_path) as db:
        assert db.get("opened") == b"3"
