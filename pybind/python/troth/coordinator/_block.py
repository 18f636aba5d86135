"""The `with` block that owns a global transaction, and alone can commit it."""

from __future__ import annotations

import time
from types import TracebackType
from typing import TYPE_CHECKING

from troth._errors import CommitUnknown, LimitExceeded, TransactionClosed, TrothError
from troth._transaction import Transaction
from troth._types import public_name
from troth.coordinator._arguments import check_seconds
from troth.coordinator._errors import GlobalAborted, describe
from troth.coordinator._machine import Machine, leave_to_worker, new_record
from troth.coordinator._origin import Origin
from troth.coordinator._record import Branch, Protocol, Record

if TYPE_CHECKING:
    from typing_extensions import Self


class Block:
    """It commits at its end, and aborts on an exception. It is for one thread."""

    id: str
    """Names the whole transaction."""
    tx: Transaction
    """Troth's own part, which commits with the decision. `@db.transactional` joins it."""

    def __init__(self, machine: Machine, protocol: Protocol, timeout: float) -> None:
        self._machine = machine
        self._origin = Origin()
        self._record = new_record(protocol, check_seconds("timeout", timeout))
        self._deadline: float | None = None
        self._has_ended = False
        self._doom: BaseException | None = None
        self.id = self._record.id
        self.tx = machine.log.db.transaction(idle_timeout=self._record.timeout)

    def _start(self) -> None:
        """Do what must come between logging the record and the block."""

    def _prepare(self) -> None:
        """Do what must come between the block and the decision."""

    def _conclude(self) -> None:
        """Act on the decision."""
        self._record = self._machine.finish(self._record)

    def _let_go(self, *, in_doubt: bool) -> None:
        """Give up the connections, whatever has happened."""

    def _check_open(self) -> None:
        self._origin.check()
        if self._deadline is None or self._has_ended:
            raise TransactionClosed("a global transaction can be used only in its `with` block")
        if time.monotonic() > self._deadline:
            raise GlobalAborted(f"it passed its timeout of {self._record.timeout:g} s")

    def _add(self, *branches: Branch) -> range:
        """Log `branches`, and return their numbers."""
        try:
            self._record, numbers = self._machine.add(self._record, *branches)
        except LimitExceeded:
            raise
        except BaseException as error:
            # They may be in the log all the same.
            self._doom = error
            raise
        return numbers

    def __enter__(self) -> Self:
        if self._deadline is not None:
            raise TransactionClosed("a global transaction can be entered only once")
        self._deadline = time.monotonic() + self._record.timeout
        self._origin.check()
        self._record.renew()
        self._machine.log.create(self._record)
        self.tx.__enter__()
        try:
            self._start()
        except BaseException as error:
            self._end(error)
            raise
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if not self._origin.is_here:
            self._let_go(in_doubt=False)
            if error is None:
                self._origin.check()
            return
        record, cause = self._end(error)
        if error is not None:
            return
        if cause is not None and not (record.is_decided and isinstance(cause, Exception)):
            raise cause
        if not record.commits:
            raise record.refusal() from cause
        record.check_not_stuck()

    def _end(self, error: BaseException | None) -> tuple[Record, BaseException | None]:
        """Decide, and act on that. Return the record, and what hindered the commit."""
        cause, may_have_committed = error or self._doom, False
        try:
            if cause is None:
                self._check_open()
                self._prepare()
                decided = self._machine.log.update_in(self.tx, self._record, _commit)
                if not decided.commits:
                    raise GlobalAborted(decided.reason)
                may_have_committed = True
                self.tx.commit()
                self._record = decided
        except BaseException as failure:
            cause = failure
            may_have_committed &= isinstance(cause, CommitUnknown) or not isinstance(
                cause, TrothError
            )
        self._has_ended = True
        try:
            self.tx.rollback()
            self.tx.__exit__(None, None, None)
            if cause is not None:
                # If the commit got through after all, this finds that out.
                self._record = self._machine.abort(self._record, describe(cause))
            self._conclude()
        except TrothError as failure:
            leave_to_worker(self._record, failure)
            if cause is not None and not may_have_committed:
                self._record = self._record.copy()
                self._record.abort(describe(cause))
        finally:
            # One that is in doubt passes to a thread, which may learn more before it has acted.
            last_seen = self._record
            self._let_go(in_doubt=may_have_committed and not last_seen.is_decided)
        return (self._record if last_seen.is_decided else last_seen), cause

    def __repr__(self) -> str:
        return f"<{public_name(self)} {self.id} {self._record.state}>"


def _commit(record: Record) -> None:
    record.commit()
    record.renew()
