"""Taking part in a group that another block owns."""

from __future__ import annotations

import os
import socket
import threading
from types import TracebackType

from troth._errors import LimitExceeded, TransactionClosed, TrothError
from troth.coordinator._arguments import check_name
from troth.coordinator._errors import GlobalAborted, InProgress, describe
from troth.coordinator._machine import Machine, leave_to_worker
from troth.coordinator._member import Member
from troth.coordinator._origin import Origin
from troth.coordinator._record import Branch, Record
from troth.coordinator._resource import Resources

_WAITING_JOINERS = 1_000

_waiting = threading.Semaphore(_WAITING_JOINERS)


def _forget_parents_joiners() -> None:
    global _waiting
    _waiting = threading.Semaphore(_WAITING_JOINERS)


os.register_at_fork(after_in_child=_forget_parents_joiners)


class Joiner(Member):
    """A part in another's group, from `join`.

    The end of its block only makes it ready. A thread then holds its connections until the outcome
    is known, and the interpreter waits for that before it exits.
    """

    id: str
    """That of the group."""

    def __init__(self, machine: Machine, resources: Resources, id: str, *, prepare: bool) -> None:
        super().__init__(resources, prepares=prepare)
        self.id = check_name("a group's id", id)
        self._machine = machine
        self._origin = Origin()
        self._number: int | None = None
        self._has_left = False
        self._has_ended = threading.Event()

    def wait(self, timeout: float | None = None) -> bool:
        """After the block, wait until this part has ended, and return whether the group commits."""
        self._origin.check()
        if not self._has_left:
            raise TransactionClosed("wait comes after the joiner's `with` block")
        if not self._has_ended.wait(timeout) or not self._record.is_decided:
            raise InProgress(f"the outcome of group {self.id} is not known yet")
        self._record.check_not_stuck()
        return self._record.commits

    def _check_open(self) -> None:
        self._origin.check()
        if self._number is None or self._has_left:
            raise TransactionClosed("a joiner can be used only in its `with` block")

    def __enter__(self) -> Joiner:
        if self._number is not None:
            raise TransactionClosed("a joiner can be entered only once")
        record = self._machine.log.get(self.id)
        if record is None or record.protocol not in ("xa", "group", "3pc"):
            raise GlobalAborted(f"there is no group {self.id!r} to join; it may have expired")
        if not _waiting.acquire(blocking=False):
            raise LimitExceeded(f"this process is at its limit of {_WAITING_JOINERS} joiners")
        try:
            self._record = self._machine.log.update(record, _join)
            if self._record.state != "active":
                raise self._record.refusal()
        except BaseException:
            _waiting.release()
            raise
        self._number = len(self._record.branches) - 1
        self._prepares |= record.protocol != "group"
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if not self._origin.is_here:
            self._hang_up()
            if error is None:
                self._origin.check()
            return
        self._has_left = True
        if error is not None:
            self._fail(error)
            return
        try:
            self._prepare_locals()
        except BaseException as failure:
            self._fail(failure)
            raise
        try:
            self._record = self._machine.log.update(self._record, self._be_ready)
        finally:
            # Even if that failed, it may be in the log, and then the group may commit.
            threading.Thread(target=self._hold, name=f"troth-{self.id}", daemon=False).start()
        if self._record.is_decided and not self._record.commits:
            raise self._record.refusal()

    def _be_ready(self, record: Record) -> None:
        if self._number is not None:
            record.branches[self._number].state = "done"

    def _hold(self) -> None:
        try:
            self._follow_outcome()
        finally:
            self._end()

    def _fail(self, error: BaseException) -> None:
        """It never said that it was ready, so the group cannot commit, whatever the log hears."""
        reason = f"a joiner failed: {describe(error)}"
        try:
            self._record = self._machine.abort(self._record, reason)
            self._settle_locals()
        except TrothError as failure:
            leave_to_worker(self._record, failure)
        finally:
            self._record.abort(reason)
            self._hang_up()
            self._end()

    def _end(self) -> None:
        _waiting.release()
        self._has_ended.set()

    def __repr__(self) -> str:
        return f"<troth.coordinator.Joiner of {self.id}>"


def _join(record: Record) -> None:
    if record.state == "active":
        record.add(Branch("part", f"{socket.gethostname()}:{os.getpid()}", "working"))
        record.has_joiners = True
