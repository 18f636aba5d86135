"""Global transactions a second, with their log in the cluster at a URL, for some seconds each."""

import functools
import itertools
import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import servers
import troth
from troth.coordinator import Step

ROUNDS = 3
# Processes, and threads in each. One process is held back by its interpreter's lock.
LOADS = [(1, 1), (1, 16), (2, 32)]
ROWS = 64
MOVE = "update accounts set moved = moved + 1 where id = %s"

Transaction = Callable[[int], object]


def sagas(co: troth.Coordinator, _: list[servers.Server]) -> Transaction:
    return co.saga("empty", [Step("first", lambda _: None), Step("second", lambda _: None)]).run


def xa(co: troth.Coordinator, databases: list[servers.Server]) -> Transaction:
    def move(row: int) -> None:
        with co.xa() as g:
            for database in databases:
                g.connection(database.url).cursor().execute(MOVE, [row])

    for database in databases:
        co.resource(database.url, database.connect)
    return move


def uncoordinated(_: troth.Coordinator, databases: list[servers.Server]) -> Transaction:
    """The same two updates, each committed by itself."""
    connections: dict[int, list[Any]] = {}

    def move(row: int) -> None:
        if row not in connections:
            connections[row] = [database.connect() for database in databases]
        for connection in connections[row]:
            connection.cursor().execute(MOVE, [row])
            connection.commit()

    return move


def drive(make: Callable[[], Transaction], rows: range, seconds: float, results: Any) -> None:
    def work(row: int) -> list[float]:
        times = [time.perf_counter()]
        while times[-1] < end:
            transaction(row)
            times.append(time.perf_counter())
        return [after - before for before, after in itertools.pairwise(times)]

    transaction = make()
    with ThreadPoolExecutor(len(rows)) as pool:
        began = time.perf_counter()
        end = began + seconds
        latencies = list(itertools.chain(*pool.map(work, rows)))
    results.put((latencies, time.perf_counter() - began))


def measure(
    make: Callable[[], Transaction], processes: int, threads: int, seconds: float
) -> tuple[int, float, float]:
    """Returns how many there were, their rate, and their median time in ms."""
    fork = multiprocessing.get_context("fork")
    results = fork.Queue()
    for first in range(0, processes * threads, threads):
        rows = range(first, first + threads)
        fork.Process(target=drive, args=[make, rows, seconds, results]).start()
    parts = [results.get(timeout=seconds + 60) for _ in range(processes)]
    latencies = [latency for part, _ in parts for latency in part]
    rate = len(latencies) / max(elapsed for _, elapsed in parts)
    return len(latencies), rate, 1000 * statistics.median(latencies)


def main(url: str, seconds: float) -> None:
    with servers.postgres() as postgres, servers.mariadb() as mariadb, troth.connect(url) as db:
        databases: list[servers.Server] = [postgres, mariadb]
        for database in databases:
            database.query("create table accounts (id int primary key, moved int)")
            for row in range(ROWS):
                database.query("insert into accounts values (%s, 0)", [row])
        kinds = [sagas, xa, uncoordinated]
        runs: dict[tuple[Any, ...], list[tuple[int, float, float]]] = {}
        for _, load, kind in itertools.product(range(ROUNDS), LOADS, kinds):
            make = functools.partial(kind, troth.Coordinator(db), databases)
            runs.setdefault((*load, kind), []).append(measure(make, *load, seconds))

        def count(*among: Any) -> int:
            return sum(run[0] for key, each in runs.items() for run in each if key[-1] in among)

        moved = [database.query("select sum(moved) from accounts")[0][0] for database in databases]
        committed = sum(
            it.state == "committed" for it in troth.Coordinator(db).transactions(finished=True)
        )
        if moved != [count(xa, uncoordinated)] * 2 or committed != count(sagas, xa):
            raise SystemExit("the books do not balance")
    for (processes, threads, kind), each in runs.items():
        _, rate, median = map(statistics.median, zip(*each, strict=True))
        title = f"{kind.__name__}, {processes} x {threads} threads"
        print(f"{title}: {rate:.0f} a second, median {median:.1f} ms")


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]))
