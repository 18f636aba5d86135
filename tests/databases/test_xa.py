"""XA, and the races between a slow owner and recovery."""

import contextlib
import time
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pymysql
import pytest
import sqlalchemy
from sqlalchemy import orm

import servers
import troth
from shop import PRICE, move, recover
from steps import before_each_step
from troth.coordinator import GlobalAborted, Recovered, UnfitResource
from waiting import later

ALL = ("postgres", "mariadb", "other")


def test_all_commit_together_and_decorated_functions_join(shop, co, account):
    with co.xa() as g:
        for name in ALL:
            move(g.connection(name), account)
        shop.db.transactional(lambda tx: move(tx, account))()
        assert shop.read(account, *ALL, "own") == [0] * 4
        assert co.status(g.id).state == "active"
    assert shop.read(account, *ALL, "own") == [PRICE] * 4
    assert co.status(g.id).state == "committed"
    with pytest.raises(troth.TransactionClosed):
        g.connection("postgres")


def test_branches_that_only_read_or_do_nothing_commit(shop, co, account):
    with co.xa() as g:
        for name in ALL:
            g.connection(name)
        g.connection("mariadb").cursor().execute("select * from accounts where id = 1")
    assert co.status(g.id).state == "committed"


def test_a_prepare_that_fails_rolls_back_those_before_it(shop, co, account):
    shop.servers["postgres"].query("create table once (n int unique deferrable initially deferred)")
    with pytest.raises(GlobalAborted, match="UniqueViolation") as raised, co.xa() as g:
        move(g.connection("mariadb"), account)
        move(g.connection("other"), account)
        g.connection("postgres").execute("insert into once values (1), (1)")
        move(g.tx, account)
    assert isinstance(raised.value.__cause__, psycopg.errors.UniqueViolation)
    assert shop.read(account, *ALL, "own") == [0] * 4
    assert co.status(g.id).state == "aborted"


def test_a_swallowed_error_does_not_commit_the_other_branches_alone(shop, co, account):
    with pytest.raises(GlobalAborted, match="statement in it has failed"), co.xa() as g:
        move(g.connection("mariadb"), account)
        move(g.connection("postgres"), account)
        with contextlib.suppress(psycopg.errors.DivisionByZero):
            g.connection("postgres").execute("select 1 / 0")
    assert shop.read(account, *ALL) == [0] * 3


@pytest.mark.parametrize("protocol", ["xa", "group"])
def test_a_swallowed_deadlock_does_not_commit_the_other_branches_alone(shop, co, account, protocol):
    server, others = shop.servers["mariadb"], [shop.open_account() for _ in range(9)]
    with server.connect() as rival, ThreadPoolExecutor(1) as thread:
        with pytest.raises(GlobalAborted), getattr(co, protocol)() as g:
            move(g.connection("postgres"), account)
            move(g.connection("mariadb"), account)
            # InnoDB rolls back the one that has written less.
            for other in others:
                move(rival, other)
            waiting = thread.submit(move, rival, account)
            with pytest.raises(pymysql.OperationalError, match="Deadlock"):
                move(g.connection("mariadb"), others[0])
        waiting.result()
    assert shop.read(account, "postgres", "mariadb") == [0, 0]


def test_a_branch_cannot_be_committed_by_itself(shop, co, account, sql):
    with pytest.raises((psycopg.ProgrammingError, pymysql.OperationalError)), co.xa() as g:
        move(g.connection(sql), account)
        g.connection(sql).commit()
    assert shop.read(account, sql) == [0]


def test_it_does_not_commit_after_its_timeout(shop, co, account):
    with pytest.raises(GlobalAborted, match=r"timeout of 0\.3 s"), co.xa(timeout=0.3) as g:
        move(g.connection("postgres"), account)
        move(g.connection("mariadb"), account)
        time.sleep(0.4)
    assert shop.read(account, *ALL) == [0] * 3


def run_with_recovery_before(step, co, resource, account, monkeypatch):
    """Returns whether it committed, and what recovery had made of it at that step."""
    seen = []

    def recover_once():
        with later(1_000):
            co.recover()
        seen.extend([*co.transactions(), *co.transactions(finished=True)])

    def interfere(number):
        if number == step:
            with ThreadPoolExecutor(1) as other:
                other.submit(recover_once).result()

    try:
        with co.xa() as g:
            move(g.connection(resource), account)
            before_each_step(interfere, monkeypatch.setattr)
    except GlobalAborted:
        return False, seen[0].state
    return True, seen[0].state


def test_a_branch_that_may_yet_prepare_is_not_taken_for_gone(
    shop, co, account, resource, monkeypatch
):
    outcome = run_with_recovery_before(2, co, resource, account, monkeypatch)
    # Only in Troth can another session bar the prepare.
    assert outcome == (False, "aborted" if resource == "other" else "aborting")
    assert shop.read(account, resource) == [0]
    assert list(co.transactions()) == []


def test_a_branch_that_its_session_still_has_is_not_taken_for_gone(
    shop, co, account, resource, monkeypatch, is_mysql
):
    outcome = run_with_recovery_before(4, co, resource, account, monkeypatch)
    # Only MariaDB keeps a prepared branch in its session.
    assert outcome == (
        True,
        "committing" if resource == "mariadb" and not is_mysql else "committed",
    )
    assert shop.read(account, resource) == [PRICE]
    assert list(co.transactions()) == []


def test_recovery_bars_a_late_commit(shop, co, account, resource, monkeypatch):
    def recover_first(tx, *args, **kwargs):
        monkeypatch.undo()
        with later(1_000):
            co.recover()
        return tx.get(*args, **kwargs)

    with pytest.raises(GlobalAborted, match="timeout"), co.xa() as g:
        move(g.connection(resource), account)
        move(g.tx, account)
        # The decision begins by locking the record.
        monkeypatch.setattr(troth.Transaction, "get", recover_first)
    assert shop.read(account, resource, "own") == [0, 0]


def crash_before_commit(shop, co, sql, account, monkeypatch):
    with co.xa() as g:
        move(g.connection(sql), account)
        before_each_step(lambda step: step == 4 and shop.servers[sql].crash(), monkeypatch.setattr)
    monkeypatch.undo()
    return g.id


def test_a_database_that_crashes_after_the_decision_commits_when_it_is_back(
    shop, co, account, sql, monkeypatch
):
    id = crash_before_commit(shop, co, sql, account, monkeypatch)
    try:
        with later(1_000):
            assert co.recover() == Recovered(unfinished=1, errors=1)
        status = co.status(id)
        assert (status.state, status.attempts) == ("committing", 2) and status.branches[0].error
    finally:
        shop.servers[sql].start()
    recover(co)
    assert shop.read(account, sql) == [PRICE]


def test_recovery_ends_its_own_stray_branches_and_no_others(
    shop, co, prefix, account, sql, monkeypatch
):
    id = crash_before_commit(shop, co, sql, account, monkeypatch)
    shop.servers[sql].start()
    assert co.resolve(id).state == "committed"
    with later(9 * 86_400):
        without_resources = troth.Coordinator(shop.db, prefix=prefix)
        assert without_resources.recover().expired == 0
    with shop.servers["postgres"].connect() as stranger:
        stranger.tpc_begin("troth:not ours")
        stranger.tpc_prepare()
        with shop.coordinator("~another/") as another:
            assert another.recover().stray_branches == 0
        assert len(shop.prepared()) == 2, shop.read(account, sql)
        assert co.recover().stray_branches == 1
        assert shop.prepared() == [("troth:not ours",)]
        stranger.tpc_rollback()
    assert shop.read(account, sql) == [PRICE]


def test_postgres_without_prepared_transactions_is_told_so(co):
    with servers.postgres(prepared=0) as server:
        co.resource("plain", server.connect)
        with pytest.raises(UnfitResource, match="max_prepared_transactions = 0"), co.xa() as g:
            g.connection("plain")
        with pytest.raises(GlobalAborted, match="plain voted against"):
            with co.group(poll=["mariadb", "plain"]):
                pytest.fail("no work may run")


def test_connections_may_give_rows_as_dictionaries_and_be_in_autocommit(shop, co, account):
    postgres, mariadb = shop.servers.values()
    co.resource("a", lambda: postgres.connect(autocommit=True, row_factory=psycopg.rows.dict_row))
    co.resource(
        "b", lambda: mariadb.connect(autocommit=True, cursorclass=pymysql.cursors.DictCursor)
    )
    for begin in [co.xa, co.group, co.at]:
        with contextlib.suppress(ZeroDivisionError), begin() as g:
            move(g.connection("a"), account)
            move(g.connection("b"), account)
            raise ZeroDivisionError
        with begin() as g:
            move(g.connection("a"), account)
            move(g.connection("b"), account)
    assert shop.read(account, "postgres", "mariadb") == [3 * PRICE] * 2


def test_connections_may_come_wrapped_from_a_pool(shop, co, account, sql):
    pool = sqlalchemy.QueuePool(shop.servers[sql].connect)
    co.resource("pooled", pool.connect)
    for begin in [co.xa, co.group, co.at]:
        with begin() as g:
            move(g.connection("pooled"), account)
    co.close()
    pool.dispose()
    assert shop.read(account, sql) == [3 * PRICE] and pool.checkedout() <= 0


class Account(orm.declarative_base()):
    __tablename__ = "accounts"
    id = sqlalchemy.Column(sqlalchemy.Integer, primary_key=True)
    moved = sqlalchemy.Column(sqlalchemy.Integer)


@pytest.mark.parametrize("protocol", ["xa", "group"])
def test_sessions_of_sqlalchemy(shop, co, account, protocol):
    drivers = {"postgres": "postgresql+psycopg://", "mariadb": "mysql+pymysql://"}
    with contextlib.ExitStack() as stack:
        for name, driver in drivers.items():
            engine = sqlalchemy.create_engine(driver, creator=shop.servers[name].connect)
            stack.callback(engine.dispose)
            co.resource(f"{name} engine", engine)

        def buy(g):
            for name in drivers:
                session = g.session(f"{name} engine")
                session.get(Account, account).moved += 1
                session.commit()
                session.get(Account, account).moved += 100
                session.flush()
                session.rollback()
                session.get(Account, account).moved += PRICE - 1

        with pytest.raises(ZeroDivisionError), getattr(co, protocol)() as g:
            buy(g)
            raise ZeroDivisionError
        assert shop.read(account, *drivers) == [0, 0]
        with getattr(co, protocol)() as g:
            buy(g)
        assert shop.read(account, *drivers) == [PRICE] * 2
        assert engine.pool.checkedout() == 0
