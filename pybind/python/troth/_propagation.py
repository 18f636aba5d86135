"""Finding the caller's transaction, for a `@db.transactional` function to join.

A context remembers the transactions whose `with` blocks it has entered, and is never reset: a
transaction knows by itself when its block has ended. So a block may end in another context than
it began in, as in a web framework's dependencies, and a task that outlives the block it was
started in does not join a finished transaction. The references are weak, so that a dropped
transaction still rolls back.
"""

import functools
import inspect
import weakref
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar, get_args

from troth import _native
from troth._errors import InvalidArgument
from troth._types import Propagation

F = TypeVar("F", bound=Callable[..., Any])


class Joinable(Protocol):
    @property
    def _core(self) -> _native.Transaction: ...


_entered: ContextVar[tuple[weakref.ref[Joinable], ...]] = ContextVar("troth", default=())


def enter(tx: Joinable) -> None:
    """Start the `with` block of `tx`."""
    running = [ref for ref in _entered.get() if (outer := ref()) and outer._core.is_joinable]
    _entered.set((*running, weakref.ref(tx)))
    tx._core.enter()


def transaction_to_join(connection: _native.Connection, propagation: Propagation) -> Any:
    """Return the innermost transaction on `connection` whose block is running, or `None`."""
    if propagation == "requires_new":
        return None
    for ref in reversed(_entered.get()):
        tx = ref()
        if tx and tx._core.connection is connection and tx._core.is_joinable:
            return tx
    return None


def check(propagation: str) -> None:
    if propagation not in get_args(Propagation):
        raise InvalidArgument(
            f"{propagation!r} is not a propagation; use required, requires_new or nested"
        )


def disguise(wrapper: F, fn: Callable[..., Any]) -> F:
    """Make `wrapper` look like `fn` without its first parameter, to frameworks that inspect it."""
    functools.update_wrapper(wrapper, fn)
    signature = inspect.signature(fn)
    parameters = list(signature.parameters.values())
    if not parameters:
        raise TypeError(f"{fn!r} must take the transaction as its first argument")
    if parameters[0].kind is not inspect.Parameter.VAR_POSITIONAL:
        del parameters[0]
    vars(wrapper)["__signature__"] = signature.replace(parameters=parameters)
    return wrapper
