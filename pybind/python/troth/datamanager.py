"""Troth as a resource of the `transaction` package, which Pyramid and Zope commit through.

    tx = troth.datamanager.join(db, request.tm)
    tx.add("sold", 1)

Troth's vote is a durable `prepare`, so it can still commit or roll back after every other
resource has voted, even if nodes fail in between.
"""

from __future__ import annotations

import contextlib
import logging
import uuid
from typing import TYPE_CHECKING, Any

import transaction

from troth import _native
from troth._database import Database
from troth._errors import CommitUnknown, RetryableError, UnknownXid
from troth._transaction import Transaction
from troth._types import TransactionOptions

if TYPE_CHECKING:
    from typing_extensions import Unpack

__all__ = ["join"]

_logger = logging.getLogger("troth")


def join(db: Database, manager: Any = None, **options: Unpack[TransactionOptions]) -> Transaction:
    """Return the transaction on `db` that commits or aborts with the current one of `manager`.

    `manager` defaults to `transaction.manager`. Further calls within the same transaction return
    the same one. `options` are those of `Database.transaction`, and count on the first call.
    """
    manager = transaction.manager if manager is None else manager
    current = manager.get()
    try:
        resource: _DataManager | None = current.data(db)
    except KeyError:
        resource = None
    # Rolling back to a savepoint from before the join aborts the resource and unjoins it.
    if resource is None or resource.has_ended:
        resource = _DataManager(db, manager, **options)
        current.join(resource)
        current.set_data(db, resource)
    return resource.tx


class _DataManager:
    """One Troth transaction, behind the `IDataManager` protocol."""

    def __init__(self, db: Database, manager: Any, **options: Unpack[TransactionOptions]) -> None:
        self.transaction_manager = manager
        self.tx = db.transaction(**options)
        self.xid = f"transaction-{uuid.uuid4()}"
        self.has_ended = False
        self._db = db
        self._is_read_only = options.get("read_only", False)
        self._may_be_prepared = False

    def tpc_begin(self, transaction: object) -> None:
        """Do nothing: the transaction has begun."""

    def commit(self, transaction: object) -> None:
        """Do nothing: the writes travel with the vote."""

    def tpc_vote(self, transaction: object) -> None:
        """Prepare under `xid`. An error here aborts every resource."""
        if self._is_read_only:
            self.tx.commit()
        else:
            self._may_be_prepared = True
            self.tx.prepare(self.xid)

    def tpc_finish(self, transaction: object) -> None:
        """Commit what was prepared."""
        # The decision is to commit. If this fails, the abort that follows must not undo it.
        is_prepared, self._may_be_prepared, self.has_ended = self._may_be_prepared, False, True
        if is_prepared:
            try:
                self._db.commit_prepared(self.xid)
            except CommitUnknown:
                _logger.error("finish the transaction with `troth xa commit %s`", self.xid)
                raise

    def tpc_abort(self, transaction: object) -> None:
        """Roll back, before the vote or after it."""
        self.has_ended = True
        self.tx.rollback()
        if self._may_be_prepared:
            self._may_be_prepared = False
            with contextlib.suppress(UnknownXid):
                self._db.rollback_prepared(self.xid)

    abort = tpc_abort

    def savepoint(self) -> _Savepoint:
        """Mark a place to which the writes can be undone."""
        return _Savepoint(self.tx._core)

    def should_retry(self, error: BaseException) -> bool:
        """Tell `manager.run`, `manager.attempts` and pyramid_retry which errors are transient."""
        return isinstance(error, RetryableError)

    def sortKey(self) -> str:
        """Vote before resources that cannot prepare, whose keys by custom start with a tilde."""
        return f"troth:{self._db._connection.location}"

    def __repr__(self) -> str:
        return f"<Troth's data manager {self.xid}>"


class _Savepoint:
    def __init__(self, core: _native.Transaction) -> None:
        self._core = core
        self._mark = core.savepoint()

    def rollback(self) -> None:
        self._core.rollback_to(self._mark).wait()
        # The package allows rolling back to the same savepoint again.
        self._mark = self._core.savepoint()
