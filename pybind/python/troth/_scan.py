"""Iterating over a range, one page in memory at a time."""

from collections import deque
from time import monotonic

from troth import _native
from troth._types import Row, public_name

_TOUCH_INTERVAL = 0.005


class BaseScan:
    """What the sync and async scans share.

    They are not generators, because a generator that has raised looks finished afterwards: a scan
    that met a `LockTimeout` would seem to have come to its end.
    """

    __slots__ = ("_core", "_cursor", "_rows", "_touch_at")

    def __init__(self, core: _native.Transaction, cursor: _native.Cursor) -> None:
        core.check_open()
        # A snapshot made just for this scan has no other reference, and ends when this one goes.
        self._core: _native.Transaction | None = core
        self._cursor = cursor
        self._rows: deque[Row] = deque()
        self._touch_at = 0.0

    def _next_page(self) -> "_native.Call[list[Row]] | None":
        if self._cursor.is_finished:
            self._core = None
        return None if self._core is None else self._core.next_page(self._cursor)

    def _next_row(self) -> Row:
        # A program that is slowly working through a page is not idle.
        if monotonic() > self._touch_at and self._core is not None:
            self._touch_at = monotonic() + _TOUCH_INTERVAL
            self._core.touch()
        return self._rows.popleft()

    def close(self) -> None:
        """End the scan early. One made by a `Database` lets go of its snapshot."""
        self._core = None
        self._rows.clear()

    def __repr__(self) -> str:
        state = "finished" if self._core is None else "open"
        return f"<{public_name(self)} {state}>"


class Scan(BaseScan):
    """A lazy iterator of `(key, value)`. After an error, `next` tries the same page again."""

    __slots__ = ()

    def __iter__(self) -> "Scan":
        return self

    def __next__(self) -> Row:
        while not self._rows:
            call = self._next_page()
            if call is None:
                raise StopIteration
            self._rows.extend(call.wait())
        return self._next_row()
