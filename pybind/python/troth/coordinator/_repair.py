"""What a person can do about a transaction that does not finish by itself."""

from __future__ import annotations

from troth._errors import InvalidArgument
from troth.coordinator import _half_message
from troth.coordinator._at.locks import RowLocks
from troth.coordinator._log import Log
from troth.coordinator._record import Record


def retry(log: Log, record: Record) -> Record:
    def edit(record: Record) -> None:
        # An owner that is still at work keeps its lease.
        if record.is_decided or record.attempts:
            record.due, record.attempts = 0.0, 0
        for branch in record.branches:
            if branch.state == "stuck":
                branch.state = "pending"

    return log.update(record, edit)


def decide(log: Log, record: Record, *, commit: bool) -> Record:
    def abort(record: Record) -> None:
        if not record.is_decided:
            record.abort("it was resolved by hand")
            record.due = 0.0

    if commit and record.protocol != "message" and not record.is_decided:
        raise InvalidArgument(
            f"only the owner of {record.id} knows whether all its work is done, so it can only be "
            "aborted; just a half message can be committed by hand"
        )
    if not record.is_decided:
        record = _half_message.publish(log, record) if commit else log.update(record, abort)
    if record.commits != commit:
        raise InvalidArgument(f"{record.id} is {record.state}, and that decision is final")
    return record


def waive(log: Log, record: Record, *, everything: bool) -> Record:
    """Give up the branches that have failed, and leave the others to a worker."""

    def edit(record: Record) -> None:
        record.due, record.attempts = 0.0, 0
        for branch in (record.branches[number] for number in numbers):
            if not branch.is_settled:
                branch.state = "waived"

    if not record.is_decided:
        raise InvalidArgument(f"{record.id} has no decision yet; commit or abort it first")
    unsettled = {n: it for n, it in enumerate(record.branches) if not it.is_settled}
    numbers = [number for number, branch in unsettled.items() if branch.error or everything]
    if unsettled and not numbers:
        raise InvalidArgument(
            f"no branch of {record.id} has failed, so a worker can finish it; "
            "if none ever will, resolve all of its branches"
        )
    for number in numbers:
        if record.branches[number].kind == "at":
            RowLocks(log, record, number).release()
    return log.update(record, edit)
