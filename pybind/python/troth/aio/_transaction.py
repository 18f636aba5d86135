"""A transaction and its savepoints, for asyncio."""

from __future__ import annotations

from collections.abc import Iterable
from types import TracebackType

from troth import _native, _propagation
from troth._errors import TrothError
from troth._types import Data, Lock, Pairs, key_list, pair_list
from troth.aio._loop import complete
from troth.aio._scan import Scan


class Transaction:
    """Reads and writes that take effect together or not at all.

    An `async with` block commits at its end and rolls back on an exception. A transaction that is
    dropped rolls back, and so does one whose call is cancelled. It takes one call at a time.

    `lock="share"` or `lock="update"` makes a read current: it returns the newest committed value,
    and holds the key or the scanned range to the end.
    """

    def __init__(self, core: _native.Transaction) -> None:
        self._core = core

    async def get(self, key: Data, *, lock: Lock | None = None) -> bytes | None:
        """Return the value of `key`, or `None` if it is absent."""
        return await complete(self._core.get(key, lock))

    async def get_many(
        self, keys: Iterable[Data], *, lock: Lock | None = None
    ) -> list[bytes | None]:
        """Return the values of `keys`, in the same order, from one round trip."""
        return await complete(self._core.get_many(key_list(keys), lock))

    def scan(
        self,
        start: Data | None = None,
        end: Data | None = None,
        *,
        prefix: Data | None = None,
        limit: int | None = None,
        reverse: bool = False,
        lock: Lock | None = None,
    ) -> Scan:
        """Iterate lazily over `(key, value)` from `start` up to but not including `end`."""
        return Scan(self._core, _native.Cursor(start, end, prefix, limit, reverse, lock))

    async def put(self, key: Data, value: Data) -> None:
        """Set `key` to `value`."""
        await complete(self._core.put(key, value))

    async def put_many(self, pairs: Pairs) -> None:
        """Set the keys of a mapping, or of `(key, value)` tuples, in one round trip."""
        await complete(self._core.put_many(pair_list(pairs)))

    async def delete(self, key: Data) -> None:
        """Remove `key`, if it is there."""
        await complete(self._core.delete(key))

    async def insert(self, key: Data, value: Data) -> None:
        """Set `key` to `value`, or raise `KeyExists` if it is present."""
        await complete(self._core.insert(key, value))

    async def delete_range(
        self, start: Data | None = None, end: Data | None = None, *, prefix: Data | None = None
    ) -> None:
        """Remove the keys that `scan` would give. At least one argument is needed."""
        await complete(self._core.delete_range(start, end, prefix))

    async def add(self, key: Data, delta: int) -> int:
        """Add `delta` to the decimal integer at `key`, where missing is 0, and return the sum."""
        return await complete(self._core.add(key, delta))

    async def compare_and_set(self, key: Data, expected: Data | None, new: Data | None) -> bool:
        """Set `key` to `new` if it holds `expected`, and say if it did. `None` means absent."""
        return await complete(self._core.compare_and_set(key, expected, new))

    def savepoint(self) -> Savepoint:
        """Return an async context manager that undoes just its own block on an exception."""
        return Savepoint(self._core)

    async def commit(self) -> None:
        """Commit. Any `TrothError` but `CommitUnknown` means that nothing was applied."""
        await complete(self._core.commit())

    async def prepare(self, xid: str) -> None:
        """Make the writes and locks durable under `xid`, until any client decides on it."""
        await complete(self._core.prepare(xid))

    async def rollback(self) -> None:
        """Roll back, unless the transaction has ended. It is safe at any time, from any task."""
        if call := self._core.rollback():
            await complete(call)

    async def __aenter__(self) -> Transaction:
        _propagation.enter(self)
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if call := self._core.leave(error):
            try:
                await complete(call)
            except TrothError as failure:
                if error is None:
                    raise
                raise failure from error

    def __repr__(self) -> str:
        return f"<troth.aio.Transaction {self._core.description}>"


class Savepoint:
    """Undoes the writes of its `async with` block if that raises. The locks that it took stay."""

    __slots__ = ("_core", "_marks")

    def __init__(self, core: _native.Transaction) -> None:
        self._core = core
        self._marks: list[_native.Savepoint] = []

    async def __aenter__(self) -> None:
        self._marks.append(self._core.savepoint())

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if call := self._core.leave_savepoint(self._marks.pop(), error):
            await complete(call)

    def __repr__(self) -> str:
        return f"<troth.aio.Savepoint of a transaction: {self._core.description}>"
