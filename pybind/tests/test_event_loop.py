"""What only the async API has to get right."""

import asyncio
import gc
import inspect
import os
import threading

import pytest

import troth.aio


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


def test_the_async_api_mirrors_the_sync_one():
    assert troth.aio.__all__ == [name for name in troth.__all__ if name != "Coordinator"]
    pairs = [(troth.open, troth.aio.open), (troth.connect, troth.aio.connect)]
    for name in ["Database", "Transaction", "Batch"]:
        sync, twin = getattr(troth, name), getattr(troth.aio, name)
        assert public(sync) == public(twin)
        pairs += [(getattr(sync, method), getattr(twin, method)) for method in public(sync)]

    def shape(fn):
        return [(p.name, p.kind, p.default) for p in inspect.signature(fn).parameters.values()]

    for sync, twin in pairs:
        assert shape(sync) == shape(twin), sync
        assert sync.__doc__ and twin.__doc__, sync


def test_a_thousand_waiting_calls_take_no_thread_and_do_not_stop_the_loop(run_loop, url):
    async def main():
        async with await troth.aio.connect(url) as db:
            threads = threading.active_count(), len(os.listdir("/proc/self/task"))
            async with db.transaction() as holder:
                await holder.put("a", "released")
                readers = [db.transaction(lock_timeout=60) for _ in range(1_000)]
                reads = asyncio.gather(*(reader.get("a") for reader in readers))
                while not any(tx.waits_for for tx in await db.transactions()):
                    await asyncio.sleep(0.01)
                assert threading.active_count() <= threads[0]
                assert len(os.listdir("/proc/self/task")) < threads[1] + 10
                assert not reads.done()
            assert await reads == [b"released"] * 1_000

    run_loop(main())


def test_a_database_outlives_its_loops_and_they_leave_no_descriptor(run_loop, tmp_path):
    db = run_loop(troth.aio.open(tmp_path))
    before = len(os.listdir("/dev/fd"))
    assert [run_loop(db.add("n", 1)) for _ in range(30)] == list(range(1, 31))
    gc.collect()
    assert len(os.listdir("/dev/fd")) < before + 10
    run_loop(db.close())


def test_a_plain_function_is_refused_by_the_async_run(run_loop, tmp_path):
    async def forgets_to_await(tx):
        return tx.put("a", "1")

    async def main():
        async with await troth.aio.open(tmp_path) as db:
            with pytest.raises(TypeError, match="async def"):
                await db.run(lambda tx: 1)
            with pytest.raises(TypeError, match="await"):
                await db.run(forgets_to_await)
            assert await db.run(lambda tx: tx.add("a", 1)) == 1

    run_loop(main())


def test_a_task_joins_the_transaction_it_started_in_only_while_that_runs(run_loop, tmp_path):
    async def main():
        async with await troth.aio.open(tmp_path) as db:

            @db.transactional
            async def whose(tx):
                return tx

            async def whose_after(event):
                await event.wait()
                return await whose()

            async with db.transaction() as tx:
                assert await asyncio.create_task(whose()) is tx
                late = asyncio.create_task(whose_after(ended := asyncio.Event()))
            ended.set()
            assert await late is not tx

    run_loop(main())
