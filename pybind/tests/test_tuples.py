import math
import struct

import fdb.tuple
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import troth

settings.register_profile("troth", deadline=None, database=None, derandomize=True)
settings.load_profile("troth")

BOUNDARIES = [sign * (256**size + off) for sign in (1, -1) for size in range(11) for off in (-1, 0)]
integers = st.integers(-(2**2039), 2**2039) | st.integers() | st.sampled_from(BOUNDARIES)
strings = st.text() | st.text("a\x00\xff")
binaries = st.binary() | st.lists(st.sampled_from([0, 1, 255])).map(bytes)
scalars = st.one_of(st.none(), st.booleans(), integers, st.floats(), strings, binaries, st.uuids())
elements = st.recursive(scalars, lambda inner: st.lists(inner).map(tuple), max_leaves=8)
tuples = st.lists(elements, max_size=5).map(tuple)


@settings(max_examples=200)
@given(tuples)
@example(tuple(BOUNDARIES))
@example((-0.0, 0.0, math.inf, -math.inf, math.nan, (None, (), (None,)), None))
def test_the_encoding_is_foundationdbs_byte_for_byte(items):
    key = troth.pack(items)
    assert key == fdb.tuple.pack(items)
    # A repr tells True from 1 and -0.0 from 0.0, and NaN equals itself in one.
    assert repr(troth.unpack(key)) == repr(items)
    assert troth.prefix_range(items) == (fdb.tuple.range(items).start, fdb.tuple.range(items).stop)


@given(st.lists(st.tuples(binaries, integers, st.floats(allow_nan=False))))
def test_keys_sort_as_their_tuples_do(rows):
    assert sorted(rows, key=troth.pack) == sorted(rows)


@given(st.binary(max_size=12))
def test_any_bytes_unpack_or_raise_a_value_error(key):
    try:
        items = troth.unpack(key)
    except troth.InvalidArgument as error:
        assert "not a packed tuple" in str(error)
    else:
        assert troth.pack(items) == fdb.tuple.pack(items)


def test_a_single_precision_float_from_foundationdb_is_read():
    [expected] = struct.unpack("f", struct.pack("f", -1.1))
    assert troth.unpack(fdb.tuple.pack((fdb.tuple.SingleFloat(-1.1),))) == (expected,)


@pytest.mark.parametrize("key", [b"\x02abc", b"\x16\x01", b"\x05\x14", b"\x99", b"\x05" * 5000])
def test_a_damaged_key_is_refused(key):
    with pytest.raises(ValueError, match="not a packed tuple"):
        troth.unpack(key)


def test_what_cannot_be_packed_is_refused():
    for wrong in ["text", ["list"], ({},)]:
        with pytest.raises(TypeError):
            troth.pack(wrong)
    with pytest.raises(ValueError, match="255 bytes"):
        troth.pack((256**255,))
    with pytest.raises(TypeError):
        troth.unpack(3)


def test_a_prefix_range_holds_just_the_longer_tuples(troth_db):
    inside = [("a", None), ("a", "z"), ("a", 1, 2)]
    troth_db.put_many({troth.pack(key): "" for key in [*inside, ("a",), ("a\0b",), ("ab", 1)]})
    assert [troth.unpack(key) for key, _ in troth_db.scan(*troth.prefix_range(("a",)))] == inside
