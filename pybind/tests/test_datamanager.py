"""Troth in the two-phase commit of the `transaction` package."""

import pytest
import transaction
from transaction.interfaces import IDataManager

import troth
from troth.datamanager import _DataManager, join


class Veto(Exception):
    pass


class LastVoter:
    """Another resource, which votes after Troth by calling `vote`."""

    def __init__(self, vote):
        self.tpc_vote = lambda _: vote()

    def sortKey(self):
        return "~last"

    def abort(self, _):
        pass

    tpc_begin = commit = tpc_finish = tpc_abort = abort


@pytest.fixture
def manager():
    return transaction.TransactionManager()


def test_it_has_the_whole_interface(troth_db, manager):
    resource = _DataManager(troth_db, manager)
    assert [name for name in IDataManager.names() if not hasattr(resource, name)] == []


def test_troth_is_prepared_while_others_vote_and_commits_after(troth_db, manager):
    seen = []
    with manager as current:
        join(troth_db, manager).put("a", "1")
        assert join(troth_db, manager).get("a") == b"1"
        current.join(LastVoter(lambda: seen.append((len(troth_db.prepared()), troth_db.get("a")))))
    assert seen == [(1, None)]
    assert (troth_db.prepared(), troth_db.get("a")) == ([], b"1")


def test_a_veto_after_the_prepare_rolls_back(troth_db, manager):
    def veto():
        raise Veto

    with pytest.raises(Veto), manager as current:
        join(troth_db, manager).put("a", "1")
        current.join(LastVoter(veto))
    assert (troth_db.prepared(), troth_db.add("a", 0)) == ([], 0)


def test_an_abort_before_the_vote_rolls_back(troth_db):
    with pytest.raises(Veto), transaction.manager:
        join(troth_db).put("a", "1")
        raise Veto
    assert troth_db.add("a", 0) == 0


def test_a_conflict_in_one_database_aborts_both_and_is_retried(troth_db, manager, tmp_path):
    attempts = []
    with troth.open(tmp_path) as second:

        def work():
            join(troth_db, manager).add("a", 1)
            attempts.append(join(second, manager, optimistic=True).add("b", 1))
            if len(attempts) == 1:
                second.put("b", "10")

        manager.run(work)
        assert attempts == [1, 11]
        assert (troth_db.get("a"), second.get("b")) == (b"1", b"11")


def test_savepoints_can_be_rolled_back_to_again_and_from_before_the_join(troth_db, manager):
    with manager as current:
        before_join = current.savepoint()
        join(troth_db, manager).put("early", "")
        before_join.rollback()
        tx = join(troth_db, manager)
        tx.put("kept", "")
        savepoint = current.savepoint()
        for key in ["first", "second"]:
            tx.put(key, "")
            savepoint.rollback()
    assert list(troth_db.scan()) == [(b"kept", b"")]


@pytest.mark.parametrize("read_only", [False, True])
def test_a_transaction_that_did_nothing_commits(troth_db, manager, read_only):
    with manager:
        tx = join(troth_db, manager, read_only=read_only)
    assert "open" not in repr(tx)
    assert troth_db.prepared() == []
