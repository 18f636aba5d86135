"""MySQL and MariaDB, through PyMySQL.

They call an xid unknown while another session has it, even if it is prepared. But they also refuse
to start an xid that exists in any state, and so whoever can start it knows that it is gone.
"""

from __future__ import annotations

import contextlib
from typing import Any, ClassVar

import pymysql
from pymysql.constants import ER

from troth._errors import LimitExceeded
from troth.coordinator._drivers.link import as_text
from troth.coordinator._drivers.sql import SqlLink
from troth.coordinator._errors import NotYet, UnfitResource

_DUPLICATE_XID = 1440
_STATEMENT_BYTES = 512

_BARRIER = """
create table troth_barrier (
    branch varbinary(255) primary key,
    format smallint not null,
    stage varchar(9) character set ascii not null,
    result mediumtext character set ascii not null,
    created_at timestamp not null default current_timestamp
) engine = InnoDB"""
_UNDO = """
create table troth_undo (
    branch varbinary(255),
    number integer,
    images longtext character set ascii not null,
    primary key (branch, number)
) engine = InnoDB"""


class MySqlLink(SqlLink):
    dialect = "mysql"
    error = pymysql.Error
    integrity_error = pymysql.IntegrityError
    definitions: ClassVar[dict[str, list[str]]] = {
        "troth_barrier": [_BARRIER],
        "troth_undo": [_UNDO],
    }
    insert_entry = (
        "insert into troth_barrier (branch, format, stage, result) values (%s, %s, %s, %s) "
        "on duplicate key update stage = stage"
    )

    _packet_limit: int | None = None

    def is_in_autocommit(self) -> bool:
        return bool(self.connection.get_autocommit())

    def set_autocommit(self, is_on: bool) -> None:
        self.connection.autocommit(is_on)

    def cursor(self) -> Any:
        return self.connection.cursor(pymysql.cursors.Cursor)

    def socket(self) -> Any:
        return getattr(self.connection, "_sock", None)

    def check_gives_text(self) -> None:
        if not self.connection.use_unicode:
            raise UnfitResource(f"{self.name} gives text as bytes; leave use_unicode on")

    def check_fits(self, text: str) -> None:
        if self._packet_limit is None:
            [(self._packet_limit,)] = self.query("select @@max_allowed_packet")
        size = len(text) + sum(map(text.count, "\"'\\")) + _STATEMENT_BYTES
        if size > self._packet_limit:
            raise LimitExceeded(
                f"AT would store {size} bytes for this statement, and {self.name} has "
                f"max_allowed_packet = {self._packet_limit}; raise that, or change fewer rows"
            )

    def begin(self) -> None:
        self.set_autocommit(False)
        self.mark()

    def check_can_prepare(self) -> None:
        if self.query("select @@read_only")[0][0] not in (0, "OFF"):
            raise UnfitResource(f"{self.name} is read-only")

    def begin_xa(self, xid: str, timeout: float) -> None:
        self.rollback()
        self.query("xa start %s", [xid])

    def prepare(self, xid: str) -> None:
        self.query("xa end %s", [xid])
        self.query("xa prepare %s", [xid])

    def end_xa(self, xid: str, *, commit: bool) -> None:
        if not commit:
            # It has been ended already if it was prepared.
            with contextlib.suppress(pymysql.OperationalError):
                self.query("xa end %s", [xid])
        self.query("xa commit %s" if commit else "xa rollback %s", [xid])

    def settle_xa(self, xid: str, *, commit: bool) -> None:
        self.rollback()
        self.set_autocommit(True)
        # A prepared branch that changed nothing is said to be rolled back, either way.
        if self._fails_with(
            (ER.XAER_NOTA, ER.XA_RBROLLBACK), "xa commit %s" if commit else "xa rollback %s", xid
        ):
            if xid in self.prepared() or self._fails_with((_DUPLICATE_XID,), "xa start %s", xid):
                raise NotYet("the session that began it is still open")
            self.end_xa(xid, commit=False)

    def _fails_with(self, codes: tuple[int, ...], sql: str, xid: str) -> bool:
        try:
            self.query(sql, [xid])
        except pymysql.OperationalError as error:
            if error.args[0] not in codes:
                raise
            return True
        return False

    def prepared(self) -> list[str]:
        # MySQL sends any xid as text unless it is asked for hex, and PyMySQL fails on one of
        # another program's that is not UTF-8. MariaDB sends bytes, and skips the comment.
        try:
            rows = self.query("xa recover /*!50705 convert xid */")
        except pymysql.OperationalError as error:
            # MySQL words its refusal as a fatal error in the data.
            if error.args[0] != ER.XAER_RMERR:
                raise
            raise UnfitResource(
                f"{self.name} does not list its prepared branches; grant XA_RECOVER_ADMIN"
            ) from error
        return [
            as_text(xid if len(xid) == head + tail else bytes.fromhex(as_text(xid)[2:]))
            for _, head, tail, xid in rows
        ]


link_to = MySqlLink
