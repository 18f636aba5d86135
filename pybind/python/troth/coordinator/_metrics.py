"""A worker's metrics, for Prometheus."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from troth.coordinator._record import Protocol
from troth.coordinator._worker import Worker

_OUTCOMES = ["committed", "aborted", "unfinished", "needing_attention"]
_STATES = ["polling", "active", "committing", "aborting", "needs_attention"]
_TOTALS = {
    "expired": "Finished records that this worker has dropped.",
    "stray_branches": "Prepared branches that no unfinished transaction named.",
    "errors": "Failures to read the log, or to look through a resource.",
}


class _WorkerCollector(Collector):
    def __init__(self, worker: Worker) -> None:
        self._worker = worker

    def collect(self) -> Iterator[Metric]:
        worker = self._worker
        recoveries = CounterMetricFamily(
            "troth_worker_recoveries",
            "Transactions that this worker took over, by how it left them.",
            labels=["protocol", "outcome"],
        )
        for protocol in get_args(Protocol):
            for outcome in _OUTCOMES:
                recoveries.add_metric([protocol, outcome], worker.totals[protocol, outcome])
        yield recoveries
        for name, meaning in _TOTALS.items():
            yield CounterMetricFamily(f"troth_worker_{name}", meaning, worker.totals["", name])

        unfinished = GaugeMetricFamily(
            "troth_global_transactions", "Unfinished transactions in the log.", labels=["state"]
        )
        for state in _STATES:
            unfinished.add_metric([state], worker.unfinished[state])
        yield unfinished
        yield GaugeMetricFamily(
            "troth_global_oldest_transaction_age_seconds",
            "The age of the oldest of those, or zero.",
            0 if worker.oldest_began is None else time.time() - worker.oldest_began,
        )
        yield GaugeMetricFamily(
            "troth_worker_last_pass_timestamp_seconds",
            "When this worker last read the whole log.",
            worker.last_pass,
        )


def serve(worker: Worker, host: str, port: int) -> None:
    registry = CollectorRegistry()
    registry.register(_WorkerCollector(worker))
    start_http_server(port, host, registry)
