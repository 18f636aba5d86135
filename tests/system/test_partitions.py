"""What nodes and clients do when the network is cut between real processes."""

import json
import operator
import time
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

import troth
from cluster import hosts
from network import CLIENT, both_ways, one_way
from waiting import until

# Long enough for several elections, and for the links to be hung up.
PARTITION_SECONDS = 4
ELECTION_SECONDS = 1
LEASE_SECONDS = 0.45

TIMEOUT = 2
LOCK_TIMEOUT = 1.5
# How long a client may take to notice a silent node, whatever its timeout.
SILENCE = 3.5
SLACK = 1.5
WRITERS = 16

ENDED = (troth.Unavailable, troth.TransactionLost)
IN_DOUBT = (*ENDED, troth.CommitUnknown)

SHAPES = {
    "both ways": lambda node, leader, third: both_ways([node], [leader, third]),
    "it cannot hear": lambda node, leader, third: one_way([leader, third], [node]),
    "it is not heard": lambda node, leader, third: one_way([node], [leader, third]),
    "the third sees both": lambda node, leader, third: both_ways([node], [leader]),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_node_that_returns_from_a_partition_unseats_no_leader(cluster, shape):
    cluster.nodes[0].command("put", "key", "before")
    leaders = cluster.settle()
    leader, follower = leaders[-1], cluster.others(*leaders)[0]
    [third] = cluster.others(leader, follower)
    elections = [node.elections_won() for node in cluster.nodes]
    assert sum(elections) >= len(leaders)

    # Nothing is written meanwhile, so the follower's log stays good enough to win a vote.
    cluster.network.cut(SHAPES[shape](follower.host, leader.host, third.host))
    time.sleep(PARTITION_SECONDS)
    assert cluster.network.dropped() > 0
    cluster.network.heal()
    until(lambda: all(node["live"] for node in follower.status()["nodes"]), "the follower is back")
    time.sleep(2 * ELECTION_SECONDS)

    assert cluster.settle() == leaders
    assert [node.elections_won() for node in cluster.nodes] == elections

    # It is truly back: there is no majority without it.
    third.kill()
    leader.command("put", "key", "after")


def failure_of(call):
    """The error that `call` must end in, and the seconds that it took."""
    began = time.monotonic()
    with pytest.raises(troth.TrothError) as raised:
        call()
    return raised.value, time.monotonic() - began


def committed(error):
    return isinstance(error, troth.CommitUnknown) and error.resolve(timeout=30)


def test_an_isolated_leader_fails_its_waiters_in_time(cluster):
    leader = cluster.settle()[-1]
    majority = cluster.others(leader)
    leader.command("put", "read", "old")
    # A client would turn to the majority if it could.
    cluster.network.cut(both_ways([CLIENT], hosts(majority)))

    with ThreadPoolExecutor(8) as threads, troth.connect(leader.address, timeout=TIMEOUT) as db:
        holder, writer, reader = db.transaction(), db.transaction(), db.transaction()
        holder.get("held", lock="update")
        writer.add("committed", 1)
        assert reader.get("read") == b"old"

        def wait_for_the_lock(lock_timeout):
            db.transaction(lock_timeout=lock_timeout).get("held", lock="update")

        def read_a_snapshot():
            db.snapshot().get("read")

        patient = threads.submit(failure_of, lambda: wait_for_the_lock(600))
        until(lambda: any(tx.waits_for for tx in db.transactions()), "the waiter is queued")
        cluster.network.cut(both_ways([CLIENT, leader.host], hosts(majority)))
        isolated_at = time.monotonic()
        time.sleep(LEASE_SECONDS)

        # A commit has one timeout for its answer, and another to look its outcome up.
        calls = {
            "lock": (lambda: wait_for_the_lock(LOCK_TIMEOUT), (*ENDED, troth.LockTimeout), TIMEOUT),
            "get": (lambda: db.get("read"), ENDED, TIMEOUT),
            "snapshot": (read_a_snapshot, ENDED, TIMEOUT),
            "reader's commit": (reader.commit, ENDED, TIMEOUT),
            "commit": (writer.commit, IN_DOUBT, 2 * TIMEOUT),
            "autocommit": (lambda: db.add("autocommitted", 1), IN_DOUBT, 2 * TIMEOUT),
        }
        failures = {name: threads.submit(failure_of, call) for name, (call, *_) in calls.items()}

        error, _ = patient.result(timeout=isolated_at + TIMEOUT + SLACK - time.monotonic())
        assert isinstance(error, ENDED)
        for name, (_, expected, limit) in calls.items():
            error, seconds = failures[name].result(timeout=30)
            print(f"{name}: {type(error).__name__} after {seconds:.1f} s")
            assert isinstance(error, expected), name
            assert seconds < limit + SLACK, name

        # The majority has moved on, free of the old leader's locks, and that one must not answer.
        majority[0].command("put", "read", "new")
        with pytest.raises(troth.Unavailable):
            db.get("read")

        cluster.network.heal()
        cluster.settle()
        for name in ["commit", "autocommit"]:
            assert not committed(failures[name].result()[0]), name
    with troth.connect(cluster.url) as db:
        assert db.get_many(["read", "committed", "autocommitted"]) == [b"new", None, None]


def isolate_under_load(cluster, cut):
    """Cuts off a leader with its busy writers. Returns how many commits were left unknown."""
    leader = cluster.settle()[-1]
    majority = hosts(cluster.others(leader))
    pinned = both_ways([CLIENT], majority)
    cluster.network.cut(pinned)
    counts = {f"count/{number}": 0 for number in range(WRITERS)}

    with ThreadPoolExecutor(WRITERS) as threads:
        with troth.connect(leader.address, timeout=TIMEOUT) as db:
            db.delete_range(prefix="count/")

            def write(key):
                while True:
                    db.add(key, 1)
                    counts[key] += 1

            writers = [threads.submit(write, key) for key in counts]
            until(lambda: all(counts.values()), "all are writing")
            cluster.network.cut(pinned | cut(majority, [leader.host]))
            assert not wait(writers, timeout=2 * TIMEOUT + SLACK).not_done
            cluster.network.heal()

            errors = [writer.exception() for writer in writers]
            assert all(isinstance(error, IN_DOUBT) for error in errors), errors
            outcomes = [committed(error) for error in errors]
            print(
                [(type(e).__name__, outcome) for e, outcome in zip(errors, outcomes, strict=True)]
            )

    with troth.connect(cluster.url) as db:
        stored = list(map(int, db.get_many(list(counts))))
    assert stored == list(map(operator.add, counts.values(), outcomes))
    return sum(isinstance(error, troth.CommitUnknown) for error in errors)


@pytest.mark.parametrize("cut", [both_ways, one_way])
def test_commits_caught_on_an_isolated_leader_resolve_to_what_happened(cluster, cut):
    # It takes luck to catch a commit between its timestamp and its majority.
    assert any(isolate_under_load(cluster, cut) for _ in range(30))


@pytest.mark.parametrize("lost", ["request", "reply"])
def test_a_commit_whose_client_is_cut_off_resolves_to_what_happened(cluster, lost):
    ends = [CLIENT], hosts(cluster.nodes)
    with troth.connect(cluster.url, timeout=TIMEOUT) as db:
        tx = db.transaction()
        tx.add("paid", 1)
        cluster.network.cut(one_way(*ends) if lost == "request" else one_way(*reversed(ends)))
        unknown, seconds = failure_of(tx.commit)
        assert isinstance(unknown, troth.CommitUnknown)
        assert seconds < SILENCE + TIMEOUT + SLACK
        with pytest.raises(troth.CommitUnknown):
            unknown.resolve(timeout=0.5)

        # Until the gateway has let the transaction go, a resent request could still commit it.
        listing = ["txn", "list", "--json"]
        until(lambda: not json.loads(cluster.nodes[0].command(*listing)), "its locks are free")
        cluster.network.heal()
        assert unknown.resolve(timeout=30) == (lost == "reply")
        assert db.get("paid") == (b"1" if lost == "reply" else None)
