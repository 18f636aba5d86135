"""What the application runs its SQL on."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from troth.coordinator._errors import NotUndoable

Row = tuple[Any, ...]


class Result(NamedTuple):
    rows: list[Row]
    description: list[Any] | None = None
    rowcount: int = -1
    lastrowid: Any = None


Run = Callable[[str, list[Any]], Result]


class AtCursor:
    """A DB-API cursor, whose rows are tuples."""

    arraysize: int
    description: list[Any] | None
    rowcount: int
    lastrowid: Any

    def __init__(self, run: Run) -> None:
        self._run = run
        self.arraysize = 1
        self._take(Result([]))

    def execute(self, sql: str, parameters: Any = None) -> AtCursor:
        """Run a statement, and commit it. If it raises, it has done nothing."""
        return self.executemany(sql, [parameters])

    def executemany(self, sql: str, parameters: Iterable[Any]) -> AtCursor:
        """Run a statement for each set of parameters, and commit them together."""
        self._take(Result([]))
        self._take(self._run(sql, list(parameters)))
        return self

    def _take(self, result: Result) -> None:
        self._rows = deque(result.rows)
        _, self.description, self.rowcount, self.lastrowid = result

    def fetchone(self) -> Row | None:
        """Return the next row, or `None`."""
        return self._rows.popleft() if self._rows else None

    def fetchmany(self, size: int | None = None) -> list[Row]:
        """Return up to `size` rows."""
        count = min(self.arraysize if size is None else size, len(self._rows))
        return [self._rows.popleft() for _ in range(count)]

    def fetchall(self) -> list[Row]:
        """Return the rows that are left."""
        return self.fetchmany(len(self._rows))

    def close(self) -> None:
        """Drop the rows that are left."""
        self._rows.clear()

    def __iter__(self) -> Iterator[Row]:
        return iter(self.fetchone, None)

    def __enter__(self) -> AtCursor:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class AtConnection:
    """Stands for a DB-API connection in an AT transaction."""

    def __init__(self, run: Run) -> None:
        self._run = run

    def cursor(self) -> AtCursor:
        """Return a new cursor."""
        return AtCursor(self._run)

    def execute(self, sql: str, parameters: Any = None) -> AtCursor:
        """Run a statement on a new cursor, and return that."""
        return self.cursor().execute(sql, parameters)

    def commit(self) -> None:
        """Do nothing, since each statement has been committed."""

    def rollback(self) -> None:
        """Refuse, since only the whole global transaction can be undone."""
        raise NotUndoable("in AT each statement has been committed; raise to undo them all")
