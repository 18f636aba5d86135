"""Running a statement in the current local transaction, and finding out what it did."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from troth._errors import LimitExceeded
from troth.coordinator._at.connection import Result
from troth.coordinator._at.table import Image, Key, Parameters, Table
from troth.coordinator._drivers.sql import SqlLink
from troth.coordinator._errors import NotUndoable

if TYPE_CHECKING:
    from troth.coordinator._at.statement import Statement, Value

ROWS = 5_000


@dataclass
class Effect:
    result: Result
    keys: list[Key]
    """Those of the rows that need a global lock."""
    rows: list[tuple[Image | None, Image | None]] = field(default_factory=list)


def fetch(link: SqlLink, sql: str, values: dict[str, Any]) -> Result:
    with link.cursor() as cursor:
        cursor.execute(sql, values)
        rows = list(cursor.fetchall()) if cursor.description else []
        description = list(cursor.description) if cursor.description else None
        return Result(rows, description, cursor.rowcount, getattr(cursor, "lastrowid", None))


def execute(table: Table, statement: Statement, given: dict[str, Any]) -> Effect:
    values = Parameters(given)
    if statement.kind == "locking read":
        sql = f"{statement.head}\n, {table.images_of(table.keys)}\n{statement.tail}"
        return Effect(*_with_keys(table, sql, values))
    if statement.kind != "insert":
        return _change(table, statement, values)
    if has_returning(table.link):
        return _insert_returning(table, statement, values)
    return _insert_known_keys(table, statement, values)


def has_returning(link: SqlLink) -> bool:
    """Say whether an INSERT can return its rows, as that of MySQL cannot."""
    if link.dialect == "postgres":
        return True
    version = re.search(r"(\d+)\.(\d+)\.\d+-MariaDB", link.connection.get_server_info())
    return version is not None and (int(version[1]), int(version[2])) >= (10, 5)


def _check_count(count: int) -> None:
    if count > ROWS:
        raise LimitExceeded(f"a statement in AT exceeds the limit of {ROWS} rows; make several")


def _with_keys(table: Table, sql: str, values: Parameters) -> tuple[Result, list[Key]]:
    """Run a statement whose last columns are the images of keys, and take those off."""
    result, count = fetch(table.link, sql, values), len(table.keys)
    _check_count(len(result.rows))
    keys = [tuple(row[-count:]) for row in result.rows]
    description = (result.description or [])[:-count] or None
    rows = [row[:-count] for row in result.rows] if description else []
    return result._replace(rows=rows, description=description), keys


def _change(table: Table, statement: Statement, values: Parameters) -> Effect:
    if statement.kind == "update":
        _check_assignments(table, statement)
    limit = "" if statement.has_limit else f"limit {ROWS + 1}"
    before = table.lock_rows(f"{statement.source}\n{statement.filter}\n{limit}", values)
    _check_count(len(before))
    keys = [table.key_of(image) for image in before]
    if statement.kind == "delete" and (other := table.dependents(keys)):
        raise NotUndoable(f"AT cannot undo a DELETE that cascades; delete from {other} first")
    # By key, since the filter could match more rows by now.
    rows = f"where {table.having(keys, values)}"
    result = fetch(
        table.link, "\n".join([statement.head, rows, statement.order, statement.tail]), values
    )
    after = {table.key_of(image): image for image in table.lock(keys)}
    if statement.kind == "update" and after.keys() != set(keys):
        raise NotUndoable(f"AT cannot undo a change to the primary key of {table.name}")
    changed = zip(before, map(after.get, keys), strict=True)
    return Effect(result, keys, [(old, new) for old, new in changed if old != new])


def _check_assignments(table: Table, statement: Statement) -> None:
    is_postgres = table.link.dialect == "postgres"
    fixed = [it.name for it in table.columns if it.is_key or (it.is_counted and is_postgres)]
    cascading = [name for it in table.referrers if it.acts_on_update for name in it.referenced]
    for names, why in [(fixed, "identifies its row"), (cascading, "cascades to another table")]:
        if name := next((name for name in names if name.lower() in statement.columns), None):
            raise NotUndoable(f"AT cannot undo a change to {table.name}.{name}, which {why}")


def _insert_returning(table: Table, statement: Statement, values: Parameters) -> Effect:
    returning = f"{statement.tail}\n," if statement.tail else "returning"
    sql = f"{statement.head}\n{returning} {table.images_of(table.keys)}"
    result, keys = _with_keys(table, sql, values)
    images = _new_rows(table, table.lock(keys), len(keys))
    counted = [place for place, column in enumerate(table.columns) if column.is_counted]
    if table.link.dialect == "mysql" and counted and keys:
        first = next(image for image in images if table.key_of(image) == keys[0])
        result = result._replace(lastrowid=int(first[counted[0]] or 0))
    return Effect(result, keys, [(None, image) for image in images])


def _insert_known_keys(table: Table, statement: Statement, values: Parameters) -> Effect:
    keys = _given_keys(table, statement, values)
    is_counted = None in keys[0]
    existed = not is_counted and table.lock(keys, raw=True)
    result = fetch(table.link, statement.sql, values)
    if is_counted:
        [(step,)] = table.link.query("select @@auto_increment_increment")
        # Under NO_AUTO_VALUE_ON_ZERO, zeros stay zeros.
        step = step if result.lastrowid else 0
        for place, key in enumerate(keys):
            key[key.index(None)] = result.lastrowid + place * step
    images = _new_rows(table, [] if existed else table.lock(keys, raw=True), len(keys))
    return Effect(result, [*map(table.key_of, images)], [(None, image) for image in images])


def _given_keys(table: Table, statement: Statement, values: Parameters) -> list[list[Any]]:
    """Return each row's key, with `None` for the one part that a counter will give."""
    refusal = NotUndoable(
        "on MySQL, AT can undo only an INSERT ... VALUES that gives each key as a parameter or a "
        "constant, or leaves it to AUTO_INCREMENT in every row"
    )
    names = statement.columns or [it.name.lower() for it in table.all_columns if not it.is_hidden]

    def key_of(row: dict[str, Value | None]) -> list[Any]:
        key = []
        for column in table.keys:
            given = row.get(column.name.lower())
            if given is None and column.name.lower() in row:
                raise refusal
            value = given and (values[given.parameter] if given.parameter else given.literal)
            if value is None and not column.is_counted:
                raise refusal
            key.append(None if column.is_counted and value == 0 else value)
        return key

    _check_count(len(statement.rows or ()))
    keys = [key_of(dict(zip(names, row, strict=False))) for row in statement.rows or ()]
    if len({None in key for key in keys}) != 1:
        raise refusal
    return keys


def _new_rows(table: Table, images: list[Image], count: int) -> list[Image]:
    if len(images) != count:
        raise NotUndoable(f"AT cannot find the new rows of {table.name} by their keys")
    return images
