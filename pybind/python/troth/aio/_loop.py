"""Driving native calls from an event loop.

A task polls its call itself. When the call can go on, a Rust thread puts its token in the loop's
port, whose descriptor wakes the loop once for a whole batch. No thread waits for any one call.
"""

from __future__ import annotations

import asyncio
import contextvars
import weakref
from typing import TypeVar

from troth import _native

T = TypeVar("T")


class _Waiters:
    """The tasks of one loop that await a call. The loop keeps this alive until it closes."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.loop = loop
        self.port = _native.Port()
        self.futures: dict[int, asyncio.Future[None]] = {}
        # A reader keeps the context that it was added in, with all that the first caller had set.
        contextvars.Context().run(loop.add_reader, self.port.fileno(), self._wake)

    def _wake(self) -> None:
        for token in self.port.drain():
            future = self.futures.get(token)
            if future is not None and not future.done():
                future.set_result(None)


# An entry holds its loop, so the id cannot be reused while the entry exists.
_by_loop_id: weakref.WeakValueDictionary[int, _Waiters] = weakref.WeakValueDictionary()


async def complete(call: _native.Call[T]) -> T:
    """Return the answer to `call`. Cancelling this cancels the call."""
    # A token may be reused. At worst, a late wake for its last owner causes one poll too many.
    token, waiters = id(call), None
    try:
        loop = asyncio.get_running_loop()
        waiters = _by_loop_id.get(id(loop))
        if waiters is None:
            waiters = _by_loop_id[id(loop)] = _Waiters(loop)
        while (answer := call.poll(waiters.port, token)) is None:
            waiters.futures[token] = future = loop.create_future()
            await future
        return answer[0]
    finally:
        call.cancel()
        if waiters is not None:
            waiters.futures.pop(token, None)
