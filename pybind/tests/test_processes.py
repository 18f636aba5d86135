"""Fork and exit, each in an interpreter of its own, which must end cleanly and silently."""

import textwrap

import pytest

import troth
from nodes import run_script

FORKING = """
import asyncio, gc, multiprocessing, os, sys, threading, warnings, troth

# From 3.12 on, Python warns of any fork in a process that has threads.
warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)

def in_child(work):
    if (pid := os.fork()) == 0:
        work()
        sys.exit(0)  # With finalizers and all.
    assert os.waitpid(pid, 0)[1] == 0

def refused(call):
    try:
        call()
    except troth.TrothError as error:
        assert "forked" in str(error), error
    else:
        raise AssertionError(f"{call} was allowed")
"""


def run_forking(source, *args):
    return run_script(FORKING + textwrap.dedent(source), *args)


def test_a_child_reconnects_and_its_exit_spares_the_parents_transaction(url):
    run_forking(
        """
        db = troth.connect(sys.argv[1])

        def child():
            refused(lambda: tx.get("a"))
            refused(tx.commit)
            refused(lambda: next(scan))
            tx.rollback()
            assert "inherited" in repr(tx)
            db.transactional(lambda own: own.add("x", 1))()
            in_child(lambda: db.add("x", 1))
            db.close()

        with db.transaction() as tx:
            tx.put("a", "parent")
            scan = tx.scan(prefix="a")
            in_child(child)
            in_child(lambda: None)
            assert list(scan) == [(b"a", b"parent")]
        assert db.get_many(["a", "x"]) == [b"parent", b"2"]
        """,
        url,
    )


def test_a_pool_forked_while_threads_are_busy_works(url):
    run_forking(
        """
        db, done = troth.connect(sys.argv[1]), threading.Event()

        def chatter():
            while not done.is_set():
                db.run(lambda tx: tx.get("h"))

        def work(_):
            return db.add("a", 1)

        threads = [threading.Thread(target=chatter) for _ in range(3)]
        for thread in threads:
            thread.start()
        with multiprocessing.get_context("fork").Pool(3, maxtasksperchild=1) as pool:
            assert sorted(pool.map(work, range(20), chunksize=1)) == list(range(1, 21))
        done.set()
        """,
        url,
    )


def test_an_async_database_reconnects_in_a_child(url):
    run_forking(
        """
        db = asyncio.run(troth.aio.connect(sys.argv[1]))
        in_child(lambda: asyncio.run(db.add("a", 1)))
        assert asyncio.run(db.add("a", 1)) == 2
        """,
        url,
    )


def test_an_inherited_embedded_database_is_refused_and_stays_the_parents(tmp_path):
    run_forking(
        """
        db = troth.open(sys.argv[1] + "/parent")
        tx = db.transaction()
        tx.put("a", "parent")

        def child():
            refused(lambda: db.get("a"))
            refused(db.transaction)
            db.close()
            with troth.open(sys.argv[1] + "/child") as own:
                assert own.add("a", 1) == 1

        def second_opener():
            try:
                troth.open(sys.argv[1] + "/parent")
            except troth.TrothError:
                return
            raise AssertionError("the folder is no longer locked")

        in_child(child)
        in_child(second_opener)
        tx.commit()
        assert db.get("a") == b"parent"
        """,
        tmp_path,
    )


@pytest.fixture(params=["open", "connect"])
def place(request, tmp_path):
    """The name of the function that opens a database, and its argument."""
    target = tmp_path if request.param == "open" else request.getfixturevalue("url")
    return request.param, target


@pytest.mark.parametrize("last_line", ["", "db.close()"], ids=["unclosed", "closed"])
def test_exit_with_daemon_threads_in_flight(place, last_line):
    run_script(
        f"""
        import sys, threading, time, troth

        db = getattr(troth, sys.argv[1])(sys.argv[2])
        holder = db.transaction()
        holder.put("a", "never committed")

        def keep_at(work):
            while True:
                try:
                    work()
                except troth.TrothError:
                    pass

        jobs = [lambda: db.add("x", 1), lambda: db.insert("x", "0"), lambda: list(db.scan())]
        jobs += [lambda: db.transaction().get("a"), lambda: db.run(lambda tx: tx.get("h"))]
        for job in jobs:
            threading.Thread(target=keep_at, args=[job], daemon=True).start()
        while int(db.get("x") or 0) < 5:
            time.sleep(0.01)
        {last_line}
        """,
        *place,
    )
    with getattr(troth, place[0])(place[1]) as db, db.transaction() as tx:
        assert tx.get("a") is None
        assert int(tx.get("x")) >= 5


@pytest.mark.parametrize("loop", ["asyncio", "uvloop"])
def test_exit_with_tasks_in_flight(place, loop):
    run_script(
        f"""
        import asyncio, sys, threading, {loop}, troth

        async def count(db):
            while True:
                await db.run(lambda tx: tx.add("x", 1))

        async def main():
            global holder, tasks
            db = await getattr(troth.aio, sys.argv[1])(sys.argv[2])
            holder = db.transaction()
            await holder.put("a", "never committed")
            threading.Thread(target={loop}.run, args=[count(db)], daemon=True).start()
            tasks = [asyncio.create_task(job) for job in [count(db), db.transaction().get("a")]]
            while int(await db.get("x") or 0) < 5:
                await asyncio.sleep(0.01)

        {loop}.run(main())
        """,
        *place,
    )


def test_a_coroutine_that_is_collected_inside_its_blocks_rolls_back_quietly(tmp_path):
    run_script(
        """
        import asyncio, gc, sys, troth

        async def stuck(reached):
            async with await troth.aio.open(sys.argv[1]) as db:
                async with db.transaction() as tx, tx.savepoint():
                    await tx.put("a", "1")
                    reached.set_result(None)
                    await asyncio.Future()

        loop = asyncio.new_event_loop()
        loop.set_exception_handler(lambda *_: None)  # It would report the pending task.
        loop.create_task(stuck(reached := loop.create_future()))
        loop.run_until_complete(reached)
        loop.close()
        gc.collect()
        assert troth.open(sys.argv[1]).get("a") is None
        """,
        tmp_path,
    )
