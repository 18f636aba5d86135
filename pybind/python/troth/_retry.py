"""What the sync and async `run` share: the pause between attempts, and the checks on a function."""

import inspect
import logging
from collections.abc import Awaitable, Callable
from types import AsyncGeneratorType, CoroutineType, GeneratorType
from typing import Any, Generic, TypeVar

from troth import _native
from troth._errors import RetryableError

T = TypeVar("T")

logger = logging.getLogger("troth")

_GAVE_COROUTINE = (
    "the function gives a coroutine, which would run only after its transaction has ended; "
    "an `async def` needs a database from troth.aio, and must await its calls"
)
_GAVE_GENERATOR = (
    "the function gives a generator, which would run only after its transaction has ended; "
    "return a list instead"
)


class Bound(Generic[T]):
    """A function with every argument but the transaction, which keeps its name for the log."""

    __slots__ = ("args", "fn", "kwargs")

    def __init__(self, fn: Callable[..., T], args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self.fn, self.args, self.kwargs = fn, args, kwargs

    def __call__(self, tx: object) -> T:
        return self.fn(tx, *self.args, **self.kwargs)


def pause_after(
    retry: _native.Retry, failed: _native.Transaction, fn: object, error: RetryableError
) -> float | None:
    """Return the seconds to wait before the next attempt, or `None` to give up."""
    pause = retry.pause_after(failed)
    if logger.isEnabledFor(logging.INFO):
        fn = fn.fn if isinstance(fn, Bound) else fn
        name = getattr(fn, "__qualname__", type(fn).__name__)
        cause = f"{type(error).__name__}: {error}"
        if pause is None:
            logger.info("giving up on %s after %s", name, cause)
        else:
            logger.info("retrying %s in %.1f ms after %s", name, pause * 1000, cause)
    return pause


def check_function(fn: Callable[..., object], *, is_async: bool) -> None:
    """Refuse, when it is decorated, a function whose results `finished` would refuse."""
    if not callable(fn):
        raise TypeError(f"expected a function, not {fn!r}; options go by keyword")
    if inspect.isgeneratorfunction(fn) or inspect.isasyncgenfunction(fn):
        raise TypeError(_GAVE_GENERATOR)
    if inspect.iscoroutinefunction(fn) and not is_async:
        raise TypeError(_GAVE_COROUTINE)


def finished(result: T) -> T:
    """Return the result of a transaction's function, unless its code has yet to run."""
    if isinstance(result, CoroutineType):
        result.close()
        raise TypeError(_GAVE_COROUTINE)
    if isinstance(result, (GeneratorType, AsyncGeneratorType)):
        raise TypeError(_GAVE_GENERATOR)
    return result


async def awaited(result: Awaitable[T]) -> T:
    """Like `finished`, for a function that should be an `async def`."""
    if not inspect.isawaitable(result):
        finished(result)
        raise TypeError("troth.aio needs an `async def`, which awaits the transaction's calls")
    return finished(await result)
