"""PostgreSQL, through psycopg 3.

A branch holds an advisory lock from its start, and keeps it when it is prepared. So whoever can
take that lock knows that the branch is neither prepared nor able to become so.
"""

from __future__ import annotations

import contextlib
import hashlib
from typing import Any, ClassVar

import psycopg
from psycopg.pq import TransactionStatus
from psycopg.rows import tuple_row

from troth.coordinator._drivers.link import as_text
from troth.coordinator._drivers.sql import SqlLink
from troth.coordinator._errors import NotYet, UnfitResource

_LONGEST_TIMEOUT_MS = 2**31 - 1

_BARRIER = """
create table troth_barrier (
    branch text primary key,
    format smallint not null,
    stage text not null,
    result text not null,
    created_at timestamptz not null default now()
)"""
_UNDO = """
create table troth_undo (
    branch text,
    number integer,
    images text not null,
    primary key (branch, number)
)"""
# A value's text depends on these settings, which may differ between the application and a worker.
_IMAGE = """
create or replace function troth_image(anyelement) returns text language sql stable
    set timezone = 'UTC' set datestyle = 'ISO' set intervalstyle = 'postgres'
    set extra_float_digits = 3 set bytea_output = 'hex'
    as 'select $1::text'
"""


class PostgresLink(SqlLink):
    dialect = "postgres"
    error = psycopg.Error
    integrity_error = psycopg.IntegrityError
    definitions: ClassVar[dict[str, list[str]]] = {
        "troth_barrier": [_BARRIER],
        "troth_undo": [_UNDO, _IMAGE],
    }
    insert_entry = (
        "insert into troth_barrier (branch, format, stage, result) values (%s, %s, %s, %s) "
        "on conflict do nothing"
    )

    def is_in_autocommit(self) -> bool:
        return bool(self.connection.autocommit)

    def set_autocommit(self, is_on: bool) -> None:
        if is_on != self.is_in_autocommit():
            self.connection.autocommit = is_on

    def cursor(self) -> Any:
        return psycopg.Cursor(self.connection, row_factory=tuple_row)

    def socket(self) -> Any:
        return self.connection.fileno()

    def check_gives_text(self) -> None:
        if self.connection.pgconn.parameter_status(b"client_encoding") == b"SQL_ASCII":
            raise UnfitResource(f"{self.name} gives text as bytes; set client_encoding to utf8")

    def keep_settings(self) -> None:
        # Even SET is a part of the transaction that psycopg has begun for it.
        if self.connection.pgconn.transaction_status == TransactionStatus.INTRANS:
            self.commit()

    def discard(self) -> None:
        # Closing it may only give it back to psycopg's pool, which would lend it out still marked
        # as being in a two-phase transaction.
        pool: Any = getattr(self.connection, "_pool", None)
        if self.origin.is_here and hasattr(pool, "putconn"):
            with contextlib.suppress(Exception):
                self.connection.pgconn.finish()
                pool.putconn(self.connection)
        super().discard()

    def begin(self) -> None:
        if self.connection.pgconn.transaction_status == TransactionStatus.IDLE:
            self.set_autocommit(False)
        self.mark()

    def limit_lock_waits(self) -> None:
        self.query("set local lock_timeout = '10s'")

    def check_can_commit(self) -> None:
        super().check_can_commit()
        self.check_constraints()

    def check_constraints(self) -> None:
        self.query("set constraints all immediate")

    def check_can_prepare(self) -> None:
        [(limit, used)] = self.query(
            "select current_setting('max_prepared_transactions')::int, count(*) "
            "from pg_prepared_xacts"
        )
        self._check_room(limit, used)

    def _check_room(self, limit: int, used: int) -> None:
        if used >= limit:
            raise UnfitResource(
                f"{self.name} cannot prepare, as it has max_prepared_transactions = {limit}; "
                "raise that to about max_connections, and restart PostgreSQL"
            )

    def begin_xa(self, xid: str, timeout: float) -> None:
        self.rollback()
        self.set_autocommit(False)
        self.connection.tpc_begin(xid)
        [(limit, *_)] = self.query(
            "select current_setting('max_prepared_transactions')::int, pg_advisory_xact_lock(%s), "
            "set_config('idle_in_transaction_session_timeout', %s, true)",
            [_lock_of(xid), str(min(int(timeout * 1000) + 1, _LONGEST_TIMEOUT_MS))],
        )
        self._check_room(limit, 0)

    def prepare(self, xid: str) -> None:
        # PostgreSQL would answer with a silent rollback.
        if self.connection.pgconn.transaction_status != TransactionStatus.INTRANS:
            raise self._spoiled()
        self.connection.tpc_prepare()

    def end_xa(self, xid: str, *, commit: bool) -> None:
        (self.connection.tpc_commit if commit else self.connection.tpc_rollback)()

    def settle_xa(self, xid: str, *, commit: bool) -> None:
        self.rollback()
        try:
            (self.connection.tpc_commit if commit else self.connection.tpc_rollback)(xid)
        except psycopg.errors.UndefinedObject:
            if self.query("select pg_try_advisory_xact_lock(%s)", [_lock_of(xid)]) != [(True,)]:
                raise NotYet("the session that began it is still open") from None

    def prepared(self) -> list[str]:
        listing = "select gid from pg_prepared_xacts where database = current_database()"
        return [as_text(xid) for (xid,) in self.query(listing)]


def _lock_of(xid: str) -> int:
    return int.from_bytes(hashlib.sha256(xid.encode()).digest()[:8], "big", signed=True)


link_to = PostgresLink
