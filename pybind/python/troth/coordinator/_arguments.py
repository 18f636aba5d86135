"""Checking what callers pass, and keeping payloads as text."""

import base64
import inspect
import json
import math
from typing import Any, TypeVar

from troth._errors import InvalidArgument, LimitExceeded

T = TypeVar("T")

PAYLOAD_BYTES = 1 << 20
_NAME_BYTES = 128
_LONGEST_TIME = 365 * 86_400.0

_to_json = json.JSONEncoder(allow_nan=False, separators=(",", ":")).encode


def check_name(what: str, name: str) -> str:
    if not isinstance(name, str):
        raise TypeError(f"{what} must be a str, not {type(name).__name__}")
    if not name.isprintable() or not name:
        raise InvalidArgument(f"{what} must be printable text, not {name[:50]!r}")
    if len(name.encode()) > _NAME_BYTES:
        raise LimitExceeded(f"{what} {name[:50]!r}... exceeds the limit of {_NAME_BYTES} bytes")
    return name


def check_seconds(what: str, seconds: float, *, may_be_zero: bool = False) -> float:
    if math.isnan(seconds) or seconds < 0 or (seconds == 0 and not may_be_zero):
        least = "zero or more" if may_be_zero else "more than zero"
        raise InvalidArgument(f"{what} must be {least} seconds, not {seconds}")
    return min(float(seconds), _LONGEST_TIME)


def check_attempts(attempts: int) -> int:
    if attempts < 1:
        raise InvalidArgument(f"attempts must be at least 1, not {attempts}")
    return attempts


def finished(result: T) -> T:
    """Return what an application's function returned, unless its code has yet to run."""
    if inspect.iscoroutine(result):
        result.close()
    elif not (inspect.isawaitable(result) or inspect.isgenerator(result)):
        return result
    raise TypeError("the coordinator needs plain functions, not `async def` or generators")


def encode(payload: Any) -> str:
    """Return `payload` as JSON, or as `b` and base64 if it is bytes."""
    if isinstance(payload, (bytes, bytearray, memoryview)):
        data = bytes(payload)
        size, text = len(data), "b" + base64.b64encode(data).decode()
    else:
        try:
            text = _to_json(payload)
        except (TypeError, ValueError) as error:
            raise TypeError(f"a payload or result must be bytes or fit JSON: {error}") from None
        size = len(text)
    if size > PAYLOAD_BYTES:
        raise LimitExceeded(f"a payload or result of {size} bytes exceeds the limit of 1 MiB")
    return text


def decode(text: str) -> Any:
    if text == NOTHING:
        return None
    return base64.b64decode(text[1:]) if text[0] == "b" else json.loads(text)


NOTHING = encode(None)
