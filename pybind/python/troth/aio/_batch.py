"""A conditional transaction that is sent whole, for asyncio."""

from __future__ import annotations

from types import TracebackType

from troth._batch import BaseBatch
from troth.aio._loop import complete


class Batch(BaseBatch):
    """Conditions and writes that `commit`, or the end of its block, sends in one round trip."""

    __slots__ = ()

    async def commit(self) -> None:
        """Apply all of the writes, or raise `ConditionFailed` and apply none."""
        await complete(self._core.commit())

    async def __aenter__(self) -> Batch:
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if error is None and not self._core.is_sent:
            await self.commit()
