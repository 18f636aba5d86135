"""Waiting for what another thread or process does, and skipping a wait for the clock."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import TypeVar
from unittest import mock

T = TypeVar("T")


def until(
    condition: Callable[[], T], what: str = "it held", seconds: float = 30, pause: float = 0.05
) -> T:
    """Returns the first true result of `condition`."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s in vain until {what}"
        time.sleep(pause)
    return result


@contextlib.contextmanager
def later(seconds: float) -> Iterator[None]:
    """Puts the wall clock forward, so that leases run out without a wait."""
    now = time.time
    with mock.patch("time.time", lambda: now() + seconds):
        yield
