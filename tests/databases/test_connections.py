"""Connections that are set up oddly, break, reach a limit, or are inherited through a fork."""

import contextlib
from pathlib import Path

import pytest

import troth
from nodes import run_script
from shop import PRICE, move
from troth.coordinator import Barrier, GlobalAborted, Recovered, UnfitResource
from waiting import until

AS_BYTES = {"postgres": {"client_encoding": "sql_ascii"}, "mariadb": {"use_unicode": False}}
PACKET_BYTES = 1 << 20
SESSIONS = {
    "postgres": [
        "select pg_backend_pid()",
        "select pg_terminate_backend(%s)",
        "select 1 from pg_stat_activity where pid = %s",
    ],
    "mariadb": [
        "select connection_id()",
        "kill %s",
        "select 1 from information_schema.processlist where id = %s",
    ],
}


def test_a_setting_made_by_the_function_that_connects_lasts(shop, co):
    def connect():
        connection = shop.servers["postgres"].connect()
        connection.execute("set search_path = tenant, public")
        return connection

    co.resource("tenant", connect)
    for begin in [co.xa, co.at, co.group]:
        with begin() as g:
            path = g.connection("tenant").execute("select current_setting('search_path')")
            assert path.fetchall() == [("tenant, public",)]


def test_a_connection_that_gives_text_as_bytes_serves_only_for_xa(shop, co, sql, account):
    def connect():
        return shop.servers[sql].connect(**AS_BYTES[sql])

    with (
        contextlib.closing(Barrier(connect)) as barrier,
        pytest.raises(UnfitResource, match="bytes"),
    ):
        barrier.try_(f"bytes {account}", lambda connection: move(connection, account))
    co.resource("bytes", connect)
    with pytest.raises(UnfitResource, match="bytes"), co.at() as g:
        g.connection("bytes")
    with co.xa() as g:
        with co.join(g.id) as joiner:
            move(joiner.connection("bytes"), account)
        assert co.recover() == Recovered(unfinished=1)
    assert joiner.wait(30) and shop.read(account, sql) == [PRICE]


def test_the_binary_xid_of_another_program_does_not_stop_recovery(shop, co, account):
    xid = "x'ff00fe', x'80', 7"
    with shop.servers["mariadb"].connect() as stranger, stranger.cursor() as cursor:
        cursor.execute(f"xa start {xid}")
        move(stranger, account)
        cursor.execute(f"xa end {xid}")
        cursor.execute(f"xa prepare {xid}")
        recovered = co.recover()
        cursor.execute(f"xa rollback {xid}")
    assert recovered == Recovered()


def test_an_account_that_may_not_list_prepared_branches_is_told_so(shop, co, is_mysql, caplog):
    if not is_mysql:
        pytest.skip("MariaDB lets any account list them")
    server = shop.servers["mariadb"]
    server.query("create user lister@localhost")
    server.query("grant select on test.* to lister@localhost")
    co.resource("lister", lambda: server.connect(user="lister"))
    assert co.recover() == Recovered(errors=1) and "XA_RECOVER_ADMIN" in caplog.text
    server.query("grant xa_recover_admin on *.* to lister@localhost")
    assert co.recover() == Recovered()


class Pool:
    """What psycopg asks of the pool that a connection goes back to when it is closed."""

    close_returns = True

    def __init__(self, server):
        self.server, self.returned = server, []

    def getconn(self):
        connection = self.server.connect()
        connection._pool = self
        return connection

    def putconn(self, connection):
        connection._pool = None
        self.returned.append(connection)


def test_a_pool_does_not_get_back_a_connection_that_can_never_commit_again(shop, co):
    pool = Pool(shop.servers["postgres"])
    co.resource("pooled", pool.getconn)
    with pytest.raises(GlobalAborted, match="temporary"), co.xa() as g:
        (spoiled := g.connection("pooled")).execute("create temporary table unpreparable (n int)")
    assert pool.returned == [spoiled] and spoiled.closed
    co.close()


@pytest.fixture
def small_packets(shop):
    server = shop.servers["mariadb"]
    [(before,)] = server.query("select @@max_allowed_packet")
    server.query("set global max_allowed_packet = %s", [PACKET_BYTES])
    yield server
    server.query("set global max_allowed_packet = %s", [before])


@pytest.mark.parametrize("share", [0.3, 0.7])
def test_at_refuses_images_that_do_not_fit_in_a_packet(small_packets, co, account, share):
    query, table, size = small_packets.query, f"files{account}", int(share * PACKET_BYTES)
    query(f"create table {table} (id int primary key, n int, data longblob)")
    query(f"insert into {table} values (1, 1, repeat('a', %s)), (2, 2, '?')", [size])
    with pytest.raises(ZeroDivisionError), co.at() as g:
        with pytest.raises(troth.LimitExceeded, match="max_allowed_packet"):
            g.connection("mariadb").execute(f"update {table} set n = 0")
        g.connection("mariadb").execute(f"delete from {table} where id = 2")
        raise ZeroDivisionError
    assert query(f"select n, length(data) from {table} order by id") == [(1, size), (2, 1)]


@pytest.mark.parametrize("protocol", ["xa", "group", "at"])
def test_a_connection_that_broke_while_idle_is_replaced(shop, co, sql, account, protocol):
    def buy():
        with getattr(co, protocol)() as g:
            move(g.connection(sql), account)
            (cursor := g.connection(sql).cursor()).execute(own_id)
            return cursor.fetchone()

    (own_id, end, look), query = SESSIONS[sql], shop.servers[sql].query
    session = buy()
    assert buy() == session
    query(end, session)
    until(lambda: not query(look, session), pause=0.01)
    assert buy() != session
    assert shop.read(account, sql) == [3 * PRICE]


@pytest.mark.parametrize("source", ["function", "engine"])
@pytest.mark.parametrize("protocol", ["xa", "group", "join", "at", "half_message"])
def test_a_child_neither_uses_nor_ends_what_it_inherits(
    shop, prefix, sql, account, protocol, source
):
    script = Path(__file__).with_name("forking.py").read_text()
    run_script(script, shop.cluster.url, prefix, shop.servers[sql].url, account, protocol, source)
    assert shop.read(account, sql) == [2]
