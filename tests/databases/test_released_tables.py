"""What a release left in the databases is finished, and what a later one wrote is left alone."""

import contextlib
import functools
import json
import os

import psycopg
import pytest

import troth
from purchases import FORK
from releases import RELEASES, after, load_keys, take_sample
from shop import PRICE, move, recover
from troth.coordinator import Barrier, Recovered, UnknownFormat
from troth.coordinator._drivers.mysql import MySqlLink
from troth.coordinator._drivers.postgres import PostgresLink

FILE = "coordinator-tables.json"
LINKS = {"postgres": PostgresLink, "mariadb": MySqlLink}
ACCOUNTS = "create table accounts (id int primary key, moved int, name varchar(9))"
XA, AT, TCC = 1, 2, 3
PREPARE = {
    "postgres": ["begin", "{change}", "prepare transaction '{xid}'"],
    "mariadb": ["xa start '{xid}'", "{change}", "xa end '{xid}'", "xa prepare '{xid}'"],
}


class Site:
    """A database of its own on each server, and an empty log."""

    def __init__(self, shop, db):
        self.db = db
        self.connect = {
            name: functools.partial(
                server.connect, **{"dbname" if name == "postgres" else "database": "site"}
            )
            for name, server in shop.servers.items()
        }

    def run(self, name, *statements, values=None):
        with self.connect[name](autocommit=True) as connection, connection.cursor() as cursor:
            for statement in statements:
                cursor.execute(statement, values)
            return list(cursor.fetchall()) if cursor.description else []

    def coordinator(self):
        def confirm(call):
            move(call.connection, TCC)

        co = troth.Coordinator(self.db)
        for name, connect in self.connect.items():
            co.resource(name, connect)
            co.participant(name, try_=lambda _: 1, confirm=confirm, cancel=id, resource=name)
        return co

    def accounts(self):
        return [self.run(name, "select * from accounts order by id") for name in LINKS]


@pytest.fixture
def new_site(shop):
    @contextlib.contextmanager
    def new_site():
        db = shop.stores["other"]
        db.delete_range(prefix="~")
        shop.servers["postgres"].query("create database site")
        # An image holds a text's bytes, and servers differ in their default character set.
        shop.servers["mariadb"].query("create database site character set utf8mb4")
        yield Site(shop, db)
        shop.servers["postgres"].query("drop database site with (force)")
        shop.servers["mariadb"].query("drop database site")

    return new_site


def die_in_xa(co):
    psycopg.Connection.tpc_commit = lambda _: os._exit(0)
    with co.xa() as g:
        for name in LINKS:
            move(g.connection(name), XA)


def die_in_at(co):
    with co.at() as g:
        for name in LINKS:
            g.connection(name).execute("update accounts set moved = 5, name = null where id = 2")
            g.connection(name).execute("insert into accounts values (4, 0, 'new')")
        os._exit(0)


def die_in_tcc(co):
    with co.tcc() as g:
        for name in LINKS:
            g.try_(name)
        psycopg.Connection.rollback = lambda _: os._exit(0)


def leave_work(site):
    for name in LINKS:
        site.run(name, ACCOUNTS, "insert into accounts values (1, 0, ''), (2, 0, 'é'), (3, 0, '')")
    for die in [die_in_at, die_in_tcc, die_in_xa]:
        process = FORK.Process(target=lambda die=die: die(site.coordinator()))
        process.start()
        process.join()
        assert process.exitcode == 0


def dump(site, name):
    def plain(value):
        return value.decode() if isinstance(value, bytes) else value

    link = LINKS[name](site.connect[name]())
    with contextlib.closing(link.connection):
        xids = link.prepared()
        link.rollback()
    columns = {
        "accounts": "id, moved, name",
        "troth_barrier": "branch, format, stage, result",
        "troth_undo": "branch, number, images",
    }
    rows = {
        f"{table} ({names})": [
            [*map(plain, row)] for row in site.run(name, f"select {names} from {table}")
        ]
        for table, names in columns.items()
    }
    schema = [ACCOUNTS, *(sql for each in link.definitions.values() for sql in each)]
    return {"schema": schema, "rows": rows, "xids": xids}


def load(sample, site):
    load_keys(sample, site.db)
    for name in LINKS:
        site.run(name, *sample[name]["schema"])
        for table, rows in sample[name]["rows"].items():
            for row in rows:
                marks = ", ".join(["%s"] * len(row))
                site.run(name, f"insert into {table} values ({marks})", values=row)
        [xid], change = sample[name]["xids"], f"update accounts set moved = {PRICE} where id = {XA}"
        site.run(name, *(sql.format(xid=xid, change=change) for sql in PREPARE[name]))


def assert_is_finished(sample, site):
    load(sample, site)
    with site.coordinator() as co, after(sample, 0):
        # The row locks that it took must still be the ones that these rows need.
        for name in LINKS:
            with pytest.raises(troth.LockTimeout), co.at(lock_timeout=0) as g:
                move(g.connection(name), AT)
        recover(co)
        assert list(co.transactions()) == []
        assert site.accounts() == [[(XA, PRICE, ""), (AT, 0, "é"), (TCC, PRICE, "")]] * 2
    assert [site.run(name, "select * from troth_undo") for name in LINKS] == [[], []]
    assert list(site.db.scan(prefix="~troth/lock/")) == []


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_the_tables_and_branches_of_each_release_are_finished(release, new_site):
    with new_site() as site:
        assert_is_finished(json.loads((release / FILE).read_text()), site)


def test_a_sample_of_this_version_passes_the_same_checks(new_site):
    with new_site() as site:
        leave_work(site)
        sample = take_sample(FILE, site.db, **{name: dump(site, name) for name in LINKS})
        with site.coordinator() as co:
            recover(co)
    with new_site() as site:
        assert_is_finished(sample, site)


def test_a_later_barrier_is_refused(shop, sql, account):
    with contextlib.closing(Barrier(shop.servers[sql].connect)) as barrier:
        barrier.try_(key := f"later {account}", lambda _: None)
        shop.servers[sql].query("update troth_barrier set format = 2 where branch = %s", [key])
        with pytest.raises(UnknownFormat, match=f"barrier {key} is in format 2"):
            barrier.cancel(key, pytest.fail)


def test_later_images_are_left_for_a_later_worker(shop, co, sql, account):
    relabel = "update troth_undo set images = replace(images, %s, %s)"
    labels = ['"format":1', '"format":2']
    with pytest.raises(ZeroDivisionError), co.at() as g:
        move(g.connection(sql), account)
        shop.servers[sql].query(relabel, labels)
        raise ZeroDivisionError
    assert "is in format 2" in co.status(g.id).branches[0].error
    assert shop.read(account, sql) == [PRICE]
    shop.servers[sql].query(relabel, labels[::-1])
    recover(co)
    assert shop.read(account, sql) == [0]


def test_a_later_xid_is_not_taken_for_a_stray(shop, co, prefix):
    shop.db.put(f"{prefix}identity", "0" * 12)
    with shop.servers["postgres"].connect() as connection:
        connection.tpc_begin(f"troth:2:{'0' * 12}:{'0' * 32}:{'0' * 8}")
        connection.tpc_prepare()
        assert co.recover() == Recovered() and len(shop.prepared()) == 1
        connection.tpc_rollback()
