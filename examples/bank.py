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
TRANSFERS = 2_000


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


def teller(db: troth.Database, number: int, acknowledged: list[tuple[float, Transfer]]) -> None:
    """Make this teller's share of the transfers, each from one branch to another."""
    dice = random.Random(number)
    for serial in range(TRANSFERS // TELLERS):
        home, away = dice.sample(BRANCHES, 2)
        source, target = (f"{branch}/account/{dice.randrange(20):02}" for branch in (home, away))
        receipt = f"{home}/receipt/{number}-{serial}"
        if pay(db, transfer := Transfer(receipt, source, target, dice.randint(1, 50))):
            acknowledged.append((time.monotonic(), transfer))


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
            node = stack.enter_context(subprocess.Popen(serve, stdin=subprocess.PIPE, env=quiet))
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

        print(f"{TELLERS} threads make {TRANSFERS:,} transfers, each between two shards.")
        acknowledged: list[tuple[float, Transfer]] = []
        with ThreadPoolExecutor(TELLERS) as pool:
            try:
                tellers = [pool.submit(teller, db, n, acknowledged) for n in range(TELLERS)]
                while len(acknowledged) < TRANSFERS // 2 and not any(t.done() for t in tellers):
                    time.sleep(0.005)
                victim = leader_of_shard(url, 1)
                os.kill(pids[victim], signal.SIGKILL)
                before = len(acknowledged)
                print(f"After {before:,}: SIGKILL to {victim}, which leads shard {BRANCHES[1]!r}.")
                for each in tellers:
                    each.result()
            except BaseException:
                db.close()  # Stops the other tellers.
                raise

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
