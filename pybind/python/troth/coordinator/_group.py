"""Groups: XA, plain local transactions held open, and three-phase commit.

They are one protocol with two choices: whether a member prepares, and whether a poll comes first.
Members never hear from each other. Each learns the outcome from the log, and one whose time is up
writes an abort there, which counts only if nothing has been decided.
"""

from __future__ import annotations

import os
import socket
import threading
import time
from collections.abc import Callable, Iterable
from types import TracebackType
from typing import TypeAlias

from troth._errors import LimitExceeded, TransactionClosed, TrothError
from troth.coordinator._arguments import check_name
from troth.coordinator._block import Block
from troth.coordinator._enlisted import Enlisted
from troth.coordinator._errors import GlobalAborted, InProgress, NotYet, Stuck, describe
from troth.coordinator._machine import Handler, Machine, leave_to_worker, logger, pause_after
from troth.coordinator._record import Branch, Protocol, Record
from troth.coordinator._resource import Resources

Voter: TypeAlias = str | Callable[[str], bool]

_WAIT_FOR_JOINERS = 5.0
_WAITING_JOINERS = 1_000
_PAUSES_GROW_UNTIL = 4

_waiting = threading.Semaphore(_WAITING_JOINERS)


class PartHandler(Handler):
    """Only its own process can commit a plain local transaction. Others can only miss it."""

    def settle(self, record: Record, number: int) -> None:
        if time.time() < (record.decided or 0) + record.timeout:
            raise NotYet("its process has not reported the commit")
        raise Stuck("its process did not report the commit, so its part may be lost")


class _Member(Enlisted):
    def _follow_outcome(self) -> None:
        """Hold the connections until the log tells what to do, however long that takes."""
        failures = 0
        while not self._record.is_decided:
            try:
                self._record = self._ask_log()
            except TransactionClosed:
                logger.error("the database was closed while group %s was open", self._record.id)
                self._hang_up()
                return
            except TrothError as error:
                failures = min(failures + 1, _PAUSES_GROW_UNTIL)
                logger.warning("no word of group %s yet: %s", self._record.id, describe(error))
                time.sleep(pause_after(failures))
        self._settle_if_possible()

    def _ask_log(self) -> Record:
        left = min(self._record.timeout, self._record.due - time.time())
        found = self._wait_until(lambda record: record.is_decided, left)
        return found or self._machine.abort(self._record, "it passed its timeout")

    def _wait_until(self, holds: Callable[[Record], bool], timeout: float) -> Record | None:
        def look() -> Record | None:
            record = self._machine.log.reread(self._record)
            return record if holds(record) else None

        return self._machine.log.wait(self._record.id, look, timeout)

    def _settle_if_possible(self) -> None:
        try:
            self._settle_locals()
        except TrothError as error:
            leave_to_worker(self._record, error)


class Group(Block, _Member):
    """A global transaction of local ones, from `xa` or `group`. Others may `join` it by `id`."""

    def __init__(
        self,
        machine: Machine,
        resources: Resources,
        protocol: Protocol,
        timeout: float,
        *,
        prepare: bool,
        poll: Iterable[Voter] = (),
    ) -> None:
        Block.__init__(self, machine, protocol, timeout)
        _Member.__init__(self, resources, prepares=prepare)
        self._voters = list(poll)
        if protocol == "3pc":
            self._record.state = "polling"

    def _start(self) -> None:
        def open_up(record: Record) -> None:
            if record.state == "polling":
                record.state = "active"

        for voter in self._voters:
            try:
                is_willing = (
                    can_commit(self._resources, voter) if isinstance(voter, str) else voter(self.id)
                )
            except Exception as error:
                raise GlobalAborted(f"{_name(voter)} did not vote: {describe(error)}") from error
            if is_willing is not True:
                raise GlobalAborted(f"{_name(voter)} voted against it, so nothing was done")
            self._check_open()
        self._record = self._machine.log.update(self._record, open_up)
        if self._record.is_decided:
            raise self._record.refusal()

    def _prepare(self) -> None:
        self._prepare_locals()

    def _conclude(self) -> None:
        self._settle_locals()
        if self._record.state == "committing" and self._record.has_joiners:
            # So that the caller can read what they wrote.
            wait = min(_WAIT_FOR_JOINERS, self._record.timeout)
            found = self._wait_until(lambda it: it.is_finished or it.needs_attention, wait)
            self._record = found or self._record

    def _ask_log(self) -> Record:
        return self._machine.abort(self._record, "its commit did not reach the log")

    def _let_go(self, *, in_doubt: bool) -> None:
        if in_doubt:
            threading.Thread(
                target=self._follow_outcome, name=f"troth-{self.id}", daemon=False
            ).start()
        elif self._record.is_decided and self._open_locals():
            self._settle_if_possible()
        else:
            self._hang_up()


class Joiner(_Member):
    """A part in another's group, from `join`.

    The end of its block only makes it ready. A thread then holds its connections until the outcome
    is known, and the interpreter waits for that before it exits.
    """

    def __init__(self, machine: Machine, resources: Resources, id: str, *, prepare: bool) -> None:
        super().__init__(resources, prepares=prepare)
        self.id = check_name("a group's id", id)
        self._machine = machine
        self._number: int | None = None
        self._has_left = False
        self._has_ended = threading.Event()

    def wait(self, timeout: float | None = None) -> bool:
        """After the block, wait until this part has ended, and return whether the group commits."""
        if not self._has_left:
            raise TransactionClosed("wait comes after the joiner's `with` block")
        if not self._has_ended.wait(timeout) or not self._record.is_decided:
            raise InProgress(f"the outcome of group {self.id} is not known yet")
        self._record.check_not_stuck()
        return self._record.commits

    def _check_open(self) -> None:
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


def can_commit(resources: Resources, name: str) -> bool:
    resource = resources[name]
    try:
        with resource.borrow() as link:
            link.check_can_prepare()
    except Exception as error:
        logger.warning("%s cannot commit: %s", name, describe(error))
        return False
    return True


def _join(record: Record) -> None:
    if record.state == "active":
        record.add(Branch("part", f"{socket.gethostname()}:{os.getpid()}", "working"))
        record.has_joiners = True


def _name(voter: Voter) -> str:
    return voter if isinstance(voter, str) else getattr(voter, "__name__", "a participant")
