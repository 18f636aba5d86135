"""The undo table, and putting rows back as they were."""

from __future__ import annotations

from dataclasses import dataclass

from troth.coordinator import _format
from troth.coordinator._at.catalog import describe_table
from troth.coordinator._at.table import Image, Table
from troth.coordinator._drivers.sql import SqlLink
from troth.coordinator._errors import NotUndoable, Stuck, describe

# Whatever was stored must be storable again, a zero in a counted column and a zero date too.
_MYSQL_SETTINGS = "set time_zone = '+00:00', sql_mode = 'NO_AUTO_VALUE_ON_ZERO,ALLOW_INVALID_DATES'"


@dataclass
class Images:
    """What one statement did: each row before and after, or `None` where it did not exist."""

    schema: str
    table: str
    columns: list[str]
    rows: list[tuple[Image | None, Image | None]]

    @staticmethod
    def of(table: Table, rows: list[tuple[Image | None, Image | None]]) -> Images:
        return Images(table.schema, table.name, [column.name for column in table.columns], rows)


def save(link: SqlLink, key: str, number: int, images: Images) -> None:
    insert = "insert into troth_undo (branch, number, images) values (%s, %s, %s)"
    link.check_fits(text := _format.dump(vars(images)))
    link.query(insert, [key, number, text])


def _numbers(link: SqlLink, key: str) -> list[int]:
    """Rows are locked only by their whole keys. InnoDB would lock the gap beside a range too."""
    listing = "select number from troth_undo where branch = %s order by number desc"
    return [number for (number,) in link.query(listing, [key])]


def drop(link: SqlLink, key: str) -> None:
    for number in _numbers(link, key):
        link.query("delete from troth_undo where branch = %s and number = %s", [key, number])


def restore(link: SqlLink, key: str) -> None:
    """Undo the statements of a branch, last first, and drop their images."""
    if link.dialect == "mysql":
        link.is_spent = True
        link.query(_MYSQL_SETTINGS)
    else:
        link.query("set constraints all deferred")
    tables: dict[tuple[str, str], Table] = {}
    for number in _numbers(link, key):
        one = "select images from troth_undo where branch = %s and number = %s"
        images = Images(**_format.load(link.query(one, [key, number])[0][0], f"undo image {key}"))
        if (name := (images.schema, images.table)) not in tables:
            try:
                tables[name] = describe_table(link, *name)
            except NotUndoable as error:
                raise Stuck(str(error)) from error
        _restore_rows(tables[name], images)
    try:
        link.check_constraints()
    except link.integrity_error as error:
        raise Stuck(f"its rows cannot be restored: {describe(error)}") from error
    drop(link, key)


def _restore_rows(table: Table, images: Images) -> None:
    if images.columns != [column.name for column in table.columns]:
        raise Stuck(f"the columns of {table.name} have changed")
    keys = [table.key_of(before or after or []) for before, after in images.rows]
    current = {table.key_of(image): image for image in table.lock(keys)}
    left = list(images.rows)
    for key, (_, after) in zip(keys, images.rows, strict=True):
        # Even one that is back as it was has had a write of its own, which an undo would swallow.
        if current.get(key) != after:
            raise Stuck(f"a row of {table.name} was changed from outside; its key's image is {key}")
    # A constraint may need one row restored ahead of another.
    while left:
        left.reverse()
        refused = [(row, cause) for row in left if (cause := _restore_row(table, *row))]
        if len(refused) == len(left):
            raise Stuck(f"a row of {table.name} cannot be restored: {refused[0][1]}")
        left = [row for row, _ in refused]
    if wrong := _differing(table, images):
        raise Stuck(f"a row of {table.name} would not be as it was; its key's image is {wrong}")


def _differing(table: Table, images: Images) -> object:
    wanted = {table.key_of(before): before for before, _ in images.rows if before is not None}
    found = {table.key_of(image): image for image in table.lock(list(wanted))}
    return next((key for key, image in wanted.items() if found.get(key) != image), None)


def _restore_row(table: Table, before: Image | None, after: Image | None) -> str | None:
    """Return why it cannot be done, if so."""
    link = table.link
    link.query("savepoint troth_row")
    try:
        if before is not None:
            table.insert(before) if after is None else table.update(before, after)
        elif other := table.dependents([key := table.key_of(after or [])]):
            return f"rows of {other} refer to it"
        else:
            table.delete(key)
    except link.integrity_error as error:
        link.query("rollback to savepoint troth_row")
        return describe(error)
    link.query("release savepoint troth_row")
    return None
