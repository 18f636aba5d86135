"""A conditional transaction that is sent whole."""

from __future__ import annotations

from types import TracebackType
from typing import TYPE_CHECKING

from troth import _native
from troth._types import Data, public_name

if TYPE_CHECKING:
    from typing_extensions import Self


class BaseBatch:
    """Collecting never waits, so it is the same with and without asyncio."""

    __slots__ = ("_core",)

    def __init__(self, connection: _native.Connection) -> None:
        self._core = _native.Batch(connection)

    def expect(self, key: Data, value: Data | None) -> Self:
        """Require `key` to hold `value` before the batch, or to be absent if that is `None`."""
        self._core.expect(key, value)
        return self

    def put(self, key: Data, value: Data) -> Self:
        """Set `key` to `value`."""
        self._core.put(key, value)
        return self

    def delete(self, key: Data) -> Self:
        """Remove `key`, if it is there."""
        self._core.delete(key)
        return self

    def add(self, key: Data, delta: int) -> Self:
        """Add `delta` to the decimal integer at `key`, where missing counts as 0."""
        self._core.add(key, delta)
        return self

    def __repr__(self) -> str:
        return f"<{public_name(self)} {'sent' if self._core.is_sent else 'collecting'}>"


class Batch(BaseBatch):
    """Conditions and writes that `commit`, or the end of its block, sends in one round trip."""

    __slots__ = ()

    def commit(self) -> None:
        """Apply all of the writes, or raise `ConditionFailed` and apply none."""
        self._core.commit().wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if error is None and not self._core.is_sent:
            self.commit()
