"""Durable commits from Python: embedded Troth beside sqlite3, for as many seconds as are given."""

import contextlib
import itertools
import sqlite3
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import troth
from subject import VALUE_BYTES

ROUNDS = 3
VALUE = bytes(VALUE_BYTES)

# A way to commit one row from each thread, and one to count the rows.
Store = tuple[list[Callable[[bytes], object]], Callable[[], int]]
Opener = Callable[[Path, int], contextlib.AbstractContextManager[Store]]


@contextlib.contextmanager
def on_troth(folder: Path, threads: int) -> Iterator[Store]:
    with troth.open(folder) as db:
        yield [lambda key: db.put(key, VALUE)] * threads, lambda: sum(1 for _ in db.scan())


@contextlib.contextmanager
def on_sqlite(folder: Path, threads: int) -> Iterator[Store]:
    with contextlib.ExitStack() as stack:

        def connect() -> sqlite3.Connection:
            db = sqlite3.connect(folder / "db", 60, isolation_level=None, check_same_thread=False)
            db.executescript("pragma journal_mode = wal; pragma synchronous = full")
            return stack.enter_context(contextlib.closing(db))

        def writer() -> Callable[[bytes], object]:
            db = connect()
            return lambda key: db.execute("insert into items values (?, ?)", [key, VALUE])

        first = connect()
        first.execute("create table items (key blob primary key, value blob) without rowid")
        writers = [writer() for _ in range(threads)]
        yield writers, lambda: first.execute("select count(*) from items").fetchone()[0]


def rate(opener: Opener, threads: int, seconds: float) -> float:
    with tempfile.TemporaryDirectory() as folder, opener(Path(folder), threads) as (puts, count):
        numbers, began = itertools.count(), time.perf_counter()

        def work(put: Callable[[bytes], object]) -> None:
            while time.perf_counter() < began + seconds:
                put(b"%09d" % next(numbers))

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(work, puts))
        elapsed, written = time.perf_counter() - began, next(numbers)
        if count() != written:
            raise SystemExit("a commit was lost")
        return written / elapsed


if __name__ == "__main__":
    for threads in [1, 16]:
        openers, seconds = [on_troth, on_sqlite], float(sys.argv[1])
        rounds = [[rate(it, threads, seconds) for it in openers] for _ in range(ROUNDS)]
        ours, theirs = map(statistics.median, zip(*rounds, strict=True))
        print(
            f"embedded, {threads} at once: {ours:.0f} commits a second, "
            f"and sqlite3 {theirs:.0f}: {ours / theirs:.2f} times as many"
        )
