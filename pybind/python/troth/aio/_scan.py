"""Iterating over a range, for asyncio."""

from troth._scan import BaseScan
from troth._types import Row
from troth.aio._loop import complete


class Scan(BaseScan):
    """A lazy async iterator of `(key, value)`. After an error, it tries the same page again."""

    __slots__ = ()

    def __aiter__(self) -> "Scan":
        return self

    async def __anext__(self) -> Row:
        while not self._rows:
            call = self._next_page()
            if call is None:
                raise StopAsyncIteration
            self._rows.extend(await complete(call))
        return self._next_row()

    async def aclose(self) -> None:
        """Do what `close` does, for `contextlib.aclosing`."""
        self.close()
