"""Joiners on real databases, with and without a prepare."""

import contextlib

import psycopg
import pytest

from shop import PRICE, move
from troth.coordinator import GlobalAborted, NeedsAttention, UnfitResource


@pytest.mark.parametrize("protocol", ["group", "xa"])
def test_a_joiner_prepares_if_it_asks_to_or_has_joined_xa(shop, co, account, sql, protocol):
    for prepare in [False, True]:
        with getattr(co, protocol)() as g:
            with co.join(g.id, prepare=prepare) as joiner:
                move(joiner.connection(sql), account)
            assert len(shop.prepared()) == (prepare or protocol == "xa")
        assert joiner.wait(30)
    assert shop.read(account, sql) == [2 * PRICE]


def test_a_joiner_in_three_phases_asks_the_log_when_its_time_is_up(shop, co, account, resource):
    with pytest.raises(GlobalAborted, match="timeout"), co.group(poll=[resource], timeout=4) as g:
        with co.join(g.id) as joiner:
            move(joiner.connection(resource), account)
        assert len(shop.prepared()) == 1
        assert joiner.wait(30) is False
        assert shop.prepared() == []
    assert shop.read(account, resource) == [0]


def test_a_transaction_that_ended_behind_the_joiner_is_not_ready(shop, co, account, sql):
    with pytest.raises(GlobalAborted, match="a joiner failed"), co.group() as g:
        move(g.tx, account)
        with pytest.raises(UnfitResource, match="ended early"), co.join(g.id) as joiner:
            move(joiner.connection(sql), account)
            joiner.connection(sql).rollback()
            move(joiner.connection(sql), account)
    assert shop.read(account, sql, "own") == [0, 0]


def test_deferred_constraints_are_checked_before_the_decision(shop, co, account):
    shop.servers["postgres"].query("create table late (n int unique deferrable initially deferred)")
    with pytest.raises(GlobalAborted), co.group() as g:
        with contextlib.suppress(psycopg.errors.UniqueViolation), co.join(g.id) as joiner:
            joiner.enlist(shop.servers["postgres"].connect()).execute(
                "insert into late values (1), (1)"
            )


def test_a_joiner_that_loses_its_connection_once_it_is_ready_needs_attention(shop, co, account):
    with pytest.raises(NeedsAttention), co.group() as g:
        with co.join(g.id) as joiner:
            move(connection := joiner.connection("postgres"), account)
        ending = "select pg_terminate_backend(%s, 10000)"
        assert shop.servers["postgres"].query(ending, [connection.info.backend_pid]) == [(True,)]
    status = co.status(g.id)
    assert status.needs_attention and "commit failed" in status.branches[-1].error
