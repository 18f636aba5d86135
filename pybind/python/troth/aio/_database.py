"""Opening a database, and running transactions on it, for asyncio."""

from __future__ import annotations

import asyncio
import os
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from types import TracebackType
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar, overload

from troth import _native, _propagation, _retry, _settings
from troth._errors import RetryableError
from troth._types import (
    Data,
    Pairs,
    Prepared,
    Propagation,
    TransactionOptions,
    TransactionStatus,
    key_list,
    pair_list,
    prepared_list,
)
from troth.aio._batch import Batch
from troth.aio._loop import complete
from troth.aio._scan import Scan
from troth.aio._transaction import Transaction
from troth.aio._watch import Watch

if TYPE_CHECKING:
    from typing_extensions import Unpack

P = ParamSpec("P")
T = TypeVar("T")


async def open(path: str | os.PathLike[str], *, split_at: Iterable[Data] = ()) -> Database:
    """Open or create the embedded database in the folder `path`, which one process may use.

    `split_at` gives the keys at which shards begin, and counts only if the folder is new.
    """
    opening = _native.Connection.to_folder(os.fsdecode(path), key_list(split_at))
    return Database(await complete(opening))


async def connect(
    url: str | None = None,
    *,
    token: str | None = None,
    ca: str | os.PathLike[str] | None = None,
    timeout: float = 10.0,
) -> Database:
    """Connect to the cluster at `troth://host[:port][,host[:port]...]`. One live node is enough.

    Missing arguments come from `TROTH_URL`, `TROTH_TOKEN` and `TROTH_CA`. `timeout` is how many
    seconds this and every later call rides out an unreachable cluster or an election.
    """
    connection = _settings.cluster(url, token, ca, timeout)
    await complete(connection.reach())
    return Database(connection)


class Database:
    """A cluster or a folder, from `connect` or `open`. Tasks and event loops may share it.

    Each read or write made directly on it is a transaction of its own, applied exactly once.
    """

    def __init__(self, connection: _native.Connection) -> None:
        self._connection = connection

    async def get(self, key: Data, *, stale: float | None = None) -> bytes | None:
        """Return the value of `key` or `None`. With `stale`, one that many seconds old will do."""
        return await complete(self._connection.get(key, stale))

    async def get_many(
        self, keys: Iterable[Data], *, stale: float | None = None
    ) -> list[bytes | None]:
        """Return the values of `keys`, in the same order, from one snapshot."""
        return await complete(self._connection.get_many(key_list(keys), stale))

    def scan(
        self,
        start: Data | None = None,
        end: Data | None = None,
        *,
        prefix: Data | None = None,
        limit: int | None = None,
        reverse: bool = False,
        stale: float | None = None,
    ) -> Scan:
        """Iterate lazily, in one snapshot, from `start` up to but not including `end`."""
        cursor = _native.Cursor(start, end, prefix, limit, reverse, None)
        return Scan(self.snapshot(stale=stale)._core, cursor)

    async def watch(
        self,
        start: Data | None = None,
        end: Data | None = None,
        *,
        prefix: Data | None = None,
        after: bytes | None = None,
    ) -> Watch:
        """Follow the changes to the keys that `scan` would give, from now on.

        Or go on from `after`, a position that a watch of the same keys reached in the last hour.
        """
        feed = _native.Feed(self._connection, start, end, prefix)
        return Watch(feed, await complete(feed.start(after)))

    async def put(self, key: Data, value: Data) -> None:
        """Set `key` to `value`."""
        await complete(self._connection.put(key, value))

    async def put_many(self, pairs: Pairs) -> None:
        """Set all the keys of a mapping, or of `(key, value)` tuples, or none of them."""
        await complete(self._connection.put_many(pair_list(pairs)))

    async def delete(self, key: Data) -> None:
        """Remove `key`, if it is there."""
        await complete(self._connection.delete(key))

    async def insert(self, key: Data, value: Data) -> None:
        """Set `key` to `value`, or raise `KeyExists` if it is present."""
        await complete(self._connection.insert(key, value))

    async def delete_range(
        self, start: Data | None = None, end: Data | None = None, *, prefix: Data | None = None
    ) -> None:
        """Remove the keys that `scan` would give. At least one argument is needed."""
        await complete(self._connection.delete_range(start, end, prefix))

    async def add(self, key: Data, delta: int) -> int:
        """Add `delta` to the decimal integer at `key`, where missing is 0, and return the sum."""
        return await complete(self._connection.add(key, delta))

    async def compare_and_set(self, key: Data, expected: Data | None, new: Data | None) -> bool:
        """Set `key` to `new` if it holds `expected`, and say if it did. `None` means absent."""
        return await complete(self._connection.compare_and_set(key, expected, new))

    def batch(self) -> Batch:
        """Start collecting conditions and writes, to be applied in one round trip."""
        return Batch(self._connection)

    def transaction(
        self,
        *,
        isolation: str = "serializable",
        optimistic: bool = False,
        read_only: bool = False,
        lock_timeout: float = 10.0,
        idle_timeout: float | None = 60.0,
    ) -> Transaction:
        """Start a transaction. Nothing is sent until its first operation.

        `isolation` is `serializable`, `repeatable_read` (or `snapshot`), `read_committed` or
        `read_uncommitted`. An `optimistic` serializable transaction locks nothing until it commits.
        A call waits up to `lock_timeout` seconds for a lock. The transaction is rolled back after
        `idle_timeout` seconds without a call, unless that is `None`.
        """
        options = _native.Options(
            isolation=isolation,
            optimistic=optimistic,
            read_only=read_only,
            lock_timeout=lock_timeout,
            idle_timeout=idle_timeout,
        )
        return Transaction(self._connection.begin(options))

    def snapshot(self, *, stale: float | None = None) -> Transaction:
        """Start a read-only transaction, which takes no lock and may stay open for any time.

        With `stale`, it reads data up to that many seconds old from the nearest replicas.
        """
        return Transaction(self._connection.begin(_native.Options.snapshot(stale)))

    async def run(
        self,
        fn: Callable[[Transaction], Awaitable[T]],
        *,
        attempts: int | None = None,
        **options: Unpack[TransactionOptions],
    ) -> T:
        """Await `fn(tx)` in a new transaction, commit, and return its result.

        After a `RetryableError` it pauses and calls `fn` again, `attempts` times in all or by
        default for 60 seconds. The writes of `fn` are applied once at most. `options` are those
        of `transaction`.
        """
        retry = _native.Retry(self._connection, _native.Options(**options), attempts)
        while True:
            core = retry.begin()
            try:
                async with Transaction(core) as tx:
                    return await _retry.awaited(fn(tx))
            except RetryableError as error:
                pause = _retry.pause_after(retry, core, fn, error)
                if pause is None:
                    raise
            await asyncio.sleep(pause)

    @overload
    def transactional(
        self, fn: Callable[Concatenate[Transaction, P], Awaitable[T]], /
    ) -> Callable[P, Coroutine[Any, Any, T]]: ...

    @overload
    def transactional(
        self,
        /,
        *,
        propagation: Propagation = "required",
        attempts: int | None = None,
        **options: Unpack[TransactionOptions],
    ) -> Callable[
        [Callable[Concatenate[Transaction, P], Awaitable[T]]], Callable[P, Coroutine[Any, Any, T]]
    ]: ...

    def transactional(
        self,
        fn: Callable[..., Any] | None = None,
        /,
        *,
        propagation: Propagation = "required",
        attempts: int | None = None,
        **options: Unpack[TransactionOptions],
    ) -> Callable[..., Any]:
        """Decorate `fn(tx, ...)` so that it is called without `tx`, and goes through `run`.

        If the caller is inside a transaction on this database, `propagation` decides: `required`
        joins that one, `nested` joins it under a savepoint, and `requires_new` ignores it.
        """
        _propagation.check(propagation)
        _native.Options(**options)

        def decorate(fn: Callable[..., Awaitable[T]]) -> Callable[..., Awaitable[T]]:
            _retry.check_function(fn, is_async=True)

            async def wrapper(*args: Any, **kwargs: Any) -> T:
                tx = _propagation.transaction_to_join(self._connection, propagation)
                if tx is None:
                    bound = _retry.Bound(fn, args, kwargs)
                    return await self.run(bound, attempts=attempts, **options)
                if propagation == "required":
                    return await _retry.awaited(fn(tx, *args, **kwargs))
                async with tx.savepoint():
                    return await _retry.awaited(fn(tx, *args, **kwargs))

            return _propagation.disguise(wrapper, fn)

        return decorate if fn is None else decorate(fn)

    async def commit_prepared(self, xid: str) -> None:
        """Commit the transaction prepared as `xid`. Repeating this is harmless."""
        await complete(self._connection.commit_prepared(xid))

    async def rollback_prepared(self, xid: str) -> None:
        """Roll back the transaction prepared as `xid`. Repeating this is harmless."""
        await complete(self._connection.rollback_prepared(xid))

    async def prepared(self) -> list[Prepared]:
        """List the prepared transactions that await a decision, in the order of their xids."""
        return prepared_list(await complete(self._connection.prepared()))

    async def transactions(self) -> list[TransactionStatus]:
        """List the transactions, of all clients, that hold or await a lock, oldest first."""
        rows = await complete(self._connection.transactions())
        return [TransactionStatus(*row) for row in rows]

    async def close(self) -> None:
        """Roll back what is open, and hang up or free the folder. Repeating this is harmless."""
        if call := self._connection.close():
            await complete(call)

    async def __aenter__(self) -> Database:
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if kind is not GeneratorExit:
            await self.close()
        # A coroutine that is being collected may not await, and may have no loop any more.
        elif call := self._connection.close():
            call.wait()

    def __repr__(self) -> str:
        closed = ", closed" if self._connection.is_closed else ""
        return f"<troth.aio.Database {self._connection.location}{closed}>"
