"""A decision whose answer is lost, with the log out of reach for a while or not."""

import contextlib
import threading

import pytest

import purchases
import troth
from shop import PRICE, move, recover
from troth.coordinator import GlobalAborted
from waiting import until


class PlainGroup(purchases.Purchase):
    def run(self, co):
        with co.group() as g:
            for name in self.legs[:-1]:
                move(g.connection(name), self.account)
            move(g.tx, self.account)


@pytest.mark.parametrize("kind", [purchases.Xa, PlainGroup, purchases.Tcc, purchases.At])
@pytest.mark.parametrize("is_applied", [True, False])
@pytest.mark.parametrize("is_cut_off", [True, False])
def test_all_follow_what_the_log_holds(shop, account, monkeypatch, kind, is_applied, is_cut_off):
    commit, start = troth.Transaction.commit, threading.Thread.start

    def run_ahead(thread):
        """What is found out in the background must not change what the block raises."""
        start(thread)
        thread.join()

    def fail_once(batch):
        monkeypatch.undo()
        monkeypatch.setattr(threading.Thread, "start", run_ahead)
        raise troth.Unavailable("cut off")

    def lose_answer(tx):
        monkeypatch.undo()
        if is_applied:
            commit(tx)
        if is_cut_off:
            monkeypatch.setattr(troth.Batch, "commit", fail_once)
        raise troth.CommitUnknown("no answer")

    purchase = kind(shop, account, is_declined=False)
    error = troth.CommitUnknown if is_cut_off else None if is_applied else GlobalAborted
    with purchase.coordinator() as co:
        monkeypatch.setattr(troth.Transaction, "commit", lose_answer)
        with pytest.raises(error) if error else contextlib.nullcontext():
            purchase.run(co)
        if kind is PlainGroup and is_applied:
            # Only the owner can commit these, so it must find out by itself.
            until(lambda: not list(co.transactions()))
        recover(co)
        assert list(co.transactions()) == []
        until(lambda: not any(it.name.startswith("troth-") for it in threading.enumerate()))
    assert set(shop.read(account, *purchase.legs)) == {PRICE if is_applied else 0}
