"""Troth for asyncio and uvloop: all of `troth` but the coordinator, with `await`.

    async with await troth.aio.connect("troth://host:7654") as db:
        async with db.transaction() as tx:
            await tx.add("alice", -30)
            await tx.add("bob", 30)

The errors are the same classes as in `troth`, except that `CommitUnknown` is a subclass whose
`resolve` is awaited.
"""

from troth._errors import (
    ConcurrentUse,
    ConditionFailed,
    Conflict,
    Deadlock,
    DiskFull,
    InvalidArgument,
    KeyExists,
    LimitExceeded,
    LockTimeout,
    NotAnInteger,
    PermissionDenied,
    ReadOnly,
    RetryableError,
    SnapshotTooOld,
    TransactionClosed,
    TransactionLost,
    TrothError,
    Unavailable,
    UnknownXid,
    XidConflict,
)
from troth._tuples import pack, prefix_range, unpack
from troth._types import Data, Prepared, TransactionStatus
from troth._watch import Change, RangeDeletion
from troth.aio._batch import Batch
from troth.aio._database import Database, connect, open
from troth.aio._errors import CommitUnknown
from troth.aio._scan import Scan
from troth.aio._transaction import Savepoint, Transaction
from troth.aio._watch import Watch

__all__ = [
    "Batch",
    "Change",
    "CommitUnknown",
    "ConcurrentUse",
    "ConditionFailed",
    "Conflict",
    "Data",
    "Database",
    "Deadlock",
    "DiskFull",
    "InvalidArgument",
    "KeyExists",
    "LimitExceeded",
    "LockTimeout",
    "NotAnInteger",
    "PermissionDenied",
    "Prepared",
    "RangeDeletion",
    "ReadOnly",
    "RetryableError",
    "Savepoint",
    "Scan",
    "SnapshotTooOld",
    "Transaction",
    "TransactionClosed",
    "TransactionLost",
    "TransactionStatus",
    "TrothError",
    "Unavailable",
    "UnknownXid",
    "Watch",
    "XidConflict",
    "connect",
    "open",
    "pack",
    "prefix_range",
    "unpack",
]

CommitUnknown.__module__ = __name__
