"""Random faults under a checked workload, and proof that its checks can fail."""

import contextlib
import operator
import random
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import troth
from bank import ACCOUNTS, SPLIT_AT, Bank
from cluster import TROTH, Cluster
from faults import Faults
from waiting import until

ROUNDS_BETWEEN_RECOVERIES = 12
MOST_SPLITS = 30


def recover(bank):
    before = bank.progress()
    until(lambda: all(map(operator.gt, bank.progress(), before)), "every client works again")


def try_to_split(cluster, key):
    """A fault may get in the way, and then the shard may or may not be split."""
    split = [TROTH, "shard", "split", key, "--url", cluster.url]
    return subprocess.run(split, capture_output=True, timeout=90).returncode == 0


def test_no_acknowledged_commit_is_lost_doubled_or_reordered(tmp_path, request, record_property):
    option = request.config.option
    seconds, seed, nodes = option.fault_seconds, option.fault_seed, option.fault_nodes
    print(f"--fault-seed {seed}")
    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(Cluster(tmp_path, nodes, SPLIT_AT))
        splitter = stack.enter_context(ThreadPoolExecutor(1))
        bank = Bank(lambda **its: stack.enter_context(troth.connect(cluster.url, **its)), seed)
        faults, choose, splits = Faults(cluster, seed), random.Random(seed).choice, {}

        with bank.working():
            recover(bank)
            began = time.monotonic()
            for count, together in enumerate(faults.rounds(), 1):
                share_done = (time.monotonic() - began) / seconds
                if share_done >= 1:
                    break
                key = choose([choose(ACCOUNTS), choose(bank.tellers).receipt_key()])
                is_due = len(splits) <= share_done * MOST_SPLITS
                if is_due and key not in [*splits, *SPLIT_AT]:
                    splits[key] = splitter.submit(try_to_split, cluster, key)
                faults.strike(together)
                bank.check_workers()
                if count % ROUNDS_BETWEEN_RECOVERIES == 0:
                    recover(bank)
            recover(bank)

        split_at = {key for key, split in splits.items() if split.result()}
        assert split_at or not splits, "no split succeeded"
        cluster.settle()
        assert split_at <= {shard["start"] for shard in cluster.nodes[0].status()["shards"]}
        bank.check_books()
        until(lambda: not bank.db.transactions(), "no lock is left")
        cluster.nodes[0].command("verify")

    record_property("run", {"seconds": seconds, "seed": seed, "nodes": nodes})
    record_property("faults", {**faults.tally, "split": len(split_at)})
    record_property("workload", dict(bank.tally()))


@pytest.fixture
def bank(troth_db):
    """A bank whose books are sound, after a transfer by each teller."""
    bank = Bank(lambda **_: troth_db, seed=0)
    for teller in bank.tellers:
        teller.step()
    bank.auditors[0].read_a_snapshot()
    bank.check_books()
    return bank


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (lambda db: db.delete("receipt/a/0000001"), "were lost"),
        (lambda db: db.put("receipt/a/0000002", "unacknowledged"), "failed transfers were applied"),
        (lambda db: db.batch().add(ACCOUNTS[0], -5).add(ACCOUNTS[1], 5).commit(), "applied twice"),
    ],
)
def test_the_books_show_damage(bank, damage, complaint):
    damage(bank.db)
    with pytest.raises(AssertionError, match=complaint):
        bank.check_books()


@pytest.mark.parametrize(
    ("key", "change", "complaint"),
    [(ACCOUNTS[0], 1, "wrong total"), ("count/a", -1, "missed a"), ("count/a", 2, "never made")],
)
def test_an_auditor_sees_damage(bank, key, change, complaint):
    bank.db.add(key, change)
    with pytest.raises(AssertionError, match=complaint):
        bank.auditors[0].read_a_snapshot()
