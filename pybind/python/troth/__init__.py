"""Troth: a transactional key-value store, in a folder or on a replicated cluster.

    with troth.open("./bank") as db:        # or troth.connect("troth://host:7654")
        with db.transaction() as tx:
            tx.add("alice", -30)
            tx.add("bob", 30)

`troth.aio` offers the same for asyncio.
"""

import importlib
from typing import TYPE_CHECKING

from troth import _native
from troth._batch import Batch
from troth._database import Database, connect, open
from troth._errors import (
    CommitUnknown,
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
from troth._scan import Scan
from troth._transaction import Savepoint, Transaction
from troth._tuples import pack, prefix_range, unpack
from troth._types import Data, Prepared, TransactionStatus
from troth._watch import Change, RangeDeletion, Watch

__version__: str = _native.VERSION

__all__ = [
    "Batch",
    "Change",
    "CommitUnknown",
    "ConcurrentUse",
    "ConditionFailed",
    "Conflict",
    "Coordinator",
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

# Tracebacks and pickles should name an error by where users find it.
for _class in map(globals().get, __all__):
    if isinstance(_class, type) and issubclass(_class, TrothError):
        _class.__module__ = __name__

if TYPE_CHECKING:
    from troth import aio as aio
    from troth import coordinator as coordinator
    from troth.coordinator import Coordinator
else:

    def __getattr__(name: str) -> object:
        # Each takes longer to import than all the rest.
        if name in ("aio", "coordinator"):
            return importlib.import_module(f"troth.{name}")
        if name == "Coordinator":
            return importlib.import_module("troth.coordinator").Coordinator
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
