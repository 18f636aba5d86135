"""The coordinator's log, which is keys under one prefix.

    open/ID            the record of an unfinished transaction
    done/ID            that of a finished one
    expiry/TIME ID     when that may go
    signal/N/ID        never holds a value; deleting it wakes those who wait for the transaction
    identity           tells this log's XA branches from any others
    format             absent, until a later version changes how these keys or the row locks work

Every change to a record is conditional on what its writer last saw. That alone keeps two parties
from deciding differently. Leases go by wall clocks, and only keep them from working twice.
"""

from __future__ import annotations

import secrets
import time
import zlib
from collections.abc import Callable, Iterator
from typing import TypeAlias, TypeVar

from troth._batch import Batch
from troth._database import Database
from troth._errors import ConditionFailed, LimitExceeded, SnapshotTooOld
from troth._transaction import Transaction
from troth._watch import Change
from troth.coordinator._errors import UnknownFormat
from troth.coordinator._format import check_format
from troth.coordinator._record import Record

T = TypeVar("T")
Edit: TypeAlias = Callable[[Record], object]

# A watch on each transaction would soon reach a shard's limit, so they share these.
_SIGNAL_RANGES = 16
_POLL_INTERVAL = 0.1


def time_key(seconds: float) -> bytes:
    """Return eight bytes that sort as the times do."""
    return int(seconds * 1e6).to_bytes(8, "big")


def time_of(key: bytes) -> float:
    return int.from_bytes(key[:8], "big") / 1e6


def new_id() -> str:
    """Return an id that sorts by age."""
    return f"{time.time_ns():016x}{secrets.token_hex(8)}"


class Log:
    def __init__(self, db: Database, prefix: bytes, keep_finished: float) -> None:
        self.db = db
        self.prefix = prefix
        self.keep_finished = keep_finished
        self._identity: bytes | None = None
        self._is_format_checked = False

    @property
    def identity(self) -> str:
        key = self.prefix + b"identity"
        while (identity := self._identity or self.db.get(key)) is None:
            self.db.compare_and_set(key, None, secrets.token_hex(6))
        self._identity = identity
        return identity.decode()

    def check_format(self) -> None:
        if (stored := self.db.get(self.prefix + b"format")) is not None:
            check_format(int(stored), f"the log under {self.prefix.decode()!r}")
        self._is_format_checked = True

    def create(self, record: Record) -> bool:
        """Log a new record, unless its id is taken."""
        if not self._is_format_checked:
            self.check_format()
        key = self._open(record.id)
        batch = self.db.batch().expect(self._done(record.id), None).expect(key, None)
        return _applies(batch.put(key, record.encode()))

    def get(self, id: str) -> Record | None:
        stored = next(filter(None, self.db.get_many([self._open(id), self._done(id)])), None)
        return None if stored is None else Record.decode(id, stored)

    def reread(self, record: Record) -> Record:
        return self.get(record.id) or _expired(record)

    def hold(self, tx: Transaction, record: Record) -> Record:
        """Read a record again, and keep it from changing until `tx` ends."""
        stored = tx.get(self._open(record.id), lock="update")
        return self.reread(record) if stored is None else Record.decode(record.id, stored)

    def update(self, record: Record, edit: Edit) -> Record:
        """Apply `edit` to the latest version of `record`, unless that is finished."""
        while (edited := _edited(record, edit)) is not record:
            batch = self.db.batch().expect(self._open(record.id), record.encode())
            self._write(batch, edited)
            if _applies(batch):
                return edited
            record = self.reread(record)
        return record

    def update_in(self, tx: Transaction, record: Record, edit: Edit) -> Record:
        """Do the same as a part of `tx`. The result is true only once that has committed."""
        record = self.hold(tx, record)
        if (edited := _edited(record, edit)) is not record:
            self._write(tx, edited)
        return edited

    def _write(self, writer: Batch | Transaction, record: Record) -> None:
        if record.is_finished:
            expires = time_key(time.time() + self.keep_finished)
            writer.delete(self._open(record.id))
            writer.put(self._done(record.id), record.encode())
            writer.put(self.prefix + b"expiry/" + expires + record.id.encode(), b"")
        else:
            writer.put(self._open(record.id), record.encode())
        if record.has_joiners and record.is_decided:
            self.signal(writer, record.id)

    def records(self, *, finished: bool = False) -> Iterator[Record | UnknownFormat]:
        """One that cannot be read comes as its error, so that it holds up no others."""
        self.check_format()
        prefix = self._done("") if finished else self._open("")
        rows = self.db.scan(prefix=prefix)
        return (_decoded(key[len(prefix) :].decode(), stored) for key, stored in rows)

    def expired(self) -> Iterator[tuple[bytes, float, str]]:
        """Yield the key, time and id of each expiry that is due, oldest first."""
        prefix = self.prefix + b"expiry/"
        for key, _ in self.db.scan(prefix, prefix + time_key(time.time())):
            yield key, time_of(key[len(prefix) :]), key[len(prefix) + 8 :].decode()

    def finished(self, ids: list[str]) -> list[Record | UnknownFormat | None]:
        found = zip(ids, self.db.get_many(map(self._done, ids)), strict=True)
        return [None if stored is None else _decoded(id, stored) for id, stored in found]

    def drop(self, expiries: dict[bytes, str]) -> bool:
        """Drop finished records, unless another has dropped any of them first."""
        batch = self.db.batch()
        for key, id in expiries.items():
            batch.expect(key, b"").delete(key).delete(self._done(id))
        return _applies(batch)

    def signal(self, writer: Batch | Transaction, id: str) -> None:
        writer.delete(self._signals(id) + id.encode())

    def wait(self, id: str, look: Callable[[], T | None], timeout: float) -> T | None:
        """Call `look` after each signal about `id`, until it finds something or the time is up."""
        deadline = time.monotonic() + timeout
        try:
            return self._wait_for_signals(id, look, deadline)
        except (LimitExceeded, SnapshotTooOld):
            # The shard has no room for the watch, and somebody is holding locks meanwhile.
            while (found := look()) is None and time.monotonic() < deadline:
                time.sleep(_POLL_INTERVAL)
            return found

    def _wait_for_signals(self, id: str, look: Callable[[], T | None], deadline: float) -> T | None:
        watch, key = self.db.watch(prefix=self._signals(id)), self._signals(id) + id.encode()
        while (found := look()) is None:
            changes: list[bytes] = []
            while key not in changes:
                if (left := deadline - time.monotonic()) <= 0:
                    return None
                changes = [it.key for it in watch.poll(left) if isinstance(it, Change)]
        return found

    def _signals(self, id: str) -> bytes:
        return b"%ssignal/%x/" % (self.prefix, zlib.crc32(id.encode()) % _SIGNAL_RANGES)

    def _open(self, id: str) -> bytes:
        return self.prefix + b"open/" + id.encode()

    def _done(self, id: str) -> bytes:
        return self.prefix + b"done/" + id.encode()


def _applies(batch: Batch) -> bool:
    try:
        batch.commit()
    except ConditionFailed:
        return False
    return True


def _decoded(id: str, stored: bytes) -> Record | UnknownFormat:
    try:
        return Record.decode(id, stored)
    except UnknownFormat as error:
        return error


def _edited(record: Record, edit: Edit) -> Record:
    """Return `record` itself if there is nothing to change."""
    if record.is_finished:
        return record
    edited = record.copy()
    edit(edited)
    edited.finish_if_settled()
    return record if edited == record else edited


def _expired(last_seen: Record) -> Record:
    record = last_seen.copy()
    record.abort("its record has expired")
    record.state = "committed" if record.commits else "aborted"
    return record
