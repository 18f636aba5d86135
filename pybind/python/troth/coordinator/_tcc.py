"""Try, confirm, cancel."""

from __future__ import annotations

from typing import Any, NamedTuple

from troth._errors import InvalidArgument
from troth.coordinator._block import Block
from troth.coordinator._call import BarrierHandler, Function
from troth.coordinator._machine import Machine
from troth.coordinator._payload import decode, encode
from troth.coordinator._record import Branch, Record
from troth.coordinator._resource import Resources


class Participant(NamedTuple):
    try_: Function
    confirm: Function
    cancel: Function
    resource: str | None


class TccHandler(BarrierHandler):
    def __init__(self, resources: Resources) -> None:
        super().__init__(resources)
        self.participants: dict[str, Participant] = {}

    def knows(self, record: Record, branch: Branch) -> bool:
        return branch.name in self.participants and super().knows(record, branch)

    def settle(self, record: Record, number: int) -> None:
        participant = self.participants[record.branches[number].name]
        fn = participant.confirm if record.commits else participant.cancel
        self.call_last(record, number, fn)


class TccTransaction(Block):
    """From `tcc`. What was tried in its block is confirmed at the end, or else cancelled."""

    def __init__(self, machine: Machine, handler: TccHandler, timeout: float) -> None:
        super().__init__(machine, "tcc", timeout)
        self._handler = handler

    def try_(self, name: str, payload: Any = None) -> Any:
        """Run a participant's try, and return its result. If it fails, the whole is aborted."""
        self._check_open()
        if (participant := self._handler.participants.get(name)) is None:
            raise InvalidArgument(f"no participant is named {name!r}; add it with co.participant")
        branch = Branch("tcc", name, resource=participant.resource, payload=encode(payload))
        [number] = self._add(branch)
        try:
            return decode(self._handler.call_first(self._record, number, participant.try_))
        except BaseException as error:
            self._doom = error
            raise
