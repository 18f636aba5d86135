"""Every operation, on a database and in each kind of transaction."""

import pytest

import troth

KEY_LIMIT, VALUE_LIMIT = 16 << 10, 8 << 20


async def targets(db):
    """Yields each thing that has the operations, empty."""
    yield db
    for options in [{}, {"optimistic": True}, {"isolation": "read_committed"}]:
        await db.delete_range(prefix=b"")
        async with db.transaction(**options) as tx:
            yield tx


async def test_put_get_and_delete(db):
    async for kv in targets(db):
        assert await kv.get("a") is None
        assert await kv.put("a", "1") is None
        assert await kv.get(b"a") == b"1"
        assert await kv.delete("a") is None
        assert await kv.delete("a") is None
        assert await kv.get("a") is None


async def test_an_empty_value_is_not_a_missing_one(db):
    async for kv in targets(db):
        await kv.put("", "")
        assert await kv.get_many(["", "a"]) == [b"", None]
        assert not await kv.compare_and_set("", None, "new")
        assert not await kv.compare_and_set("a", "", "new")


async def test_get_many_keeps_the_order_and_the_repeats(db):
    async for kv in targets(db):
        await kv.put_many({"a": "1", "h": "2"})
        await kv.put_many((key, "3") for key in "x")
        assert await kv.get_many(iter("xqaha")) == [b"3", None, b"1", b"2", b"1"]
        assert await kv.get_many([]) == []
        assert await kv.put_many({}) is None


async def test_insert_refuses_a_present_key(db):
    async for kv in targets(db):
        await kv.insert("name", "first")
        with pytest.raises(troth.KeyExists, match="name") as raised:
            await kv.insert("name", "second")
        assert raised.value.key == b"name"
        assert await kv.get("name") == b"first"


async def test_add_works_on_decimal_text(db):
    async for kv in targets(db):
        assert await kv.add("n", 5) == 5
        assert await kv.add("n", -12) == -7
        assert await kv.get("n") == b"-7"
        await kv.put("text", "1.5")
        with pytest.raises(troth.NotAnInteger, match="text"):
            await kv.add("text", 1)


async def test_add_stays_within_64_bits(db):
    async for kv in targets(db):
        assert await kv.add("n", 2**63 - 1) == 2**63 - 1
        for delta in [1, 2**63, -(2**70)]:
            with pytest.raises(troth.LimitExceeded, match="64-bit"):
                await kv.add("n", delta)
        assert await kv.add("n", -(2**63)) == -1


async def test_compare_and_set_takes_none_for_absent(db):
    async for kv in targets(db):
        assert await kv.compare_and_set("a", None, "1") is True
        assert await kv.compare_and_set("a", None, "2") is False
        assert await kv.compare_and_set("a", "0", "2") is False
        assert await kv.compare_and_set("a", "1", "2") is True
        assert await kv.compare_and_set("a", "2", None) is True
        assert await kv.get("a") is None


async def test_delete_range_takes_bounds_or_a_prefix(db):
    async for kv in targets(db):
        await kv.put_many(dict.fromkeys(["a", "b", "h", "q1", "q2", "r", "x", "z"], ""))
        await kv.delete_range("b", "q1")
        await kv.delete_range(prefix="q")
        await kv.delete_range("z")
        await kv.delete_range("x", "a")
        with pytest.raises(ValueError, match="prefix"):
            await kv.delete_range()
        assert [key async for key, _ in kv.scan()] == [b"a", b"r", b"x"]


async def test_any_buffer_is_accepted_and_results_are_bytes(db):
    async for kv in targets(db):
        value = bytearray(range(256))
        await kv.put(memoryview(b"k-e-y")[::2], value)
        value.clear()
        await kv.put("clé", memoryview(b"\x00\xff"))
        found = await kv.get_many([bytearray(b"key"), "clé".encode()])
        assert found == [bytes(range(256)), b"\x00\xff"]
        assert {type(value) for value in found} == {bytes}


async def test_any_other_type_is_a_type_error(db):
    async for kv in targets(db):
        for wrong in [1, None, 1.5, ("a",), [1, 2], object()]:
            with pytest.raises(TypeError, match=type(wrong).__name__):
                await kv.get(wrong)
            with pytest.raises(TypeError, match=type(wrong).__name__):
                await kv.put("a", wrong)
        for wrong in ["1", 1.0, True, None]:
            with pytest.raises(TypeError):
                await kv.add("a", wrong)
        with pytest.raises(TypeError, match="list of keys"):
            await kv.get_many("abc")
        assert await kv.get("a") is None


async def test_an_oversized_key_or_value_is_refused_and_nothing_is_lost(db):
    async for kv in targets(db):
        await kv.put("a", "kept")
        with pytest.raises(troth.LimitExceeded, match="16 KiB"):
            await kv.put(bytes(KEY_LIMIT + 1), "")
        with pytest.raises(troth.LimitExceeded, match="8 MiB"):
            await kv.put("a", bytes(VALUE_LIMIT + 1))
        assert await kv.get("a") == b"kept"
    assert await db.get("a") == b"kept"


async def test_a_key_and_a_value_at_the_limit_pass(db):
    key, value = b"\xff" * KEY_LIMIT, bytes(range(256)) * (VALUE_LIMIT // 256)
    await db.put(key, value)
    assert await db.get_many([key] * 4) == [value] * 4
    assert [row async for row in db.scan(prefix=key, reverse=True)] == [(key, value)]


async def test_a_batch_applies_all_or_none(db):
    await db.put("a", "1")
    await db.batch().expect("a", "1").expect("h", None).put("h", "2").add("x", 3).commit()
    failing = db.batch().delete("a").add("x", 3).expect("h", "other")
    with pytest.raises(troth.ConditionFailed) as raised:
        await failing.commit()
    assert raised.value.key == b"h"
    assert await db.get_many(["a", "h", "x"]) == [b"1", b"2", b"3"]


async def test_a_batch_is_sent_once(db):
    await db.batch().commit()
    async with db.batch() as batch:
        batch.add("n", 1)
    with pytest.raises(troth.TransactionClosed):
        await batch.commit()
    with pytest.raises(troth.TransactionClosed):
        batch.put("a", "")
    with pytest.raises(ZeroDivisionError):
        async with db.batch() as batch:
            batch.add("n", 1).add("n", 1 // 0)
    assert await db.get("n") == b"1"
