"""Sagas. A step is logged as it starts, with the result of the one before."""

from __future__ import annotations

import time
from dataclasses import KW_ONLY, dataclass
from typing import Any

from troth._errors import InvalidArgument, LimitExceeded, TrothError
from troth.coordinator._arguments import check_attempts, check_functions, check_name
from troth.coordinator._call import BarrierHandler, Function
from troth.coordinator._errors import InProgress, OutOfOrder, Rejected, describe
from troth.coordinator._machine import Machine, leave_to_worker, new_record, pause_after
from troth.coordinator._payload import decode, encode
from troth.coordinator._record import Branch, Record
from troth.coordinator._resource import Resources

_STEPS = 100


@dataclass(frozen=True)
class Step:
    """An `action`, and the `compensation` that makes up for it.

    An action that raises is run up to `attempts` times, and then compensated, since it may have
    taken effect. One that raises `Rejected` at its first attempt says that it has not. With a
    `resource`, both functions run in a transaction there, through a barrier, and so take effect
    once or not at all.
    """

    name: str
    action: Function
    compensation: Function | None = None
    _: KW_ONLY
    resource: str | None = None
    attempts: int = 3

    def __post_init__(self) -> None:
        check_name("a step's name", self.name)
        check_functions(self.action, self.compensation)
        check_attempts(self.attempts)


class Saga:
    """Steps that run in order, or are compensated in reverse. From `Coordinator.saga`."""

    name: str

    def __init__(
        self, machine: Machine, calls: BarrierHandler, name: str, steps: list[Step], timeout: float
    ) -> None:
        self._steps = {step.name: step for step in steps}
        if not steps or len(self._steps) < len(steps):
            raise InvalidArgument("a saga needs at least one step, each with a name of its own")
        if len(steps) > _STEPS:
            raise LimitExceeded(f"a saga of {len(steps)} steps exceeds the limit of {_STEPS}")
        self.name = name
        self._machine = machine
        self._calls = calls
        self._first = steps[0]
        self._next = dict(zip(self._steps, steps[1:], strict=False))
        self._timeout = timeout

    def run(self, payload: Any = None, *, id: str | None = None) -> dict[str, Any]:
        """Run it here, and return the steps' results by name, or raise `GlobalAborted`.

        A saga with the same `id` is not run again: this gives its outcome, or raises `InProgress`.
        """
        record, is_new = self._start(payload, id, is_for_worker=False)
        cause = None
        if is_new:
            try:
                record, cause = self._advance(record)
            except TrothError as error:
                leave_to_worker(record, error)
                raise _in_progress(record) from error
            try:
                self._machine.finish(record)
            except TrothError as error:
                leave_to_worker(record, error)
        if not record.is_decided:
            raise _in_progress(record)
        if not record.commits:
            raise record.refusal() from cause
        return {step.name: decode(step.result) for step in record.branches}

    def submit(self, payload: Any = None, *, id: str | None = None) -> str:
        """Leave it for a worker to run, unless one with the same `id` exists. Return its id."""
        return self._start(payload, id, is_for_worker=True)[0].id

    def _start(self, payload: Any, id: str | None, *, is_for_worker: bool) -> tuple[Record, bool]:
        record = new_record("saga", self._timeout, None if id is None else check_name("an id", id))
        record.name, record.payload = self.name, encode(payload)
        record.add(_branch(self._first))
        if is_for_worker:
            record.due, record.holders = record.began, 0
        while not self._machine.log.create(record):
            if (earlier := self._machine.log.get(record.id)) is not None:
                if (earlier.name, decode(earlier.payload)) != (self.name, decode(record.payload)):
                    raise InvalidArgument(f"the id {id!r} is taken, by another saga or payload")
                return earlier, False
        return record, True

    def _advance(self, record: Record) -> tuple[Record, Exception | None]:
        """Run steps for as long as this holds the lease. Return what made it abort, too."""
        holder, cause, is_repeat = record.holder, None, record.holders > 1
        while record.state == "active" and record.holder == holder:
            step = self._steps[record.branches[-1].name]
            outcome, attempts = self._attempt(record, step)
            cause = outcome if isinstance(outcome, Exception) else None
            # An earlier attempt may have taken effect, and a barrier must bar a late one.
            is_only_attempt = attempts == 1 and not is_repeat and step.resource is None
            did_nothing = isinstance(outcome, Rejected) and is_only_attempt
            record, is_repeat = self._note(record, step, outcome, did_nothing), False
        return record, cause

    def _attempt(self, record: Record, step: Step) -> tuple[str | Exception, int]:
        number, attempts = len(record.branches) - 1, 1
        while True:
            try:
                return self._calls.call_first(record, number, step.action), attempts
            except Exception as error:
                if attempts >= step.attempts or isinstance(error, (Rejected, OutOfOrder)):
                    return error, attempts
            time.sleep(pause_after(attempts))
            attempts += 1

    def _note(
        self, before: Record, step: Step, outcome: str | Exception, did_nothing: bool
    ) -> Record:
        def edit(record: Record) -> None:
            if record.is_decided or len(record.branches) != len(before.branches):
                return
            # Whoever ends a step first goes on, or one that outlasts its lease would never end.
            was_overtaken, record.holder = record.holder != before.holder, before.holder
            record.renew()
            branch = record.branches[-1]
            if isinstance(outcome, Exception):
                record.abort(f"step {step.name} failed: {describe(outcome)}")
                if did_nothing and not was_overtaken:
                    branch.state = "done"
                return
            branch.result = outcome
            if (following := self._next.get(step.name)) is not None:
                record.branches.append(_branch(following))
            else:
                record.commit()
                for branch in record.branches:
                    branch.state = "done"

        return self._machine.log.update(before, edit)

    def __repr__(self) -> str:
        return f"<troth.coordinator.Saga {self.name}: {', '.join(self._steps)}>"


class SagaHandler(BarrierHandler):
    in_order = True

    def __init__(self, resources: Resources) -> None:
        super().__init__(resources)
        self.sagas: dict[str | None, Saga] = {}

    def knows(self, record: Record, branch: Branch) -> bool:
        saga = self.sagas.get(record.name)
        return saga is not None and branch.name in saga._steps and super().knows(record, branch)

    def resume(self, record: Record) -> Record:
        return self.sagas[record.name]._advance(record)[0]

    def settle(self, record: Record, number: int) -> None:
        step = self.sagas[record.name]._steps[record.branches[number].name]
        self.call_last(record, number, step.compensation)


def _branch(step: Step) -> Branch:
    return Branch("step", step.name, resource=step.resource)


def _in_progress(record: Record) -> InProgress:
    return InProgress(f"saga {record.id} has no outcome yet; ask again with the same id")
