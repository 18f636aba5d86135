"""What the log holds about one global transaction, whatever its protocol.

    polling -> active -+-> committing -> committed
                       +-> aborting   -> aborted

The step out of `active` is the decision, and is final. After it each pending branch is settled, and
with the last of them the record is finished. A branch is logged before it can have any effect.
"""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from troth._errors import LimitExceeded
from troth.coordinator import _format
from troth.coordinator._errors import GlobalAborted, NeedsAttention
from troth.coordinator._payload import NOTHING

Protocol: TypeAlias = Literal["xa", "group", "3pc", "tcc", "saga", "message", "at"]
State: TypeAlias = Literal["polling", "active", "committing", "aborting", "committed", "aborted"]
Kind: TypeAlias = Literal["xa", "part", "tcc", "step", "message", "at"]
BranchState: TypeAlias = Literal["working", "pending", "stuck", "done", "waived"]

_BRANCHES = 1_000
# JSON within JSON may double, and the errors need room too, in a value of 8 MiB.
_PAYLOAD_BYTES = 3 << 20


@dataclass
class Branch:
    kind: Kind
    name: str
    state: BranchState = "pending"
    resource: str | None = None
    payload: str = NOTHING
    result: str = NOTHING
    error: str | None = None

    @property
    def is_settled(self) -> bool:
        return self.state in ("done", "waived")


@dataclass
class Record:
    id: str
    key: str
    """Its id, unless the application chose that. Then another log may have the same."""
    protocol: Protocol
    timeout: float
    began: float
    due: float
    """When a worker may take it over: the end of a lease, or of a pause between attempts."""
    holder: str
    """Who has the lease."""
    holders: int = 1
    """How many have had it."""
    state: State = "active"
    name: str | None = None
    payload: str = NOTHING
    branches: list[Branch] = field(default_factory=list)
    decided: float | None = None
    reason: str | None = None
    """Why it was aborted."""
    attempts: int = 0
    has_joiners: bool = False

    def encode(self) -> bytes:
        """Conditional writes compare this with what is stored, so it must undo `decode` exactly."""
        return _format.dump(vars(self)).encode()

    @staticmethod
    def decode(id: str, stored: bytes) -> Record:
        fields = _format.load(stored, f"global transaction {id}")
        fields["branches"] = [Branch(**branch) for branch in fields["branches"]]
        return Record(**fields)

    def copy(self) -> Record:
        branches = [Branch(**vars(branch)) for branch in self.branches]
        return Record(**{**vars(self), "branches": branches})

    @property
    def is_decided(self) -> bool:
        return self.state not in ("polling", "active")

    @property
    def commits(self) -> bool:
        return self.state in ("committing", "committed")

    @property
    def is_finished(self) -> bool:
        return self.state in ("committed", "aborted")

    @property
    def needs_attention(self) -> bool:
        return any(branch.state == "stuck" for branch in self.branches)

    def key_of(self, number: int) -> str:
        """Return the idempotency key of a branch."""
        return f"{self.key}/{number}"

    def refusal(self) -> GlobalAborted:
        """Return the error for one who wants to add to it when it is no longer active."""
        what = f"was aborted: {self.reason}" if self.reason else f"is {self.state}, not active"
        return GlobalAborted(f"global transaction {self.id} {what}")

    def check_not_stuck(self) -> None:
        for branch in self.branches:
            if self.commits and branch.state == "stuck":
                raise NeedsAttention(
                    f"global transaction {self.id} has committed, but not on {branch.name}: "
                    f"{branch.error}; see `troth global show`"
                )

    def renew(self) -> None:
        self.due = time.time() + self.timeout

    def check_room(self, *texts: str) -> None:
        held = sum(len(branch.payload) + len(branch.result) for branch in self.branches)
        if held + len(self.payload) + sum(map(len, texts)) > _PAYLOAD_BYTES:
            raise LimitExceeded("the payloads and results of a global transaction exceed 3 MiB")

    def add(self, *branches: Branch) -> None:
        if len(self.branches) + len(branches) > _BRANCHES:
            raise LimitExceeded(f"a global transaction exceeds the limit of {_BRANCHES} branches")
        self.check_room(*(branch.payload for branch in branches))
        self.branches.extend(branches)

    def commit(self) -> None:
        """Decide to commit, unless it is decided. A joiner that is still at work aborts it."""
        if late := next((each for each in self.branches if each.state == "working"), None):
            self.abort(f"the joiner {late.name} had not finished")
        elif not self.is_decided:
            self.state, self.decided = "committing", time.time()

    def abort(self, reason: str) -> None:
        """Decide to abort, unless it is decided."""
        if not self.is_decided:
            self.state, self.decided, self.reason = "aborting", time.time(), reason
            # A plain local transaction rolls back whether its process lives or not.
            for branch in self.branches:
                if branch.kind in ("part", "message"):
                    branch.state = "done"

    def finish_if_settled(self) -> None:
        if self.is_decided and all(branch.is_settled for branch in self.branches):
            self.state = "committed" if self.commits else "aborted"
