"""What PostgreSQL and MySQL have in common."""

from __future__ import annotations

import contextlib
import select
from typing import Any, ClassVar, Literal

from troth.coordinator._drivers.link import Entry, Link
from troth.coordinator._format import FORMAT, check_format

_PING_AFTER = 1.0


class SqlLink(Link):
    has_savepoints = True
    may_idle = True

    dialect: ClassVar[Literal["postgres", "mysql"]]
    error: ClassVar[type[Exception]]
    integrity_error: ClassVar[type[Exception]]
    definitions: ClassVar[dict[str, list[str]]]
    """The statements that make each of Troth's tables."""
    insert_entry: ClassVar[str]

    def __init__(self, connection: Any) -> None:
        super().__init__(connection)
        self._came_in_autocommit = self.is_in_autocommit()

    def is_in_autocommit(self) -> bool:
        raise NotImplementedError

    def set_autocommit(self, is_on: bool) -> None:
        raise NotImplementedError

    def socket(self) -> Any:
        """Return the connection's socket or its descriptor, if that can be found."""
        raise NotImplementedError

    def check_gives_text(self) -> None:
        """Raise if text would come back as bytes, which Troth's tables could not be read from."""
        raise NotImplementedError

    def check_fits(self, text: str) -> None:
        """Raise if a statement with this ASCII in it would make the server hang up."""

    def close(self) -> None:
        # It may be going back to a pool of the application's.
        with contextlib.suppress(self.error):
            self.set_autocommit(self._came_in_autocommit)
        super().close()

    def check_constraints(self) -> None:
        """Check now those that are deferred."""

    def limit_lock_waits(self) -> None:
        """Keep the current transaction from waiting for a frozen one for ever."""

    def is_alive(self, idle_for: float) -> bool:
        try:
            if idle_for > _PING_AFTER or not self._is_quiet():
                self.query("select 1")
                self.rollback()
        except self.error:
            return False
        return True

    def _is_quiet(self) -> bool:
        """A server that has hung up shows on the socket, at the cost of no round trip."""
        if (socket := self.socket()) is None:
            return False
        poll = select.poll()
        poll.register(socket, select.POLLIN)
        return not poll.poll(0)

    def install(self, known: set[str], table: str) -> None:
        self.check_gives_text()
        # Looking first spares an application that may not create tables, if they were made for it.
        if table in known:
            return
        if not self._has(table):
            try:
                self.begin()
                for sql in self.definitions[table]:
                    self.query(sql)
                self.commit()
            except self.error:
                self.rollback()
                if not self._has(table):
                    raise
        known.add(table)

    def _has(self, table: str) -> bool:
        try:
            self.query(f"select 1 from {table} where 1 = 0")
        except self.error:
            return False
        finally:
            self.rollback()
        return True

    def lock_entry(self, key: str) -> Entry:
        # The row is made in a transaction of its own. If an insert could be rolled back while two
        # others waited for it, InnoDB would deadlock them.
        locking = "select format, stage, result from troth_barrier where branch = %s for update"
        self.limit_lock_waits()
        while not (rows := self.query(locking, [key])):
            self.rollback()
            self.limit_lock_waits()
            self.query(self.insert_entry, [key, FORMAT, *Entry()])
            self.commit()
            self.begin()
            self.limit_lock_waits()
        check_format(rows[0][0], f"barrier {key}")
        return Entry(*rows[0][1:])

    def write_entry(self, key: str, entry: Entry) -> None:
        self.query(
            "update troth_barrier set stage = %s, result = %s where branch = %s", [*entry, key]
        )

    def delete_entry(self, key: str) -> None:
        self.query("delete from troth_barrier where branch = %s", [key])
