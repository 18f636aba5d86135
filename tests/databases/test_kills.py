"""Every protocol, with one party killed before each step in turn.

The runs of a test go side by side, each in a process of its own, with its own log and account.
"""

import contextlib
import itertools
import logging
import os
import signal

import pytest

import purchases
import troth
from purchases import FORK, Declined
from shop import PRICE, recover
from steps import before_each_step
from waiting import later, until

KILLED = -signal.SIGKILL
AFTER_THE_LAST = 1_000
each_protocol = pytest.mark.parametrize("kind", purchases.ALL)


def die_at(step):
    return lambda number: number >= step and os.kill(os.getpid(), signal.SIGKILL)


def start(purchase, act, party="application"):
    """The process exits as the one that `act` watches does."""

    @contextlib.contextmanager
    def watched(who):
        if who == party:
            before_each_step(act)
        with contextlib.suppress(Declined, EOFError, troth.TrothError):
            yield
        if who == party:
            act(AFTER_THE_LAST)

    def application():
        logging.disable()
        joiner = purchase.has_joiner and purchase.start_joiner(lambda: watched("joiner"))
        with watched("application"):
            purchase.run(purchase.coordinator())
        if joiner:
            joiner.join()
        os._exit(-joiner.exitcode if party == "joiner" else 0)

    process = FORK.Process(target=application)
    process.start()
    return process


def exit_codes(processes):
    # `join` would also wait for a joiner that has outlived its application.
    until(lambda: all(process.exitcode is not None for process in processes))
    return [process.exitcode for process in processes]


def every_step(shop, kind, party="application"):
    """A purchase for each step of one that goes through, and of one that is declined."""

    def count(number):
        if number < AFTER_THE_LAST:
            steps.value = number

    runs, steps = [], FORK.Value("i")
    for is_declined in [False, True]:
        purchase = kind(shop, shop.open_account(), is_declined)
        assert exit_codes([start(purchase, count, party)]) == [0]
        assert outcome(purchase) == ("undone" if is_declined else "done")
        for step in [*range(1, steps.value + 1), AFTER_THE_LAST]:
            runs.append((kind(shop, shop.open_account(), is_declined), step))
    return runs


def outcome(purchase):
    """Recovers, and checks the books."""
    shop, account = purchase.shop, purchase.account
    with purchase.coordinator() as co:
        recover(co)
        with later(50_000):
            purchase.follow_up(co)
        is_flagged = any(status.needs_attention for status in co.transactions())
        committed = [status.state == "committed" for status in co.transactions(finished=True)]

    def moved():
        legs = [
            ("own", "shipped") if leg == "consumer" else (leg, "moved") for leg in purchase.legs
        ]
        return {amount for leg, column in legs for amount in shop.read(account, leg, column=column)}

    if is_flagged:
        assert purchase.may_lose_a_part and not purchase.is_declined
        assert shop.read(account, "own") == [PRICE] and moved() <= {0, PRICE}
        return "lost" if 0 in moved() else "flagged"
    [amount] = moved()
    assert amount in ([0] if purchase.is_declined else [0, PRICE])
    assert committed in ([], [amount == PRICE])
    assert shop.read(account, "postgres", "mariadb", "other", column="held") == [0, 0, 0]
    return "done" if amount else "undone"


def kill_workers(runs):
    """Each run's first worker dies before its first step, the next before its second, and so on."""

    def worker(purchase, step):
        logging.disable()
        before_each_step(die_at(step))
        with later(100 * step):
            purchase.coordinator().recover()

    killed = step = 0
    while runs:
        step += 1
        workers = [FORK.Process(target=worker, args=[purchase, step]) for purchase in runs]
        for process in workers:
            process.start()
        codes = exit_codes(workers)
        assert set(codes) <= {0, KILLED}
        runs = [purchase for purchase, code in zip(runs, codes, strict=True) if code == KILLED]
        killed += len(runs)
    return killed


@each_protocol
def test_the_application_and_then_its_workers(shop, kind, record_property):
    runs = every_step(shop, kind)
    assert set(exit_codes([start(purchase, die_at(step)) for purchase, step in runs])) == {KILLED}
    workers = kill_workers([purchase for purchase, _ in runs])
    assert workers > 0 or kind is purchases.Message
    outcomes = {outcome(purchase) for purchase, _ in runs}
    assert outcomes >= {"done", "undone"} and ("lost" in outcomes) == kind.may_lose_a_part
    record_property("killed", {"applications": len(runs), "workers": workers})


@pytest.mark.parametrize("kind", [kind for kind in purchases.ALL if kind.has_joiner])
def test_a_joiner(shop, kind, record_property):
    runs = every_step(shop, kind, "joiner")
    processes = [start(purchase, die_at(step), "joiner") for purchase, step in runs]
    assert set(exit_codes(processes)) == {signal.SIGKILL}
    outcomes = {outcome(purchase) for purchase, _ in runs}
    assert outcomes >= {"done", "undone"} and ("lost" in outcomes) == kind.may_lose_a_part
    record_property("killed", {"joiners": len(runs)})


@each_protocol
def test_the_leader_of_the_log(shop, kind, record_property, is_mysql):
    runs = every_step(shop, kind)
    arrived, has_died = FORK.Semaphore(0), FORK.Event()

    def wait_at(step):
        return lambda n: (
            n >= step and not has_died.is_set() and (arrived.release(), has_died.wait())
        )

    processes = [start(purchase, wait_at(step)) for purchase, step in runs]
    waiting = sum(itertools.takewhile(bool, (arrived.acquire(timeout=30) for _ in runs)))
    leader = shop.settled_leaders()[-1]
    shop.cluster.kill(leader)
    has_died.set()
    codes = exit_codes(processes)
    shop.cluster.start(leader)
    shop.settled_leaders()
    # When MySQL splits a page, the lock on a row covers a gap too, and can hold up another run.
    assert waiting >= (len(runs) // 2 if is_mysql else len(runs))
    assert set(codes) == {0}
    assert {outcome(purchase) for purchase, _ in runs} == {"done", "undone"}
    record_property("killed", {"steps without their leader": waiting})
