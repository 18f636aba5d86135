"""Each classic anomaly, tried at each isolation level.

    python examples/isolation.py

One thread plays both transactions, A and B. Neither waits for a lock, so a step that would have to
wait raises LockTimeout, and the table shows how each level stopped the anomaly.
"""

import tempfile
from collections.abc import Callable
from typing import Any

import troth
from troth import Transaction

LEVELS: dict[str, dict[str, Any]] = {
    "read uncommitted": {"isolation": "read_uncommitted"},
    "read committed": {"isolation": "read_committed"},
    "repeatable read": {"isolation": "repeatable_read"},
    "serializable": {"isolation": "serializable"},
    "optimistic": {"isolation": "serializable", "optimistic": True},
}
START = {"balance": "100", "on-call/ann": "yes", "on-call/bob": "yes", "price/040": "Emma"}


def dirty_write(a: Transaction, b: Transaction) -> bool:
    """A builds on a value that B has written and then takes back."""
    b.put("balance", "140")
    result = a.add("balance", -30)
    b.rollback()
    return result != 70


def dirty_read(a: Transaction, b: Transaction) -> bool:
    """A sees a value that B has not committed."""
    b.put("balance", "90")
    return a.get("balance") == b"90"


def non_repeatable_read(a: Transaction, b: Transaction) -> bool:
    """A reads a key twice, and gets two values."""
    first = a.get("balance")
    b.put("balance", "399")
    b.commit()
    return a.get("balance") != first


def phantom(a: Transaction, b: Transaction) -> bool:
    """A scans a range twice, and a new key has appeared in it."""
    first = list(a.scan("price/", "price/100"))
    b.put("price/090", "Beowulf")
    b.commit()
    return list(a.scan("price/", "price/100")) != first


def lost_update(a: Transaction, b: Transaction) -> bool:
    """Both read the balance and write back more. If both commit, one deposit has vanished."""
    for tx, balance in [(tx, int(tx.get("balance") or 0)) for tx in (a, b)]:
        tx.put("balance", str(balance + 10))
        tx.commit()
    return True


def write_skew(a: Transaction, b: Transaction) -> bool:
    """Each doctor sees the other on call and signs off. If both commit, nobody is left."""
    both_see_cover = a.get("on-call/bob") == b.get("on-call/ann") == b"yes"
    a.put("on-call/ann", "no")
    b.put("on-call/bob", "no")
    a.commit()
    b.commit()
    return both_see_cover


ANOMALIES = {
    "dirty write": dirty_write,
    "dirty read": dirty_read,
    "non-repeatable read": non_repeatable_read,
    "phantom": phantom,
    "lost update": lost_update,
    "write skew": write_skew,
}


def attempt(
    db: troth.Database, anomaly: Callable[[Transaction, Transaction], bool], level: dict[str, Any]
) -> str:
    db.delete_range(prefix=b"")
    db.put_many(START)
    a, b = db.transaction(lock_timeout=0, **level), db.transaction(lock_timeout=0, **level)
    try:
        return "happens" if anomaly(a, b) else "no: not seen"
    except troth.LockTimeout:
        return "no: must wait"
    except troth.Conflict:
        return "no: conflict"
    finally:
        a.rollback()
        b.rollback()


def print_row(title: str, cells: list[str]) -> None:
    print(f"{title:<21}" + "".join(f"{cell:<18}" for cell in cells).rstrip())


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, troth.open(folder) as db:
        print_row("", list(LEVELS))
        for name, anomaly in ANOMALIES.items():
            print_row(name, [attempt(db, anomaly, level) for level in LEVELS.values()])


if __name__ == "__main__":
    main()
