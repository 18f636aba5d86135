"""The state machine that all protocols share: leases, and settling branches until it works."""

from __future__ import annotations

import functools
import logging
import random
import secrets
import time
from collections.abc import Callable, Mapping

from troth._errors import TrothError
from troth.coordinator._errors import NotYet, Stuck, describe
from troth.coordinator._log import Log, new_id
from troth.coordinator._record import Branch, BranchState, Kind, Protocol, Record

logger = logging.getLogger("troth.coordinator")

_FIRST_PAUSE = 0.2
_LONGEST_PAUSE = 60.0


class Handler:
    """What a protocol adds to the machine: how its kind of branch is settled."""

    in_order = False
    """Whether a branch must wait until those after it have been undone."""

    def knows(self, record: Record, branch: Branch) -> bool:
        """Say whether this process has what `branch` names."""
        return True

    def resume(self, record: Record) -> Record | None:
        """Take an abandoned transaction towards its decision. `None` has it aborted."""
        return None

    def settle(self, record: Record, number: int) -> None:
        """Commit or undo a branch, as was decided. It may be called again, and twice at once."""
        raise NotImplementedError

    def forget(self, record: Record, number: int) -> None:
        """Remove what a branch has left in its database, now that its record expires."""


def pause_after(failures: int) -> float:
    longest: float = min(_LONGEST_PAUSE, _FIRST_PAUSE * 2 ** min(failures - 1, 20))
    return longest * random.uniform(0.5, 1.0)


def new_record(protocol: Protocol, timeout: float, id: str | None = None) -> Record:
    now, key = time.time(), new_id()
    return Record(id or key, key, protocol, timeout, now, now + timeout, secrets.token_hex(6))


class Machine:
    def __init__(self, log: Log) -> None:
        self.log = log
        self.handlers: dict[Kind, Handler] = {}

    def add(self, record: Record, *branches: Branch) -> tuple[Record, range]:
        """Log `branches` in `record`, which must still be active. Return their numbers too."""

        def edit(record: Record) -> None:
            if record.state == "active":
                record.add(*branches)

        record = self.log.update(record, edit)
        if record.state != "active":
            raise record.refusal()
        return record, range(len(record.branches) - len(branches), len(record.branches))

    def abort(self, record: Record, reason: str) -> Record:
        """Return the record with its decision, which is an abort unless there was one before."""
        return self.log.update(record, lambda record: record.abort(reason))

    def has_work(self, record: Record) -> bool:
        """Say whether this process could move an abandoned transaction on."""
        if record.is_decided:
            return bool(self._next_branches(record))
        must_know = record.protocol in ("saga", "message")
        return not must_know or self._knows(record, record.branches[-1])

    def take_over(self, record: Record) -> Record | None:
        """Take the lease and go as far as possible. Return `None` if another has the lease."""
        holder = secrets.token_hex(6)

        def take_lease(record: Record) -> None:
            if record.due <= time.time():
                record.holder, record.holders = holder, record.holders + 1
                record.renew()

        record = self.log.update(record, take_lease)
        if record.holder != holder:
            return None
        if not record.is_decided:
            handler = self.handlers[record.branches[-1].kind] if record.branches else Handler()
            timed_out = f"it was not committed within its timeout of {record.timeout:g} s"
            record = handler.resume(record) or self.abort(record, timed_out)
        return self.finish(record)

    def finish(self, record: Record) -> Record:
        """Settle the branches that this process can, once each."""
        holder = record.holder
        while record.is_decided and record.holder == holder:
            before, numbers = record, self._next_branches(record)
            handlers = {number: self.handlers[record.branches[number].kind] for number in numbers}
            actions = {n: functools.partial(it.settle, record, n) for n, it in handlers.items()}
            record = self.settle(record, actions)
            if not numbers or record.attempts > before.attempts:
                break
        return record

    def settle(self, record: Record, actions: Mapping[int, Callable[[], object]]) -> Record:
        """Run an action for each of some branches, and log how they went."""
        outcomes = {number: _outcome(record, number, act) for number, act in actions.items()}
        return self.note(record, outcomes) if outcomes else record

    def note(self, record: Record, outcomes: dict[int, tuple[BranchState, str | None]]) -> Record:
        def edit(record: Record) -> None:
            for number, (state, error) in outcomes.items():
                branch = record.branches[number]
                if not branch.is_settled:
                    branch.state, branch.error = state, error
            if any(record.branches[number].state == "pending" for number in outcomes):
                record.attempts += 1
                record.due = time.time() + pause_after(record.attempts)
            else:
                record.renew()

        return self.log.update(record, edit)

    def _knows(self, record: Record, branch: Branch) -> bool:
        return self.handlers[branch.kind].knows(record, branch)

    def _next_branches(self, record: Record) -> list[int]:
        branches = list(enumerate(record.branches))
        if not record.commits:
            branches.reverse()
        branches = [(number, branch) for number, branch in branches if not branch.is_settled]
        if branches and self.handlers[branches[0][1].kind].in_order:
            del branches[1:]
        return [n for n, it in branches if it.state == "pending" and self._knows(record, it)]


def _outcome(
    record: Record, number: int, action: Callable[[], object]
) -> tuple[BranchState, str | None]:
    what = f"{record.branches[number].name} in global transaction {record.id}"
    try:
        action()
    except Stuck as error:
        logger.error("%s needs attention: %s", what, error)
        return "stuck", describe(error)
    except Exception as error:
        level = logging.INFO if isinstance(error, NotYet) else logging.WARNING
        logger.log(level, "%s will be tried again: %s", what, describe(error))
        return "pending", describe(error)
    return "done", None


def leave_to_worker(record: Record, error: TrothError) -> None:
    logger.warning("a worker must finish global transaction %s: %s", record.id, describe(error))
