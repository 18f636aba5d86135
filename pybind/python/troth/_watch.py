"""Following the changes to a range."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass
from time import monotonic

from troth import _native
from troth._types import public_name

_Page = tuple[list[tuple[bool, bytes, bytes | None, int, bytes]], bytes]


@dataclass(frozen=True, slots=True)
class Change:
    """A commit wrote `value` to `key`, or deleted it if that is `None`."""

    key: bytes
    value: bytes | None
    timestamp: int
    """That of the commit. It never falls from one change to the next."""
    position: bytes
    """A watch that resumes from here gets the changes after this one."""


@dataclass(frozen=True, slots=True)
class RangeDeletion:
    """A commit deleted the keys from `start` up to `end`, or to the last if that is `None`."""

    start: bytes
    end: bytes | None
    timestamp: int
    position: bytes


class BaseWatch:
    """What the sync and async watches share. An error or an interruption loses no change."""

    __slots__ = ("_changes", "_feed", "_position", "_reached")

    def __init__(self, feed: _native.Feed, position: bytes) -> None:
        self._feed = feed
        self._changes: deque[Change | RangeDeletion] = deque()
        self._position = self._reached = position

    @property
    def position(self) -> bytes:
        """What to give `watch` as `after`, to get the changes that this has yet to hand out."""
        return self._position if self._changes else self._reached

    def _next_page(self, timeout: float | None, began: float) -> _native.Call[_Page]:
        if timeout is None:
            return self._feed.page(self._reached, math.inf)
        # A timeout that makes no sense is passed on, to be refused.
        left = max(0.0, began + timeout - monotonic()) if timeout > 0 else timeout
        return self._feed.page(self._reached, left)

    def _take_in(self, page: _Page, timeout: float | None, began: float) -> bool:
        """Return whether the wait is over."""
        rows, reached = page
        changes = [(RangeDeletion if row[0] else Change)(*row[1:]) for row in rows]
        self._position, self._changes, self._reached = self._reached, deque(changes), reached
        return bool(changes) or (timeout is not None and monotonic() >= began + timeout)

    def _take_one(self) -> Change | RangeDeletion:
        self._position = self._changes[0].position
        return self._changes.popleft()

    def _take_all(self) -> list[Change | RangeDeletion]:
        changes, self._changes = list(self._changes), deque()
        return changes

    def __repr__(self) -> str:
        return f"<{public_name(self)} after timestamp {int.from_bytes(self.position[:8], 'big')}>"


class Watch(BaseWatch):
    """An endless iterator of changes, in the order of their commits, for one thread."""

    __slots__ = ()

    def poll(self, timeout: float | None = None) -> list[Change | RangeDeletion]:
        """Return the next changes as soon as there are any, or none after `timeout` seconds."""
        self._fill(timeout)
        return self._take_all()

    def __iter__(self) -> Watch:
        return self

    def __next__(self) -> Change | RangeDeletion:
        self._fill(None)
        return self._take_one()

    def _fill(self, timeout: float | None) -> None:
        began, is_over = monotonic(), bool(self._changes)
        while not is_over:
            is_over = self._take_in(self._next_page(timeout, began).wait(), timeout, began)
