"""Composite keys that sort as their tuples do, in FoundationDB's tuple encoding.

Each element is a type code and then a body whose bytes sort in the order of the values.
"""

import struct
from typing import Any
from uuid import UUID

from troth._errors import InvalidArgument

_NONE = 0x00
_BYTES = 0x01
_STR = 0x02
_NESTED = 0x05
_LONG_NEGATIVE = 0x0B
_ZERO = 0x14  # An integer of n bytes has the code n above this, or n below if it is negative.
_LONG_POSITIVE = 0x1D
_SINGLE = 0x20
_DOUBLE = 0x21
_FALSE = 0x26
_TRUE = 0x27
_UUID = 0x30

_ESCAPED_NUL = b"\x00\xff"
# FoundationDB's Python binding gives this value the long form too, although it fits in 8 bytes.
_SMALLEST_LONG = 2**64 - 1
_LONGEST_INT_BYTES = 255


def pack(items: tuple[Any, ...]) -> bytes:
    """Encode a tuple of `None`, `bytes`, `str`, `int`, `float`, `bool`, `UUID` and nested tuples.

    Keys sort as their tuples do. Elements of different types sort by type, so `1` and `1.0` are
    far apart.
    """
    if not isinstance(items, tuple):
        raise TypeError(f"pack takes a tuple, not {type(items).__name__}")
    return b"".join(map(_encode, items))


def unpack(key: bytes | bytearray | memoryview) -> tuple[Any, ...]:
    """Decode what `pack` made. Anything else raises `InvalidArgument`, which is a `ValueError`."""
    if not isinstance(key, (bytes, bytearray, memoryview)):
        raise TypeError(f"unpack takes bytes, not {type(key).__name__}")
    reader = _Reader(bytes(key))
    items = []
    try:
        while reader.position < len(reader.key):
            items.append(reader.element())
    except (ValueError, RecursionError) as error:
        raise InvalidArgument(f"{reader.key[:80]!r} is not a packed tuple: {error}") from None
    return tuple(items)


def prefix_range(items: tuple[Any, ...]) -> tuple[bytes, bytes]:
    r"""Return `(start, end)` of the longer tuples that begin with `items`, for `scan(*...)`.

    `prefix=pack(("a",))` is not the same: it also matches `("a",)` itself and `("a\0b",)`.
    """
    prefix = pack(items)
    return prefix + b"\x00", prefix + b"\xff"


def _encode(item: object) -> bytes:
    if isinstance(item, str):
        return _encode_string(_STR, item.encode())
    if isinstance(item, bool):
        return bytes([_TRUE if item else _FALSE])
    if isinstance(item, int):
        return _encode_int(item)
    if isinstance(item, (bytes, bytearray, memoryview)):
        return _encode_string(_BYTES, bytes(item))
    if item is None:
        return bytes([_NONE])
    if isinstance(item, float):
        raw = struct.pack(">d", item)
        return bytes([_DOUBLE]) + _flip_float(raw, is_negative=raw[0] >= 0x80)
    if isinstance(item, UUID):
        return bytes([_UUID]) + item.bytes
    if isinstance(item, (tuple, list)):
        inner = (_ESCAPED_NUL if element is None else _encode(element) for element in item)
        return b"%c%b\x00" % (_NESTED, b"".join(inner))
    raise TypeError(f"cannot pack {type(item).__name__} into a key")


def _encode_string(code: int, body: bytes) -> bytes:
    return b"%c%b\x00" % (code, body.replace(b"\x00", _ESCAPED_NUL))


def _encode_int(number: int) -> bytes:
    size = (number.bit_length() + 7) // 8
    if size > _LONGEST_INT_BYTES:
        raise InvalidArgument(f"cannot pack an integer of more than {_LONGEST_INT_BYTES} bytes")
    is_long = abs(number) >= _SMALLEST_LONG
    if number >= 0:
        head = [_LONG_POSITIVE, size] if is_long else [_ZERO + size]
        return bytes(head) + number.to_bytes(size, "big")
    head = [_LONG_NEGATIVE, size ^ 0xFF] if is_long else [_ZERO - size]
    return bytes(head) + (number + (1 << 8 * size) - 1).to_bytes(size, "big")


def _flip_float(raw: bytes, *, is_negative: bool) -> bytes:
    """Invert all bits of a negative float and the sign of any other, so that its bytes sort."""
    if is_negative:
        return bytes(byte ^ 0xFF for byte in raw)
    return bytes([raw[0] ^ 0x80]) + raw[1:]


class _Reader:
    def __init__(self, key: bytes) -> None:
        self.key = key
        self.position = 0

    def element(self) -> object:
        code = self._take(1)[0]
        if code == _STR:
            return self._string().decode()
        if _LONG_NEGATIVE <= code <= _LONG_POSITIVE:
            return self._int(code)
        if code == _BYTES:
            return self._string()
        if code == _NONE:
            return None
        if code in (_FALSE, _TRUE):
            return code == _TRUE
        if code in (_SINGLE, _DOUBLE):
            layout = ">f" if code == _SINGLE else ">d"
            raw = self._take(struct.calcsize(layout))
            return struct.unpack(layout, _flip_float(raw, is_negative=raw[0] < 0x80))[0]
        if code == _UUID:
            return UUID(bytes=self._take(16))
        if code == _NESTED:
            return self._nested()
        raise ValueError(f"the type code {code:#04x} at offset {self.position - 1} is unknown")

    def _take(self, size: int) -> bytes:
        start, self.position = self.position, self.position + size
        if self.position > len(self.key):
            raise ValueError("it ends in the middle of an element")
        return self.key[start : self.position]

    def _skip(self, expected: bytes) -> bool:
        found = self.key.startswith(expected, self.position)
        self.position += found * len(expected)
        return found

    def _string(self) -> bytes:
        end = self.key.find(0, self.position)
        while end >= 0 and self.key.startswith(_ESCAPED_NUL, end):
            end = self.key.find(0, end + 2)
        if end < 0:
            raise ValueError("a string has no end")
        return self._take(end + 1 - self.position)[:-1].replace(_ESCAPED_NUL, b"\x00")

    def _int(self, code: int) -> int:
        if code == _LONG_POSITIVE:
            size = self._take(1)[0]
        elif code == _LONG_NEGATIVE:
            size = self._take(1)[0] ^ 0xFF
        else:
            size = abs(code - _ZERO)
        number = int.from_bytes(self._take(size), "big")
        return number if code >= _ZERO else number - (1 << 8 * size) + 1

    def _nested(self) -> tuple[object, ...]:
        items: list[object] = []
        while True:
            if self._skip(_ESCAPED_NUL):
                items.append(None)
            elif self._skip(b"\x00"):
                return tuple(items)
            else:
                items.append(self.element())
