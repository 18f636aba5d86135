"""What people are shown of a global transaction."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime, timezone
from typing import Any

from troth.coordinator._payload import decode
from troth.coordinator._record import BranchState, Kind, Protocol, Record, State


@dataclass(frozen=True, slots=True)
class BranchStatus:
    """One database, participant, step or joiner of a global transaction."""

    kind: Kind
    name: str
    state: BranchState
    payload: Any
    """For an XA branch, its xid."""
    error: str | None
    """Why it could not be settled the last time."""


@dataclass(frozen=True, slots=True)
class GlobalStatus:
    """A global transaction, as its log has it."""

    id: str
    protocol: Protocol
    name: str | None
    """That of its saga or its check-back."""
    state: State
    needs_attention: bool
    """Whether a branch is stuck, so that workers leave it alone until `retry` or `resolve`."""
    began: datetime
    attempts: int
    """How often settling it has failed."""
    reason: str | None
    """Why it was aborted."""
    payload: Any
    branches: list[BranchStatus]


def status_of(record: Record) -> GlobalStatus:
    return GlobalStatus(
        record.id,
        record.protocol,
        record.name,
        record.state,
        record.needs_attention,
        datetime.fromtimestamp(record.began, timezone.utc),
        record.attempts,
        record.reason,
        decode(record.payload),
        [
            BranchStatus(it.kind, it.name, it.state, decode(it.payload), it.error)
            for it in record.branches
        ],
    )
