"""Finding abandoned work, and clearing away what is finished."""

from __future__ import annotations

import itertools
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from troth.coordinator._errors import UnknownFormat, describe
from troth.coordinator._machine import Machine, logger
from troth.coordinator._record import Kind, Record
from troth.coordinator._resource import Resources
from troth.coordinator._xa import settle_strays

_EXPIRED_AT_ONCE = 500
_EXPIRED_IN_A_PASS = 100_000


@dataclass(frozen=True, slots=True)
class Recovered:
    """What one pass of `recover` did, and what it left."""

    committed: int = 0
    aborted: int = 0
    unfinished: int = 0
    """Those that are running, will be tried again, or name what this process lacks."""
    needing_attention: int = 0
    expired: int = 0
    stray_branches: int = 0
    """Prepared branches that it ended although no unfinished transaction named them."""
    errors: int = 0
    """Resources that it could not look through or clean up, and records of a later version."""


def outcome_of(record: Record) -> str:
    """Return the field of `Recovered` that counts `record`."""
    if record.is_finished:
        return record.state
    return "needing_attention" if record.needs_attention else "unfinished"


class Recovery:
    def __init__(self, machine: Machine, resources: Resources) -> None:
        self.machine = machine
        self._resources = resources

    def run_once(self) -> Recovered:
        counts: Counter[str] = Counter()
        for record in self.machine.log.records():
            if isinstance(record, UnknownFormat):
                logger.warning("%s", record)
                counts["errors"] += 1
                continue
            taken = self.machine.take_over(record) if self.is_due(record) else None
            counts[outcome_of(taken or record)] += 1
        return Recovered(**(counts + self.tidy()))

    def is_due(self, record: Record) -> bool:
        return record.due <= time.time() and self.machine.has_work(record)

    def tidy(self) -> Counter[str]:
        self.machine.log.check_format()
        counts: Counter[str] = Counter()
        for resource in list(self._resources.values()):
            try:
                counts["stray_branches"] += settle_strays(self.machine.log, resource)
            except Exception as error:
                logger.warning("cannot look through %s: %s", resource.name, describe(error))
                counts["errors"] += 1
        due = itertools.islice(self.machine.log.expired(), _EXPIRED_IN_A_PASS)
        reachable = set(self._resources)
        while batch := list(itertools.islice(due, _EXPIRED_AT_ONCE)):
            going = dict(self._ready_to_go(batch, reachable))
            if going and self.machine.log.drop(going):
                counts["expired"] += len(going)
        counts["errors"] += len(self._resources.keys() - reachable)
        return counts

    def _ready_to_go(
        self, expiries: list[tuple[bytes, float, str]], reachable: set[str]
    ) -> Iterator[tuple[bytes, str]]:
        """Yield those that have left nothing behind, or have waited long enough for a worker."""
        log = self.machine.log
        records = log.finished([id for _, _, id in expiries])
        for (key, expired, id), record in zip(expiries, records, strict=True):
            if isinstance(record, UnknownFormat):
                continue
            left = [] if record is None else list(self._clean_up(record, reachable))
            # Without its record, a prepared branch would be rolled back.
            may_wait = time.time() < expired + log.keep_finished or "xa" in left
            if not (left and may_wait):
                yield key, id

    def _clean_up(self, record: Record, reachable: set[str]) -> Iterator[Kind]:
        """Yield the kind of each branch that may have left something in its database."""
        for number, branch in enumerate(record.branches):
            may_be_prepared = branch.kind == "xa" and branch.state == "waived" and record.commits
            if (name := branch.name if may_be_prepared else branch.resource) is None:
                continue
            try:
                if name in reachable:
                    self.machine.handlers[branch.kind].forget(record, number)
                    continue
            except Exception as error:
                logger.warning("cannot clean up in %s: %s", name, describe(error))
                reachable.remove(name)
            yield branch.kind
