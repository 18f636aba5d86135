"""Global transactions across databases and services, with Troth as their log.

co = troth.Coordinator(db)
co.resource("orders", lambda: psycopg.connect(DSN))

with co.xa() as g:
    g.connection("orders").execute("insert into orders values (%s)", [17])
    g.tx.add("sold", 1)
"""

from troth.coordinator._at import AtConnection, AtCursor, AtTransaction
from troth.coordinator._barrier import Barrier
from troth.coordinator._call import Call
from troth.coordinator._consumer import Consumer, Message
from troth.coordinator._coordinator import Coordinator
from troth.coordinator._errors import (
    AlreadyHandled,
    GlobalAborted,
    InProgress,
    NeedsAttention,
    NotUndoable,
    OutOfOrder,
    Rejected,
    UnfitResource,
    UnknownFormat,
)
from troth.coordinator._group import Group
from troth.coordinator._joiner import Joiner
from troth.coordinator._recovery import Recovered
from troth.coordinator._saga import Saga, Step
from troth.coordinator._status import BranchStatus, GlobalStatus
from troth.coordinator._tcc import TccTransaction
from troth.coordinator._topic import Topic

__all__ = [
    "AlreadyHandled",
    "AtConnection",
    "AtCursor",
    "AtTransaction",
    "Barrier",
    "BranchStatus",
    "Call",
    "Consumer",
    "Coordinator",
    "GlobalAborted",
    "GlobalStatus",
    "Group",
    "InProgress",
    "Joiner",
    "Message",
    "NeedsAttention",
    "NotUndoable",
    "OutOfOrder",
    "Recovered",
    "Rejected",
    "Saga",
    "Step",
    "TccTransaction",
    "Topic",
    "UnfitResource",
    "UnknownFormat",
]

# Tracebacks and pickles should name an error by where users find it.
for _class in map(globals().get, __all__):
    if isinstance(_class, type) and issubclass(_class, Exception):
        _class.__module__ = __name__
