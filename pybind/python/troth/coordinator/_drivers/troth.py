"""A Troth database as a resource: another cluster, or the coordinator's own."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from troth._database import Database
from troth._errors import UnknownXid, XidConflict
from troth._transaction import Transaction
from troth.coordinator import _format
from troth.coordinator._drivers.link import Entry, Link
from troth.coordinator._errors import NotYet

T = TypeVar("T")

_BARRIER = b"~troth-barrier/"


class TrothLink(Link):
    may_idle = True

    def __init__(self, db: Database) -> None:
        super().__init__(db)
        self._db = db
        self._tx = db.transaction()
        self._has_sent_prepare = False

    @property
    def handle(self) -> Transaction:
        return self._tx

    def begin(self, idle_timeout: float | None = None) -> None:
        self._tx, self._has_sent_prepare = self._db.transaction(idle_timeout=idle_timeout), False

    def commit(self) -> None:
        self._tx.commit()

    def rollback(self) -> None:
        self._tx.rollback()

    def run(self, work: Callable[[], T]) -> T:
        def attempt(tx: Transaction) -> T:
            self._tx = tx
            return work()

        return self._db.run(attempt)

    def close(self) -> None:
        """The database may be shared, and closes by itself when the last user has gone."""
        self.rollback()

    discard = close

    def check_can_prepare(self) -> None:
        self._db.prepared()

    def begin_xa(self, xid: str, timeout: float) -> None:
        self.begin(timeout)

    def prepare(self, xid: str) -> None:
        self._has_sent_prepare = True
        self._tx.prepare(xid)

    def end_xa(self, xid: str, *, commit: bool) -> None:
        self.rollback()
        if self._has_sent_prepare:
            self.settle_xa(xid, commit=commit)

    def settle_xa(self, xid: str, *, commit: bool) -> None:
        try:
            (self._db.commit_prepared if commit else self._db.rollback_prepared)(xid)
        except UnknownXid:
            # One that was to commit was prepared, so it has been committed and forgotten.
            if not commit:
                self._use_up(xid)

    def _use_up(self, xid: str) -> None:
        """An xid that has been decided cannot be prepared again."""
        try:
            self._db.transaction().prepare(xid)
        except XidConflict:
            raise NotYet("it is being prepared") from None
        self._db.rollback_prepared(xid)

    def prepared(self) -> list[str]:
        return [prepared.xid for prepared in self._db.prepared()]

    def lock_entry(self, key: str) -> Entry:
        stored = self._tx.get(_BARRIER + key.encode(), lock="update")
        return Entry() if stored is None else Entry(**_format.load(stored, f"barrier {key}"))

    def write_entry(self, key: str, entry: Entry) -> None:
        self._tx.put(_BARRIER + key.encode(), _format.dump(entry._asdict()))

    def delete_entry(self, key: str) -> None:
        self._tx.delete(_BARRIER + key.encode())
