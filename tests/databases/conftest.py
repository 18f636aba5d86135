import itertools
from collections import Counter

import pytest

import troth

pytest.register_assert_rewrite("nodes", "purchases", "shop")

import servers  # noqa: E402
from nodes import Cluster  # noqa: E402
from shop import Shop  # noqa: E402
from tables import Table  # noqa: E402

PREFIXES = (f"~log{number}/" for number in itertools.count())


def pytest_addoption(parser):
    parser.addoption("--mysqld", help="MySQL's server program, to run in place of MariaDB")


@pytest.fixture(scope="session")
def everything(tmp_path_factory, pytestconfig):
    mysqld = pytestconfig.getoption("mysqld")
    with (
        servers.postgres() as postgres,
        servers.mysql(mysqld) if mysqld else servers.mariadb() as mariadb,
        Cluster(tmp_path_factory.mktemp("log"), nodes=3) as cluster,
        Cluster(tmp_path_factory.mktemp("other"), nodes=1) as other,
        troth.connect(cluster.url) as db,
        troth.connect(other.url) as other_db,
    ):
        yield Shop(postgres, mariadb, cluster, db, other_db)


@pytest.fixture
def shop(everything):
    """Nothing may be left prepared, locked or to be undone when a test ends."""
    yield everything
    assert everything.leftovers() == []


@pytest.fixture
def is_mysql(shop):
    return isinstance(shop.servers["mariadb"], servers.MySql)


@pytest.fixture
def prefix():
    return next(PREFIXES)


@pytest.fixture
def co(shop, prefix):
    with shop.coordinator(prefix) as co:
        yield co


@pytest.fixture
def account(shop):
    return shop.open_account()


@pytest.fixture(params=["postgres", "mariadb"])
def sql(request):
    """The name of a resource."""
    return request.param


@pytest.fixture
def table(shop, sql):
    return lambda *args, **kwargs: Table(shop.servers[sql], *args, **kwargs)


@pytest.fixture(params=["postgres", "mariadb", "other"])
def resource(request):
    return request.param


def pytest_terminal_summary(terminalreporter):
    reports = terminalreporter.getreports("passed")
    kills = sum((Counter(counts) for it in reports for _, counts in it.user_properties), Counter())
    terminalreporter.line("; ".join(f"{name}: {count}" for name, count in sorted(kills.items())))
