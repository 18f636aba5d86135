"""A client that keeps writing across two shards, and knows what must be there."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

from kubernetes import until


def write(db):
    """Counts in the first shard, and leaves a receipt in the second."""
    db.run(lambda tx: tx.put(f"receipt/{tx.add('count', 1):09}", "paid"))


def check(db, count):
    with db.snapshot() as snapshot:
        assert snapshot.get("count") == b"%d" % count
        receipts = [key for key, _ in snapshot.scan(prefix="receipt/")]
    assert receipts == [b"receipt/%09d" % number for number in range(1, count + 1)]


@contextlib.contextmanager
def under_load(cluster):
    """Any error from `db.run` fails the test, as does a write that is lost or doubled."""
    count, stop = 0, threading.Event()

    def work(db):
        nonlocal count
        while not stop.wait(0.05):
            write(db)
            count += 1

    def await_a_write():
        before = count
        until(lambda: count > before or working.done(), lambda: "nothing was written")

    with cluster.connect() as db, ThreadPoolExecutor(1) as pool:
        count = int(db.get("count") or 0)
        working = pool.submit(work, db)
        try:
            await_a_write()
            yield
            await_a_write()
        finally:
            stop.set()
        working.result()
        check(db, count)
