"""Calling the application's functions, for TCC and for sagas."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from troth.coordinator import _barrier
from troth.coordinator._arguments import finished
from troth.coordinator._drivers.link import Link
from troth.coordinator._errors import OutOfOrder, Stuck
from troth.coordinator._machine import Handler
from troth.coordinator._payload import decode, encode
from troth.coordinator._record import Branch, Record
from troth.coordinator._resource import Resources


@dataclass(frozen=True, slots=True)
class Call:
    """What a participant's function is given."""

    id: str
    """That of the global transaction."""
    key: str
    """The idempotency key: the same in every call about this branch, and in no other."""
    payload: Any
    results: dict[str, Any]
    """In a saga, what the steps that have finished returned, by their names."""
    connection: Any
    """If the participant has a resource: a connection to that, or a Troth transaction."""


Function: TypeAlias = Callable[[Call], Any]


class BarrierHandler(Handler):
    """For branches that go through a barrier if they have a resource."""

    def __init__(self, resources: Resources) -> None:
        self._resources = resources

    def knows(self, record: Record, branch: Branch) -> bool:
        return branch.resource is None or branch.resource in self._resources

    def forget(self, record: Record, number: int) -> None:
        if (name := record.branches[number].resource) is not None:
            _barrier.forget(self._resources[name], record.key_of(number))

    def call_first(self, record: Record, number: int, fn: Function) -> str:
        """Run a try or a step, and return its result as it is logged."""

        def work(link: Link | None) -> str:
            result = encode(finished(fn(_call(record, number, link))))
            record.check_room(result)
            return result

        name, key = record.branches[number].resource, record.key_of(number)
        return work(None) if name is None else _barrier.try_once(self._resources[name], key, work)

    def call_last(self, record: Record, number: int, fn: Function | None) -> None:
        """Run a confirm, a cancel or a compensation."""

        def work(link: Link | None) -> None:
            if fn is not None:
                finished(fn(_call(record, number, link)))

        name = record.branches[number].resource
        once = _barrier.confirm_once if record.commits else _barrier.cancel_once
        try:
            work(None) if name is None else once(self._resources[name], record.key_of(number), work)
        except OutOfOrder as error:
            raise Stuck(str(error)) from error


def _call(record: Record, number: int, link: Link | None) -> Call:
    payload, results = record.branches[number].payload, {}
    if record.protocol == "saga":
        payload = record.payload
        results = {step.name: decode(step.result) for step in record.branches[:-1]}
    connection = None if link is None else link.handle
    return Call(record.id, record.key_of(number), decode(payload), results, connection)
