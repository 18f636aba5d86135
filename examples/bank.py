"""Money moves between three shards while one of their leaders is killed.

    python examples/bank.py

It starts a cluster of three node processes, runs transfers from several threads, and kills a
shard's leader with SIGKILL half-way. Then it audits the books. Each transfer records a receipt in
the same transaction, so a lost or a repeated transfer would show.
"""

import contextlib
import itertools
import json
import os
import random
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import troth

TROTH = [sys.executable, "-m", "troth"]
BRANCHES = ["east", "north", "west"]  # One shard each.
ACCOUNTS = [f"{branch}/account/{number:02}" for branch in BRANCHES for number in range(20)]
OPENING_BALANCE = 1_000
TELLERS = 8
TRANSFERS_BEFORE_THE_KILL = 1_000  # And as many after it.


class Transfer(NamedTuple):
    receipt: str
    source: str
    target: str
    amount: int


class InsufficientFunds(Exception):
    pass


def move(tx: troth.Transaction, transfer: Transfer) -> None:
    if tx.add(transfer.source, -transfer.amount) < 0:
        raise InsufficientFunds  # Rolls back.
    tx.add(transfer.target, transfer.amount)
    tx.add(transfer.receipt, 1)


class Tellers:
    """Threads that make transfers, each from one branch to another, within a `with` block."""

    def __init__(self, db: troth.Database) -> None:
        self.acknowledged: list[tuple[float, Transfer]] = []
        self._db = db
        self._closing_time = threading.Event()
        self._pool = ThreadPoolExecutor(TELLERS)

    def __enter__(self) -> "Tellers":
        self._shifts = [self._pool.submit(self._work, number) for number in range(TELLERS)]
        return self

    def __exit__(self, *_: object) -> None:
        self._closing_time.set()
        self._pool.shutdown()
        for shift in self._shifts:
            shift.result()

    def wait_for(self, transfers: int) -> None:
        while len(self.acknowledged) < transfers and not any(s.done() for s in self._shifts):
            time.sleep(0.01)

    def _work(self, number: int) -> None:
        dice, serials = random.Random(number), itertools.count()
        while not self._closing_time.is_set():
            home, away = dice.sample(BRANCHES, 2)
            source, target = (f"{at}/account/{dice.randrange(20):02}" for at in (home, away))
            receipt = f"{home}/receipt/{number}-{next(serials)}"
            transfer = Transfer(receipt, source, target, dice.randint(1, 50))
            if pay(self._db, transfer):
                self.acknowledged.append((time.monotonic(), transfer))


def pay(db: troth.Database, transfer: Transfer) -> bool:
    try:
        db.run(lambda tx: move(tx, transfer))
    except InsufficientFunds:
        return False
    except troth.CommitUnknown as unknown:
        return unknown.resolve(timeout=60)
    return True


def audit(db: troth.Database, transfers: list[Transfer]) -> list[str]:
    """Compare one snapshot of the store with what the tellers were told, and list the faults."""
    books = {key.decode(): int(value) for key, value in db.scan()}
    balances = {account: books.pop(account) for account in ACCOUNTS}
    expected = dict.fromkeys(ACCOUNTS, OPENING_BALANCE)
    for transfer in transfers:
        expected[transfer.source] -= transfer.amount
        expected[transfer.target] += transfer.amount

    times_applied = [books.pop(transfer.receipt, 0) for transfer in transfers]
    print(f"  acknowledged transfers   {len(transfers):>7,}")
    print(f"  applied exactly once     {times_applied.count(1):>7,}")
    faults = {
        "lost": times_applied.count(0),
        "applied twice": sum(times > 1 for times in times_applied),
        "applied, unacknowledged": len(books),
        "wrong balances": sum(balances[account] != expected[account] for account in ACCOUNTS),
    }
    for fault, count in faults.items():
        print(f"  {fault:<25}{count:>7,}")
    print(f"  total before             {sum(expected.values()):>7,}")
    print(f"  total after              {sum(balances.values()):>7,}")
    return [fault for fault, count in faults.items() if count]


def command(*args: str) -> str:
    return subprocess.run([*TROTH, *args], check=True, stdout=subprocess.PIPE, text=True).stdout


def free_addresses(count: int) -> list[str]:
    with contextlib.ExitStack() as stack:
        listeners = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [f"127.0.0.1:{listener.getsockname()[1]}" for listener in listeners]


@contextlib.contextmanager
def cluster() -> Iterator[dict[str, int]]:
    """Run three nodes with a shard for each branch, and give each node's address and pid."""
    addresses = free_addresses(3)
    with tempfile.TemporaryDirectory(prefix="troth-bank-") as data, contextlib.ExitStack() as stack:
        pids = {}
        for number, address in enumerate(addresses):
            serve = [*TROTH, "serve", "--data", str(Path(data, f"node{number}")), "--http", "off"]
            serve += ["--listen", address, "--join", ",".join(addresses), "--until-stdin-closes"]
            quiet = {**os.environ, "TROTH_LOG": "error,openraft=off"}
            # In a session of its own, a node outlasts Ctrl-C until the tellers have finished.
            node = subprocess.Popen(serve, stdin=subprocess.PIPE, env=quiet, start_new_session=True)
            stack.enter_context(node)
            stack.callback(node.kill)
            pids[address] = node.pid
        command("init", "--url", addresses[0], *(f"--split-at={branch}" for branch in BRANCHES[1:]))
        yield pids


def leader_of_shard(url: str, index: int) -> str:
    while True:
        status: dict[str, Any] = json.loads(command("status", "--json", "--url", url))
        for node in status["nodes"]:
            if node["id"] == status["shards"][index]["leader"]:
                return str(node["address"])


def main() -> int:
    with cluster() as pids, troth.connect(url := ",".join(pids), timeout=30) as db:
        print(f"Three nodes with three shards are up at troth://{url}.")
        db.put_many(dict.fromkeys(ACCOUNTS, str(OPENING_BALANCE)))

        print(f"{TELLERS} threads are making transfers, each between two shards.")
        with Tellers(db) as tellers:
            acknowledged = tellers.acknowledged
            tellers.wait_for(TRANSFERS_BEFORE_THE_KILL)
            victim = leader_of_shard(url, 1)
            os.kill(pids[victim], signal.SIGKILL)
            before = len(acknowledged)
            print(f"After {before:,}: SIGKILL to {victim}, which leads shard {BRANCHES[1]!r}.")
            tellers.wait_for(2 * before)

        times = sorted(at for at, _ in acknowledged)
        pause = max(later - earlier for earlier, later in itertools.pairwise(times))
        print(f"{len(times) - before:,} more followed. The longest pause was {pause:.2f} s.\n")
        faults = audit(db, [transfer for _, transfer in acknowledged])

    if faults:
        print(f"\nThe audit FAILED: {', '.join(faults)}.")
        return 1
    print("\nEvery acknowledged transfer happened exactly once, and the total is unchanged.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
