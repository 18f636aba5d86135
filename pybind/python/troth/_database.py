"""Opening a database, and running transactions on it."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar, overload

from troth import _native, _propagation, _retry, _settings
from troth._batch import Batch
from troth._errors import RetryableError
from troth._scan import Scan
from troth._transaction import Transaction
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
from troth._watch import Watch

if TYPE_CHECKING:
    from typing_extensions import Unpack

P = ParamSpec("P")
T = TypeVar("T")


def open(path: str | os.PathLike[str], *, split_at: Iterable[Data] = ()) -> Database:
    """Open or create the embedded database in the folder `path`, which one process may use.

    `split_at` gives the keys at which shards begin, and counts only if the folder is new.
    """
    return Database(_native.Connection.to_folder(os.fsdecode(path), key_list(split_at)).wait())


def connect(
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
    connection.reach().wait()
    return Database(connection)


class Database:
    """A cluster or a folder, from `connect` or `open`. Threads may share it.

    Each read or write made directly on it is a transaction of its own, applied exactly once.
    """

    def __init__(self, connection: _native.Connection) -> None:
        self._connection = connection

    def get(self, key: Data, *, stale: float | None = None) -> bytes | None:
        """Return the value of `key` or `None`. With `stale`, one that many seconds old will do."""
        return self._connection.get(key, stale).wait()

    def get_many(self, keys: Iterable[Data], *, stale: float | None = None) -> list[bytes | None]:
        """Return the values of `keys`, in the same order, from one snapshot."""
        return self._connection.get_many(key_list(keys), stale).wait()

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

    def watch(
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
        return Watch(feed, feed.start(after).wait())

    def put(self, key: Data, value: Data) -> None:
        """Set `key` to `value`."""
        self._connection.put(key, value).wait()

    def put_many(self, pairs: Pairs) -> None:
        """Set all the keys of a mapping, or of `(key, value)` tuples, or none of them."""
        self._connection.put_many(pair_list(pairs)).wait()

    def delete(self, key: Data) -> None:
        """Remove `key`, if it is there."""
        self._connection.delete(key).wait()

    def insert(self, key: Data, value: Data) -> None:
        """Set `key` to `value`, or raise `KeyExists` if it is present."""
        self._connection.insert(key, value).wait()

    def delete_range(
        self, start: Data | None = None, end: Data | None = None, *, prefix: Data | None = None
    ) -> None:
        """Remove the keys that `scan` would give. At least one argument is needed."""
        self._connection.delete_range(start, end, prefix).wait()

    def add(self, key: Data, delta: int) -> int:
        """Add `delta` to the decimal integer at `key`, where missing is 0, and return the sum."""
        return self._connection.add(key, delta).wait()

    def compare_and_set(self, key: Data, expected: Data | None, new: Data | None) -> bool:
        """Set `key` to `new` if it holds `expected`, and say if it did. `None` means absent."""
        return self._connection.compare_and_set(key, expected, new).wait()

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

    def run(
        self,
        fn: Callable[[Transaction], T],
        *,
        attempts: int | None = None,
        **options: Unpack[TransactionOptions],
    ) -> T:
        """Call `fn(tx)` in a new transaction, commit, and return its result.

        After a `RetryableError` it pauses and calls `fn` again, `attempts` times in all or by
        default for 60 seconds. The writes of `fn` are applied once at most. `options` are those
        of `transaction`.
        """
        retry = _native.Retry(self._connection, _native.Options(**options), attempts)
        while True:
            core = retry.begin()
            try:
                with Transaction(core) as tx:
                    return _retry.finished(fn(tx))
            except RetryableError as error:
                pause = _retry.pause_after(retry, core, fn, error)
                if pause is None:
                    raise
            time.sleep(pause)

    @overload
    def transactional(self, fn: Callable[Concatenate[Transaction, P], T], /) -> Callable[P, T]: ...

    @overload
    def transactional(
        self,
        /,
        *,
        propagation: Propagation = "required",
        attempts: int | None = None,
        **options: Unpack[TransactionOptions],
    ) -> Callable[[Callable[Concatenate[Transaction, P], T]], Callable[P, T]]: ...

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

        def decorate(fn: Callable[..., T]) -> Callable[..., T]:
            _retry.check_function(fn, is_async=False)

            def wrapper(*args: Any, **kwargs: Any) -> T:
                tx = _propagation.transaction_to_join(self._connection, propagation)
                if tx is None:
                    return self.run(_retry.Bound(fn, args, kwargs), attempts=attempts, **options)
                if propagation == "required":
                    return _retry.finished(fn(tx, *args, **kwargs))
                with tx.savepoint():
                    return _retry.finished(fn(tx, *args, **kwargs))

            return _propagation.disguise(wrapper, fn)

        return decorate if fn is None else decorate(fn)

    def commit_prepared(self, xid: str) -> None:
        """Commit the transaction prepared as `xid`. Repeating this is harmless."""
        self._connection.commit_prepared(xid).wait()

    def rollback_prepared(self, xid: str) -> None:
        """Roll back the transaction prepared as `xid`. Repeating this is harmless."""
        self._connection.rollback_prepared(xid).wait()

    def prepared(self) -> list[Prepared]:
        """List the prepared transactions that await a decision, in the order of their xids."""
        return prepared_list(self._connection.prepared().wait())

    def transactions(self) -> list[TransactionStatus]:
        """List the transactions, of all clients, that hold or await a lock, oldest first."""
        return [TransactionStatus(*row) for row in self._connection.transactions().wait()]

    def close(self) -> None:
        """Roll back what is open, and hang up or free the folder. Repeating this is harmless."""
        if call := self._connection.close():
            call.wait()

    def __enter__(self) -> Database:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        closed = ", closed" if self._connection.is_closed else ""
        return f"<troth.Database {self._connection.location}{closed}>"
