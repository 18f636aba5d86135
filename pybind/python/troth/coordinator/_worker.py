"""`troth worker`: finishes abandoned work, beside any number of others."""

from __future__ import annotations

import threading
import time
from collections import Counter
from concurrent.futures import Future, ThreadPoolExecutor

from troth._errors import TrothError
from troth.coordinator._errors import UnknownFormat, describe
from troth.coordinator._machine import logger
from troth.coordinator._record import Record
from troth.coordinator._recovery import Recovery, outcome_of

# Enough to keep the threads busy from one pass to the next.
_QUEUED = 10_000
_TIDY_INTERVAL = 10.0


class Worker:
    """A participant that hangs takes up one thread, and holds up nothing else."""

    def __init__(self, recovery: Recovery, *, threads: int, interval: float) -> None:
        self.stopping = threading.Event()
        self.totals: Counter[tuple[str, str]] = Counter()
        """By protocol and outcome; or, without a protocol, by what tidying has done."""
        self.unfinished: Counter[str] = Counter()
        self.oldest_began: float | None = None
        self.last_pass = 0.0
        self._recovery = recovery
        self._threads = threads
        self._interval = interval
        self._lock = threading.Lock()
        self._jobs: dict[str, Future[None]] = {}

    def run(self) -> None:
        """Work until `stopping` is set, and then finish what has been begun."""
        tidier = threading.Thread(target=self._keep_tidy, name="troth-tidier", daemon=True)
        tidier.start()
        pool = ThreadPoolExecutor(self._threads, "troth-worker")
        try:
            while not self.stopping.is_set():
                try:
                    self._hand_out(pool)
                except TrothError as error:
                    self._fail("cannot read the log", error)
                self.stopping.wait(self._interval)
        finally:
            self.stopping.set()
            pool.shutdown(cancel_futures=True)

    def _hand_out(self, pool: ThreadPoolExecutor) -> None:
        self._jobs = {id: job for id, job in self._jobs.items() if not job.done()}
        unfinished: Counter[str] = Counter()
        oldest = None
        for record in self._recovery.machine.log.records():
            if isinstance(record, UnknownFormat):
                self._fail("cannot read a record", record)
                continue
            unfinished["needs_attention" if record.needs_attention else record.state] += 1
            oldest = min(record.began, oldest or record.began)
            has_room = record.id not in self._jobs and len(self._jobs) < _QUEUED
            if has_room and self._recovery.is_due(record):
                self._jobs[record.id] = pool.submit(self._take_over, record)
        self.unfinished, self.oldest_began, self.last_pass = unfinished, oldest, time.time()

    def _take_over(self, record: Record) -> None:
        try:
            taken = self._recovery.machine.take_over(record)
        except Exception as error:
            self._fail(f"cannot take over {record.id}", error)
            return
        if taken is not None:
            logger.info("%s %s is now %s", taken.protocol, taken.id, taken.state)
            self._count(taken.protocol, outcome_of(taken))

    def _keep_tidy(self) -> None:
        while not self.stopping.is_set():
            try:
                for what, count in self._recovery.tidy().items():
                    self._count("", what, count)
            except TrothError as error:
                self._fail("cannot clear away finished transactions", error)
            self.stopping.wait(max(_TIDY_INTERVAL, self._interval))

    def _fail(self, what: str, error: Exception) -> None:
        logger.warning("%s: %s", what, describe(error))
        self._count("", "errors")

    def _count(self, protocol: str, what: str, count: int = 1) -> None:
        with self._lock:
            self.totals[protocol, what] += count
