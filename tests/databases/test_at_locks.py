"""AT beside other writers and readers of the same rows."""

import contextlib
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import troth
from shop import PRICE, move, recover
from tables import Undo
from troth.coordinator import GlobalAborted
from waiting import later


@pytest.mark.parametrize("outside", [7, 0])
def test_a_row_changed_from_outside_is_never_overwritten(shop, co, sql, account, outside):
    set_moved = "update accounts set moved = %s where id = %s"
    with pytest.raises(Undo), co.at() as g:
        move(g.connection(sql), account)
        shop.servers[sql].query(set_moved, [outside, account])
        raise Undo
    recover(co)
    status = co.status(g.id)
    assert status.needs_attention and "changed from outside" in status.branches[0].error
    assert shop.read(account, sql) == [outside]
    with pytest.raises(troth.LockTimeout, match=g.id), co.at(lock_timeout=0) as other:
        move(other.connection(sql), account)

    shop.servers[sql].query(set_moved, [PRICE, account])
    co.retry(g.id)
    assert co.recover().aborted == 1
    assert shop.read(account, sql) == [0]


def test_an_undo_does_not_cascade_to_rows_from_outside_and_resolving_frees_the_rest(
    shop, co, sql, table
):
    parent = table("id int primary key, n int")
    child = table(
        f"id int primary key, up int, foreign key (up) references {parent} (id) on delete cascade"
    )
    with pytest.raises(Undo), co.at() as g:
        g.connection(sql).execute(f"insert into {parent} values (1, 1)")
        shop.servers[sql].query(f"insert into {child} values (1, 1)")
        raise Undo
    assert "refer to it" in co.status(g.id).branches[0].error
    assert co.resolve(g.id).state == "aborted"
    with co.at(lock_timeout=0) as g:
        g.connection(sql).execute(f"update {parent} set n = 2")
    with later(2 * 86_400):
        assert co.recover().expired == 2
    assert (parent.rows(), child.rows()) == ([(1, 2)], [(1, 1)])


@pytest.mark.parametrize("commits", [True, False])
def test_a_locking_read_waits_for_the_outcome_and_a_plain_one_does_not(co, sql, account, commits):
    def read(suffix):
        with co.at() as g:
            return (
                g.connection(sql)
                .execute(f"select moved from accounts where id = %s {suffix}", [account])
                .fetchall()
            )

    with ThreadPoolExecutor(1) as other:
        with contextlib.suppress(Undo), co.at() as g:
            move(g.connection(sql), account)
            assert read("") == [(PRICE,)]
            locking = other.submit(read, "for update")
            time.sleep(0.3)
            assert not locking.done()
            if not commits:
                raise Undo
        assert locking.result() == [(PRICE if commits else 0,)]


def test_a_wait_for_a_lock_ends_at_its_timeout(co, sql, account):
    with co.at() as first, co.at(lock_timeout=0.5) as second:
        first.connection(sql).execute("select 1 from accounts where id = %s for update", [account])
        began = time.monotonic()
        with pytest.raises(troth.LockTimeout, match=r"0\.5 s"):
            move(second.connection(sql), account)
        assert 0.5 <= time.monotonic() - began < 5
        with pytest.raises(troth.LockTimeout, match="within 0 s"):
            at_once = "select 1 from accounts where id = %s for update nowait"
            second.connection(sql).execute(at_once, [account])


def test_no_statement_gets_in_after_recovery_has_undone_the_branch(shop, co, sql, account):
    with pytest.raises(GlobalAborted, match="timeout"), co.at() as g:
        move(connection := g.connection(sql), account)
        recover(co)
        move(connection, account)
    assert shop.read(account, sql) == [0]


def test_many_that_commit_and_abort_on_one_row_lose_no_update(shop, co, sql, account):
    def buy(number):
        with contextlib.suppress(Undo), co.at(lock_timeout=60) as g:
            move(g.connection(sql), account, 1)
            if number % 2:
                raise Undo

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(buy, range(24)))
    assert shop.read(account, sql) == [12]
