import asyncio
import inspect
import signal
from pathlib import Path

import pytest
import uvloop

import troth

pytest.register_assert_rewrite("flavours", "nodes")

from conditions import nothing_is_locked  # noqa: E402
from flavours import Async, Sync  # noqa: E402
from nodes import ROOT, SPLIT_AT, Cluster  # noqa: E402
from waiting import until  # noqa: E402

FLAVOURS = {"sync": Sync(), "asyncio": Async(asyncio.run), "uvloop": Async(uvloop.run)}


def pytest_sessionstart():
    # A shell starts a background job with SIGINT ignored, and Python and its children keep that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if Path(troth.__file__).is_relative_to(ROOT / "pybind"):
        raise pytest.UsageError("these tests are for the installed wheel, not the source tree")


def pytest_pyfunc_call(pyfuncitem):
    if not inspect.iscoroutinefunction(pyfuncitem.obj):
        return None
    names = inspect.signature(pyfuncitem.obj).parameters
    arguments = {name: pyfuncitem.funcargs[name] for name in names}
    pyfuncitem.funcargs["api"].run_test(pyfuncitem, arguments)
    return True


@pytest.fixture(autouse=True)
def no_settings_from_outside(monkeypatch):
    for name in ["TROTH_URL", "TROTH_TOKEN", "TROTH_CA"]:
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(params=FLAVOURS)
def api(request):
    return FLAVOURS[request.param]


@pytest.fixture(params=["asyncio", "uvloop"])
def run_loop(request):
    """For what only the async API has."""
    return FLAVOURS[request.param].run


@pytest.fixture(scope="session")
def shared_cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster"), nodes=3) as cluster:
        with troth.connect(cluster.url) as db:
            yield cluster, db


@pytest.fixture
def url(shared_cluster):
    """An empty cluster of three nodes and three shards."""
    cluster, db = shared_cluster
    db.delete_range(prefix=b"")
    # A commit across shards is acknowledged before it has let go of its locks.
    until(nothing_is_locked(db), "nothing is locked", pause=0.002)
    return cluster.url


@pytest.fixture(scope="session")
def lone_node(tmp_path_factory):
    """A cluster of one, which a test may pause without causing an election."""
    with Cluster(tmp_path_factory.mktemp("lone"), nodes=1) as cluster:
        yield cluster


@pytest.fixture(params=["embedded", "cluster"])
def db(request, api, tmp_path):
    """An empty database of three shards."""
    if request.param == "embedded":
        db = api.call(api.troth.open, tmp_path / "db", split_at=SPLIT_AT)
    else:
        db = api.call(api.troth.connect, request.getfixturevalue("url"))
    yield db
    api.call(db.close)
