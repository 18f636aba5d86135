"""Following the changes to a range, for asyncio."""

from __future__ import annotations

from time import monotonic

from troth._watch import BaseWatch, Change, RangeDeletion
from troth.aio._loop import complete


class Watch(BaseWatch):
    """An endless async iterator of changes, in the order of their commits, for one task."""

    __slots__ = ()

    async def poll(self, timeout: float | None = None) -> list[Change | RangeDeletion]:
        """Return the next changes as soon as there are any, or none after `timeout` seconds."""
        await self._fill(timeout)
        return self._take_all()

    def __aiter__(self) -> Watch:
        return self

    async def __anext__(self) -> Change | RangeDeletion:
        await self._fill(None)
        return self._take_one()

    async def _fill(self, timeout: float | None) -> None:
        began, is_over = monotonic(), bool(self._changes)
        while not is_over:
            is_over = self._take_in(await complete(self._next_page(timeout, began)), timeout, began)
