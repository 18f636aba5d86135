import pickle
import uuid
from datetime import datetime, timedelta, timezone

import pytest

import troth
from nodes import Cluster


@pytest.fixture
def xid():
    return f"order-{uuid.uuid4()}"


async def test_a_prepared_transaction_keeps_its_locks_until_it_commits(db, xid):
    async with db.transaction() as tx:
        await tx.put_many({"a": "1", "x": "1"})
        await tx.prepare(xid)
    await tx.rollback()
    [listed] = await db.prepared()
    assert listed.xid == xid
    assert abs(listed.prepared_at - datetime.now(timezone.utc)) < timedelta(minutes=1)
    assert [(each.state, each.xid) for each in await db.transactions()] == [("prepared", xid)]
    assert await db.get("a") is None
    with pytest.raises(troth.LockTimeout):
        await db.transaction(lock_timeout=0).put("x", "2")

    for _ in range(2):
        await db.commit_prepared(xid)
    with pytest.raises(troth.XidConflict, match=xid):
        await db.rollback_prepared(xid)
    assert await db.get_many(["a", "x"]) == [b"1", b"1"]
    assert await db.prepared() == []


async def test_a_prepared_transaction_can_be_rolled_back(db, xid):
    tx = db.transaction(optimistic=True)
    await tx.put("a", "1")
    await tx.prepare(xid)
    for _ in range(2):
        await db.rollback_prepared(xid)
    with pytest.raises(troth.XidConflict, match=xid):
        await db.commit_prepared(xid)
    assert await db.add("a", 5) == 5


async def test_an_xid_that_is_unknown_taken_or_malformed_is_a_clear_error(db, xid):
    for decide in [db.commit_prepared, db.rollback_prepared]:
        with pytest.raises(troth.UnknownXid, match=xid):
            await decide(xid)
    first, second = db.transaction(), db.transaction()
    await first.put("a", "1")
    await second.put("x", "2")
    with pytest.raises(ValueError, match="empty"):
        await first.prepare("")
    with pytest.raises(TypeError):
        await first.prepare(b"bytes")
    await first.prepare(xid)
    with pytest.raises(troth.XidConflict, match=xid):
        await second.prepare(xid)
    await db.commit_prepared(xid)
    assert await db.get_many(["a", "x"]) == [b"1", None]


async def test_another_client_decides_after_a_restart(api, tmp_path, xid):
    async with await api.troth.open(tmp_path) as db, db.transaction() as tx:
        await tx.put("a", "1")
        await tx.prepare(xid)
    async with await api.troth.open(tmp_path) as db:
        await db.commit_prepared(xid)
        assert await db.get("a") == b"1"


async def test_a_prepare_whose_answer_is_lost_resolves_for_good(api, tmp_path, xid):
    with Cluster(tmp_path, nodes=1) as cluster:
        patient = await api.troth.connect(cluster.url, timeout=60)
        await patient.put("a", "0")
        db = await api.troth.connect(cluster.url, timeout=1)
        tx = db.transaction()
        await tx.add("a", 1)
        with cluster.paused(), pytest.raises(api.troth.CommitUnknown) as raised:
            await tx.prepare(xid)

        is_prepared = await raised.value.resolve(timeout=60)
        assert [each.xid for each in await patient.prepared()] == [xid] * is_prepared
        if is_prepared:
            await patient.commit_prepared(xid)
        assert await patient.add("a", 0) == is_prepared
        assert await pickle.loads(pickle.dumps(raised.value)).resolve(db=patient) is is_prepared
        await db.close()
        await patient.close()
