"""XA branches, as recovery finds them."""

from __future__ import annotations

import re
import secrets

from troth.coordinator._format import FORMAT
from troth.coordinator._log import Log
from troth.coordinator._machine import Handler
from troth.coordinator._payload import decode
from troth.coordinator._record import Branch, Record
from troth.coordinator._resource import Resource, Resources

_START = f"troth:{FORMAT}:"
# It takes 62 of the 64 bytes that MySQL allows. One in another format is left alone.
_XID = re.compile(_START + "(?P<log>[0-9a-f]{12}):(?P<id>[0-9a-f]{32}):[0-9a-f]{8}")


def new_xid(log: Log, id: str) -> str:
    return f"{_START}{log.identity}:{id}:{secrets.token_hex(4)}"


def settle_xid(resource: Resource, xid: str, *, commit: bool) -> None:
    with resource.borrow() as link:
        link.settle_xa(xid, commit=commit)


class XaHandler(Handler):
    def __init__(self, resources: Resources) -> None:
        self._resources = resources

    def knows(self, record: Record, branch: Branch) -> bool:
        return branch.name in self._resources

    def settle(self, record: Record, number: int) -> None:
        branch = record.branches[number]
        settle_xid(self._resources[branch.name], decode(branch.payload), commit=record.commits)

    forget = settle


def settle_strays(log: Log, resource: Resource) -> int:
    """End this log's prepared branches that no open record will, and return how many there were.

    They come from `resolve`, or from a database that was restored or failed over.
    """
    with resource.borrow() as link:
        xids = [found for xid in link.prepared() if (found := _XID.fullmatch(xid))]
    strays = 0
    for xid in (xid for xid in xids if xid["log"] == log.identity):
        record = log.get(xid["id"])
        if record is None or record.is_finished:
            # Most often it has been settled since it was listed.
            with resource.borrow() as link:
                if xid[0] in link.prepared():
                    link.settle_xa(xid[0], commit=record is not None and record.commits)
                    strays += 1
    return strays
