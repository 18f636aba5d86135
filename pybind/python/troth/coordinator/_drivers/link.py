"""One connection to a database, and what the protocols need of it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

from troth.coordinator._errors import UnfitResource
from troth.coordinator._origin import Origin
from troth.coordinator._payload import NOTHING

T = TypeVar("T")
Stage: TypeAlias = Literal["new", "tried", "confirmed", "cancelled"]

# Of the drivers that have no class here.
_WITH_SAVEPOINTS = ("psycopg2", "pg8000", "MySQLdb", "mysql", "mariadb")


def as_text(value: str | bytes) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else value


class Entry(NamedTuple):
    """What a barrier holds about a branch."""

    stage: Stage = "new"
    result: str = NOTHING


class Link:
    """Any DB-API connection can hold a local transaction. Subclasses can do the rest."""

    has_savepoints = False
    may_idle = False
    """Whether it may wait in a pool, for any thread."""

    def __init__(self, connection: Any) -> None:
        self.connection = connection
        self.origin = Origin()
        self.name = type(connection).__module__.partition(".")[0]
        self.has_savepoints = self.has_savepoints or self.name in _WITH_SAVEPOINTS
        self.wrapper: Any = None
        """The SQLAlchemy connection that it came in."""
        self.is_spent = False
        """Whether its session has been changed, so that nobody else should get it."""

    def keep_settings(self) -> None:
        """Make what was set on a new connection outlast a rollback."""

    def begin(self) -> None:
        """Start a local transaction."""
        if getattr(self.connection, "autocommit", False) is True:
            raise UnfitResource(f"{self.name} is in autocommit mode, so it holds no transaction")
        self.mark()

    def mark(self) -> None:
        """Set a savepoint, which goes with its transaction however that is ended."""
        if self.has_savepoints:
            self.query("savepoint troth_begun")

    def check_can_commit(self) -> None:
        """Raise if the transaction has ended or failed since `mark`, which a commit would hide."""
        self.origin.check()
        try:
            if self.has_savepoints:
                self.query("release savepoint troth_begun")
        except Exception as error:
            raise self._spoiled() from error

    def _spoiled(self) -> UnfitResource:
        return UnfitResource(
            f"the transaction on {self.name} has ended early, or a statement in it has failed"
        )

    def cursor(self) -> Any:
        """Return one that gives tuples, where the driver is known."""
        return self.connection.cursor()

    def query(self, sql: str, *values: Sequence[Any] | Mapping[str, Any]) -> list[tuple[Any, ...]]:
        """Run a statement, with or without `values`, since drivers differ on how to give none."""
        with contextlib.closing(self.cursor()) as cursor:
            cursor.execute(sql, *values)
            return list(cursor.fetchall()) if cursor.description else []

    def check_can_change_threads(self) -> None:
        """Raise unless another thread may use the connection."""

    def commit(self) -> None:
        self.connection.commit()

    def rollback(self) -> None:
        self.connection.rollback()

    def run(self, work: Callable[[], T]) -> T:
        """Run `work` in a local transaction, and commit that."""
        self.begin()
        result = work()
        self.check_can_commit()
        self.commit()
        return result

    @property
    def handle(self) -> Any:
        """What the application runs the current transaction on."""
        return self.connection

    def is_alive(self, idle_for: float) -> bool:
        """Say whether a link that has been idle for so many seconds can still be used."""
        return True

    def close(self) -> None:
        (self.connection if self.wrapper is None else self.wrapper).close()

    def discard(self) -> None:
        """Hang up, which rolls back all that is not prepared."""
        outermost = self.wrapper or self.connection
        with contextlib.suppress(Exception):
            if not self.origin.is_here:
                # SQLAlchemy would roll it back when it is collected.
                if hasattr(outermost, "detach"):
                    outermost.detach()
                return
            # Closing one of SQLAlchemy's would only give it back to its pool.
            if hasattr(outermost, "invalidate"):
                outermost.invalidate()
            Link.close(self)

    def check_can_prepare(self) -> None:
        raise self._lacks("XA")

    def begin_xa(self, xid: str, timeout: float) -> None:
        """Start a branch."""
        raise self._lacks("XA")

    def prepare(self, xid: str) -> None:
        raise self._lacks("XA")

    def end_xa(self, xid: str, *, commit: bool) -> None:
        """End the branch that this link began, prepared or not."""
        raise self._lacks("XA")

    def settle_xa(self, xid: str, *, commit: bool) -> None:
        """End a branch that another began. Return only when it is gone and cannot come back."""
        raise self._lacks("XA")

    def prepared(self) -> list[str]:
        return []

    def install(self, known: set[str], table: str) -> None:
        """Make one of Troth's tables, unless it is `known` or found to exist."""

    def lock_entry(self, key: str) -> Entry:
        """Start a transaction's work by locking a barrier's entry."""
        raise self._lacks("a barrier")

    def write_entry(self, key: str, entry: Entry) -> None:
        raise self._lacks("a barrier")

    def delete_entry(self, key: str) -> None:
        raise self._lacks("a barrier")

    def _lacks(self, what: str) -> UnfitResource:
        return UnfitResource(f"{what} needs psycopg 3, PyMySQL or Troth, and {self.name} is none")
