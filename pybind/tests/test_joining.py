"""Groups of plain local transactions, on SQLite."""

import contextlib
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import troth
from nodes import Cluster, run_script
from troth.coordinator import GlobalAborted, InProgress, NeedsAttention, UnfitResource


class Ledger:
    def __init__(self, path):
        self.path = path

    def connect(self):
        return sqlite3.connect(self.path, check_same_thread=False)

    def write(self, connection):
        connection.execute("create table entries (n)")

    def is_written(self):
        with contextlib.closing(self.connect()) as connection:
            return bool(connection.execute("select * from sqlite_master").fetchall())


@pytest.fixture
def co(troth_db):
    return troth.Coordinator(troth_db)


@pytest.fixture
def ours(tmp_path):
    return Ledger(tmp_path / "ours")


@pytest.fixture
def theirs(tmp_path):
    return Ledger(tmp_path / "theirs")


def test_all_commit_by_the_end_of_the_owners_block(co, ours, theirs):
    co.resource("theirs", theirs.connect)
    with co.group() as g:
        ours.write(g.enlist(ours.connect()))
        with co.join(g.id) as joiner:
            theirs.write(joiner.connection("theirs"))
        assert not theirs.is_written()
        with pytest.raises(InProgress):
            joiner.wait(0.05)
    assert ours.is_written() and theirs.is_written() and joiner.wait(30)
    assert co.status(g.id).state == "committed"


def test_an_owner_that_fails_rolls_back_its_joiners(co, theirs):
    with pytest.raises(ZeroDivisionError), co.group() as g:
        with co.join(g.id) as joiner:
            theirs.write(joiner.enlist(theirs.connect()))
        raise ZeroDivisionError
    assert joiner.wait(30) is False and not theirs.is_written()
    with pytest.raises(GlobalAborted, match="ZeroDivisionError"), co.join(g.id):
        pytest.fail("it is too late to join")


def test_a_joiner_that_fails_aborts_the_group(co, ours):
    with pytest.raises(GlobalAborted, match="a joiner failed: OSError: no"), co.group() as g:
        ours.write(g.enlist(ours.connect()))
        with pytest.raises(OSError), co.join(g.id):
            raise OSError("no")
    assert not ours.is_written()


def test_a_joiner_that_has_not_finished_aborts_the_group(co, ours, theirs):
    with pytest.raises(GlobalAborted, match="had not finished"), contextlib.ExitStack() as slow:
        with pytest.raises(GlobalAborted, match="had not finished"), co.group() as g:
            ours.write(g.enlist(ours.connect()))
            theirs.write(slow.enter_context(co.join(g.id)).enlist(theirs.connect()))
    assert not ours.is_written() and not theirs.is_written()


def test_a_poll_comes_before_any_work_and_any_join(co):
    def join_early(id):
        with pytest.raises(GlobalAborted, match="polling"), co.join(id):
            pass
        return True

    def unwilling(id):
        return False

    with co.group(poll=[join_early]) as g, co.join(g.id):
        pass
    assert (co.status(g.id).protocol, co.status(g.id).state) == ("3pc", "committed")
    for voter, cause in [(unwilling, "unwilling voted against"), (int, "int did not vote")]:
        with pytest.raises(GlobalAborted, match=cause), co.group(poll=[join_early, voter]):
            pytest.fail("no work may run")
    assert list(co.transactions()) == []


def test_what_cannot_take_part_is_told_why(co, ours):
    co.resource("ours", ours.connect)
    with pytest.raises(UnfitResource, match="XA needs"), co.xa() as g:
        g.connection("ours")
    with pytest.raises(troth.InvalidArgument, match=r"co\.resource"), co.xa() as g:
        g.connection("unknown")
    with pytest.raises(UnfitResource, match="check_same_thread"), co.group() as g:
        with co.join(g.id) as joiner, contextlib.closing(sqlite3.connect(ours.path)) as bound:
            joiner.enlist(bound)
    with pytest.raises(GlobalAborted, match="no group"), co.join("' or 1 = 1"):
        pass


def test_a_service_that_exits_waits_for_the_outcome_first(url, theirs):
    service = """
        import sqlite3, sys, troth
        co = troth.Coordinator(db := troth.connect(sys.argv[1]))
        with co.join(sys.argv[2]) as joiner:
            connection = sqlite3.connect(sys.argv[3], check_same_thread=False)
            joiner.enlist(connection).execute("create table t (n)")
        db.put("ready", "")
    """
    with troth.connect(url) as db, ThreadPoolExecutor(1) as other:
        with troth.Coordinator(db).group() as g:
            watch = db.watch(prefix="ready")
            running = other.submit(run_script, service, url, g.id, theirs.path)
            assert watch.poll(60)
            time.sleep(0.3)
        running.result()
    assert theirs.is_written()


def test_nobody_decides_alone_while_the_log_is_out_of_reach(tmp_path, ours, theirs):
    with Cluster(tmp_path, nodes=1) as cluster, troth.connect(cluster.url, timeout=2) as db:
        co = troth.Coordinator(db)
        with contextlib.ExitStack() as outage:
            with pytest.raises(GlobalAborted), co.group(timeout=5) as g:
                ours.write(g.enlist(ours.connect()))
                with co.join(g.id) as joiner:
                    theirs.write(joiner.enlist(theirs.connect()))
                outage.enter_context(cluster.paused())
            with pytest.raises(InProgress):
                joiner.wait(0.5)
        assert joiner.wait(30) is False
    assert not ours.is_written() and not theirs.is_written()


def test_a_part_that_is_rolled_back_while_it_waits_is_not_taken_for_committed(co, theirs):
    with pytest.raises(NeedsAttention, match="ended early"), co.group() as g:
        with co.join(g.id) as joiner:
            theirs.write(connection := joiner.enlist(theirs.connect()))
        connection.rollback()
    with pytest.raises(NeedsAttention):
        joiner.wait(30)
    assert co.status(g.id).needs_attention


def test_a_commit_waits_for_a_reader_that_bars_it(co, ours):
    def let_the_reader_go_at_the_second(statement):
        commits.extend([statement] * (statement == "commit"))
        if len(commits) == 2:
            reader.rollback()

    commits, writer = [], sqlite3.connect(ours.path, timeout=0, check_same_thread=False)
    writer.set_trace_callback(let_the_reader_go_at_the_second)
    with contextlib.closing(ours.connect()) as reader, co.group() as g:
        reader.execute("begin").execute("select * from sqlite_master").fetchall()
        ours.write(g.enlist(writer))
    assert len(commits) == 2 and ours.is_written()


def test_a_joiner_learns_the_outcome_where_no_more_ranges_can_be_watched(co, theirs, monkeypatch):
    def refuse(*args, **kwargs):
        raise troth.LimitExceeded("too many")

    monkeypatch.setattr(troth.Database, "watch", refuse)
    with co.group() as g, co.join(g.id) as joiner:
        theirs.write(joiner.enlist(theirs.connect()))
    assert joiner.wait(30) and theirs.is_written()
