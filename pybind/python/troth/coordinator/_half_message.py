"""Half messages: logged first, and published if a transaction in another database commits."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

from troth._errors import InvalidArgument, TrothError
from troth._transaction import Transaction
from troth.coordinator import _barrier
from troth.coordinator._arguments import finished
from troth.coordinator._call import BarrierHandler
from troth.coordinator._errors import GlobalAborted, OutOfOrder, describe
from troth.coordinator._log import Log
from troth.coordinator._machine import Machine, leave_to_worker, new_record
from troth.coordinator._payload import decode
from troth.coordinator._queues import Queues
from troth.coordinator._record import Branch, Record
from troth.coordinator._resource import Resources

CheckBack: TypeAlias = Callable[[str, Any], bool | None]


def publish(log: Log, record: Record) -> Record:
    """The decision and the message are one transaction, so it is published once."""

    def commit(tx: Transaction, record: Record) -> None:
        if not record.is_decided:
            [message] = record.branches
            Queues(log, message.name).publish(tx, record.id, message.payload)
            record.commit()
            message.state = "done"

    return log.db.run(lambda tx: log.update_in(tx, record, functools.partial(commit, tx)))


class HalfMessages(BarrierHandler):
    def __init__(self, machine: Machine, resources: Resources) -> None:
        super().__init__(resources)
        self._machine = machine
        self.check_backs: dict[str | None, CheckBack] = {}

    def knows(self, record: Record, branch: Branch) -> bool:
        return branch.resource in self._resources or record.name in self.check_backs

    def resume(self, record: Record) -> Record:
        [message] = record.branches
        try:
            if message.resource is None:
                check_back = self.check_backs[record.name]
                committed = finished(check_back(record.id, decode(message.payload)))
            else:
                committed = _barrier.was_tried(self._resources[message.resource], record.key_of(0))
        except Exception as error:
            return self._machine.note(record, {0: ("pending", describe(error))})
        if committed is None:
            return self._machine.note(record, {0: ("pending", "the check-back cannot tell yet")})
        if committed:
            return publish(self._machine.log, record)
        return self._machine.abort(record, "its sender's transaction did not commit")

    @contextlib.contextmanager
    def around_resource(self, topic: str, payload: str, name: str, timeout: float) -> Iterator[Any]:
        resource = self._resources[name]
        message = Branch("message", topic, resource=name, payload=payload)
        with (
            self._around(message, None, timeout) as record,
            _barrier.barrier_link(resource) as link,
        ):
            link.begin()
            try:
                _barrier.begin_try(link, record.key_of(0), link.lock_entry(record.key_of(0)))
            except OutOfOrder:
                raise GlobalAborted(f"half message {record.id} passed its timeout") from None
            yield link.handle
            link.check_can_commit()
            link.commit()

    @contextlib.contextmanager
    def around_block(self, topic: str, payload: str, check: str, timeout: float) -> Iterator[str]:
        if check not in self.check_backs:
            raise InvalidArgument(f"no check-back is named {check!r}; add it with co.check_back")
        with self._around(Branch("message", topic, payload=payload), check, timeout) as record:
            yield record.id

    @contextlib.contextmanager
    def _around(self, message: Branch, check: str | None, timeout: float) -> Iterator[Record]:
        record = new_record("message", timeout)
        record.name = check
        record.add(message)
        self._machine.log.create(record)
        try:
            yield record
        except Exception:
            # It may have been raised by the commit, or after it.
            try:
                self.resume(record)
            except TrothError as error:
                leave_to_worker(record, error)
            raise
        try:
            record = publish(self._machine.log, record)
        except TrothError as error:
            leave_to_worker(record, error)
        if record.is_decided and not record.commits:
            raise record.refusal()
