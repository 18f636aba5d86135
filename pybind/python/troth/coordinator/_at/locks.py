"""Global row locks, under the log's prefix.

lock/ROW        the transaction that has the row; ROW is a hash of its resource, table and key
held/BRANCH ROW the same, by branch
"""

from __future__ import annotations

import hashlib
import json

from troth._transaction import Transaction
from troth._tuples import pack
from troth.coordinator._at.table import Key, Table
from troth.coordinator._log import Log
from troth.coordinator._record import Record

_RELEASED_AT_ONCE = 5_000


class RowLocks:
    """Those of one branch."""

    def __init__(self, log: Log, record: Record, number: int) -> None:
        self._log = log
        self._record = record
        self._resource = record.branches[number].name
        self._locks = log.prefix + b"lock/"
        self._held = log.prefix + b"held/" + pack((record.id, number))

    def row(self, table: Table, key: Key) -> bytes:
        name = json.dumps([self._resource, table.schema, table.name, key])
        return hashlib.sha256(name.encode()).digest()[:16]

    def acquire(self, rows: list[bytes]) -> tuple[bytes, str] | None:
        """Take them all, or else take none and return one that another has, with its holder."""
        id, locks = self._record.id.encode(), [self._locks + row for row in rows]

        def take(tx: Transaction) -> tuple[bytes, str] | None:
            # After its decision, the locks of a transaction may have been released already.
            if (record := self._log.hold(tx, self._record)).is_decided:
                raise record.refusal()
            for row, holder in zip(rows, tx.get_many(locks, lock="update"), strict=True):
                if holder is not None and holder != id:
                    return row, holder.decode()
            tx.put_many(dict.fromkeys(locks, id) | {self._held + row: b"" for row in rows})
            return None

        return self._log.db.run(take) if rows else None

    def wait(self, row: bytes, holder: str, timeout: float) -> bool:
        """Return whether `holder` gave up `row` in time."""

        def look() -> bool | None:
            return self._log.db.get(self._locks + row) != holder.encode() or None

        return bool(self._log.wait(holder, look, timeout))

    def release(self) -> None:
        def release_some(tx: Transaction) -> bool:
            scan = tx.scan(prefix=self._held, limit=_RELEASED_AT_ONCE, lock="update")
            held = [key for key, _ in scan]
            locks = [self._locks + key[len(self._held) :] for key in held]
            tx.get_many(locks, lock="update")
            for key in held + locks:
                tx.delete(key)
            if held:
                self._log.signal(tx, self._record.id)
            return len(held) == _RELEASED_AT_ONCE

        while self._log.db.run(release_some):
            pass
