"""The error classes, and what calls raise when the cluster loses its majority."""

import contextlib
import pickle
import time

import pytest

import troth.aio
from conditions import a_moment_has_passed
from nodes import Cluster

SLACK = 2
MODULES = [troth, troth.aio, troth.coordinator]
EXPORTS = [getattr(module, name) for module in MODULES for name in module.__all__]
ERRORS = {each for each in EXPORTS if isinstance(each, type) and issubclass(each, Exception)}


def test_every_error_is_a_troth_error_and_survives_pickling():
    for kind in ERRORS:
        copy = pickle.loads(pickle.dumps(kind("what happened")))
        assert isinstance(copy, troth.TrothError)
        assert (type(copy), str(copy)) == (kind, "what happened")


def test_only_three_errors_are_retryable():
    retryable = {kind for kind in ERRORS if issubclass(kind, troth.RetryableError)}
    assert retryable - {troth.RetryableError} == {
        troth.Conflict,
        troth.Deadlock,
        troth.TransactionLost,
    }


def test_a_pickled_error_keeps_its_key(troth_db):
    troth_db.put(b"\xffkey", "")
    with pytest.raises(troth.KeyExists) as raised:
        troth_db.insert(b"\xffkey", "")
    copy = pickle.loads(pickle.dumps(raised.value))
    assert (copy.key, str(copy)) == (b"\xffkey", str(raised.value))


async def test_without_a_majority_calls_end_and_stale_reads_go_on(api, tmp_path):
    with Cluster(tmp_path, nodes=3) as cluster:
        async with await api.troth.connect(cluster.url, timeout=60) as patient:
            await patient.put_many({"a": "1", "x": "1"})
        db = await api.troth.connect(cluster.addresses[0], timeout=1)

        async def is_served_by_a_replica():
            # A node that cannot yet serve the past reads the present, which would show the count.
            count = await db.add("n", 1)
            a, x, n = await db.get_many(["a", "x", "n"], stale=60)
            return a == x == b"1" and int(n or 0) < count

        async def has_reached_every_node():
            return all([await is_served_by_a_replica() for _ in range(30)])

        await api.until(has_reached_every_node)
        cluster.kill(1)
        cluster.kill(2)
        started = time.monotonic()
        with pytest.raises((troth.Unavailable, troth.CommitUnknown)):
            await db.put("h", "1")
        with pytest.raises(troth.Unavailable):
            await db.get("a")
        assert time.monotonic() - started < 1 + 1 + SLACK

        async with db.snapshot(stale=60) as snapshot:
            assert await snapshot.get_many(["a", "x"]) == [b"1", b"1"]
        with pytest.raises(troth.Unavailable):
            await db.get("a", stale=0.1)
        await db.close()


@pytest.mark.parametrize("node", ["resumes", "dies"])
async def test_an_unknown_commit_is_not_rerun_and_resolves_later(api, tmp_path, node):
    with Cluster(tmp_path, nodes=1) as cluster, contextlib.ExitStack() as pause:
        patient = await api.troth.connect(cluster.url, timeout=60)
        await patient.put("a", "0")
        db = await api.troth.connect(cluster.url, token="hunter2", timeout=1)
        calls = []

        async def add_as_the_node_stops(tx):
            total = await tx.add("a", 1)
            pause.enter_context(cluster.paused())
            calls.append(total)

        async def has_stopped():
            return bool(calls)

        job = api.spawn(db.run, add_as_the_node_stops)
        if node == "dies":
            await api.until(has_stopped)
            await api.until(a_moment_has_passed(api, 0.3))
            cluster.kill(0)
        with pytest.raises(api.troth.CommitUnknown) as raised:
            await job.result()
        with pytest.raises(api.troth.CommitUnknown):
            await raised.value.resolve(timeout=0.1)
        pause.close()
        if node == "dies":
            cluster.start(0)

        committed = await raised.value.resolve(timeout=60)
        assert calls == [1]
        assert not (committed and node == "dies")
        assert await patient.get("a") == (b"1" if committed else b"0")

        pickled = pickle.dumps(raised.value)
        assert b"hunter2" not in pickled
        await db.close()
        assert await pickle.loads(pickled).resolve(timeout=60) is committed
        assert await pickle.loads(pickled).resolve(db=patient) is committed
        await patient.close()
