"""Checking what callers pass."""

import inspect
import math
from collections.abc import Callable
from typing import Any, TypeVar

from troth._errors import InvalidArgument, LimitExceeded

T = TypeVar("T")

_NAME_BYTES = 128
_LONGEST_TIME = 365 * 86_400.0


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


def check_functions(*functions: Callable[..., Any] | None) -> None:
    for fn in filter(None, functions):
        if not callable(fn) or inspect.iscoroutinefunction(fn) or inspect.isgeneratorfunction(fn):
            raise TypeError(f"expected a plain function, not {fn!r}")


def finished(result: T) -> T:
    """Return what an application's function returned, unless its code has yet to run."""
    if inspect.iscoroutine(result):
        result.close()
    elif not (inspect.isawaitable(result) or inspect.isgenerator(result)):
        return result
    raise TypeError("the coordinator needs plain functions, not `async def` or generators")
