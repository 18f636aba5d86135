"""How a member of a group, its owner or a joiner, learns the outcome and follows it."""

from __future__ import annotations

import time
from collections.abc import Callable

from troth._errors import TransactionClosed, TrothError
from troth.coordinator._enlisted import Enlisted
from troth.coordinator._errors import NotYet, Stuck, describe
from troth.coordinator._machine import Handler, leave_to_worker, logger, pause_after
from troth.coordinator._record import Record

_PAUSES_GROW_UNTIL = 4


class PartHandler(Handler):
    """Only its own process can commit a plain local transaction. Others can only miss it."""

    def settle(self, record: Record, number: int) -> None:
        if time.time() < (record.decided or 0) + record.timeout:
            raise NotYet("its process has not reported the commit")
        raise Stuck("its process did not report the commit, so its part may be lost")


class Member(Enlisted):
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
