"""The exceptions. The native module raises them by name."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from troth import _native, _settings

if TYPE_CHECKING:
    import troth


class TrothError(Exception):
    """The base of every error that Troth raises."""

    key: bytes | None = None
    """The key at fault, if there is one."""


class RetryableError(TrothError):
    """The transaction was rolled back, and running it again may succeed. `run` does that."""


class Conflict(RetryableError):
    """Another transaction changed a key after this one's snapshot."""


class Deadlock(RetryableError):
    """Transactions waited for each other, and this one, the youngest, gave way."""


class TransactionLost(RetryableError):
    """The transaction lost its locks: a node failed, or it idled too long, or it was aborted."""


class LockTimeout(TrothError):
    """The lock was not free within `lock_timeout`. The transaction is still usable."""


class KeyExists(TrothError):
    """`insert` found the key present. The transaction is still usable."""


class NotAnInteger(TrothError):
    """`add` found a value that is not a decimal integer. The transaction is still usable."""


class LimitExceeded(TrothError):
    """A key, value, call, sum or transaction is too large. The transaction is still usable."""


class ConditionFailed(TrothError):
    """An `expect` of a batch did not hold. Nothing was applied."""


class Unavailable(TrothError):
    """No node, or no majority, answered within the timeout. Nothing was applied."""


class DiskFull(TrothError):
    """A node has no room for the write. Nothing was applied."""


class SnapshotTooOld(TrothError):
    """The versions that the snapshot needs have been purged. Nothing was applied."""


class PermissionDenied(TrothError):
    """The token is wrong, or does not allow the call. Nothing was applied."""


class TransactionClosed(TrothError):
    """The transaction, batch or database has ended, or belongs to the parent of this process."""


class ReadOnly(TrothError):
    """A read-only transaction tried to write or lock. It is unchanged."""


class UnknownXid(TrothError):
    """No transaction is prepared under the xid."""


class XidConflict(TrothError):
    """The xid is taken, or its transaction was decided the other way."""


class InvalidArgument(TrothError, ValueError):
    """An argument makes no sense. The call did nothing."""


class ConcurrentUse(TrothError, RuntimeError):
    """Another thread or task is in a call on the same transaction. This call did nothing."""


class CommitUnknown(TrothError):
    """No majority answered in time, so the commit may or may not have taken effect.

    `run` never reruns the transaction. `resolve` finds out what became of it.
    """

    _txn: bytes | None = None
    _xid: str | None = None
    _url: str | None = None
    _connection: _native.Connection | None = None

    def resolve(self, timeout: float | None = None, *, db: troth.Database | None = None) -> bool:
        """Return whether the transaction committed, or after `prepare` got prepared. That is final.

        If the cluster still cannot tell after `timeout` seconds, by default the database's own,
        this raises `CommitUnknown` again. It asks through `db`, or else the database that raised
        the error. If that is closed, or the error was pickled, it connects to the same URL anew.
        """
        return self._ask(timeout, db._connection if db else None).wait()

    def _ask(
        self, timeout: float | None, connection: _native.Connection | None
    ) -> _native.Call[bool]:
        if connection is None and self._connection and not self._connection.is_closed:
            connection = self._connection
        if connection is None:
            if self._url is None:
                raise InvalidArgument("open the database again, and pass it to resolve as db")
            connection = _settings.cluster(self._url, None, None, _settings.TIMEOUT)
        return connection.resolve(self._txn, self.key, self._xid, timeout)

    def __reduce__(self) -> tuple[Any, ...]:
        # The connection holds the token, which must not travel with a pickle.
        state = {name: value for name, value in vars(self).items() if name != "_connection"}
        return type(self), self.args, state
