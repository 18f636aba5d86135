"""Groups: XA, plain local transactions held open, and three-phase commit.

They are one protocol with two choices: whether a member prepares, and whether a poll comes first.
Members never hear from each other. Each learns the outcome from the log, and one whose time is up
writes an abort there, which counts only if nothing has been decided.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable
from typing import TypeAlias

from troth.coordinator._block import Block
from troth.coordinator._errors import GlobalAborted, describe
from troth.coordinator._machine import Machine, logger
from troth.coordinator._member import Member
from troth.coordinator._record import Protocol, Record
from troth.coordinator._resource import Resources

Voter: TypeAlias = str | Callable[[str], bool]

_WAIT_FOR_JOINERS = 5.0


class Group(Block, Member):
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
        Member.__init__(self, resources, prepares=prepare)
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


def can_commit(resources: Resources, name: str) -> bool:
    resource = resources[name]
    try:
        with resource.borrow() as link:
            link.check_can_prepare()
    except Exception as error:
        logger.warning("%s cannot commit: %s", name, describe(error))
        return False
    return True


def _name(voter: Voter) -> str:
    return voter if isinstance(voter, str) else getattr(voter, "__name__", "a participant")
