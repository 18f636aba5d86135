import os
import random

import pytest

pytest.register_assert_rewrite("bank", "cluster", "faults")

from cluster import Cluster  # noqa: E402
from namespaces import leave_the_machine  # noqa: E402


def pytest_addoption(parser):
    add = parser.getgroup("the random fault run").addoption
    add("--fault-seconds", type=int, default=20, help="how long the faults go on")
    add("--fault-seed", type=int, default=random.randrange(10**6), help="picks the faults")
    add("--fault-nodes", type=int, default=3, choices=[3, 5], help="the size of the cluster")


def pytest_sessionstart():
    if os.geteuid() != 0:
        raise pytest.UsageError("these tests make namespaces and mounts, so they must run as root")


def pytest_collection_modifyitems(config, items):
    seconds = float(config.getini("timeout")) + config.getoption("fault_seconds")
    for item in items:
        if item.path.name == "test_fault_run.py":
            item.add_marker(pytest.mark.timeout(seconds))


def pytest_terminal_summary(terminalreporter):
    for report in terminalreporter.getreports("passed"):
        for title, counts in report.user_properties:
            figures = "; ".join(f"{name}: {count}" for name, count in sorted(counts.items()))
            terminalreporter.line(f"{title:<10}{figures}")


@pytest.fixture(scope="session", autouse=True)
def apart_from_the_machine():
    # The client's threads stay in the namespace where they start, so this comes before any test.
    leave_the_machine()
    for name in ["TROTH_URL", "TROTH_TOKEN", "TROTH_CA"]:
        os.environ.pop(name, None)


@pytest.fixture
def cluster(tmp_path):
    """Three nodes and one shard, so that no node leads two more than another and hands one over."""
    with Cluster(tmp_path) as cluster:
        yield cluster
