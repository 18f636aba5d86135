"""A table, and the SQL that reads its rows as images and writes them back.

An image is a row's values as text, in a form that gives back exactly the same values.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from troth._errors import LimitExceeded
from troth.coordinator._drivers.sql import SqlLink

Image: TypeAlias = list[str | None]
Key: TypeAlias = tuple[str | None, ...]

TOO_LONG = "?"
"""In MariaDB, the image of a value that has none, because that would not fit in a packet."""


class Parameters(dict[str, Any]):
    """The values of one statement, by the names of their placeholders."""

    def bind(self, value: Any) -> str:
        self[name := f"troth_{len(self)}"] = value
        return f"%({name})s"


def quote(link: SqlLink, *names: str) -> str:
    """Return a name that stays a name in a statement with parameters."""
    mark = '"' if link.dialect == "postgres" else "`"
    return ".".join(mark + name.replace(mark, 2 * mark).replace("%", "%%") + mark for name in names)


@dataclass(frozen=True)
class Column:
    name: str
    image: str
    """The expression for its image, with {} for its name."""
    value: str
    """The expression that turns an image back, with {} for a placeholder."""
    is_key: bool
    is_computed: bool = False
    is_counted: bool = False
    """Whether it is filled from a counter; in PostgreSQL, one that no UPDATE may override."""
    is_hidden: bool = False


@dataclass(frozen=True)
class Referrer:
    """A foreign key through which a change to the table would change another."""

    schema: str
    table: str
    columns: list[str]
    referenced: list[str]
    acts_on_delete: bool
    acts_on_update: bool


@dataclass
class Table:
    link: SqlLink
    schema: str
    name: str
    all_columns: list[Column]
    referrers: list[Referrer]
    columns: list[Column] = field(init=False)
    """Those of an image."""
    keys: list[Column] = field(init=False)

    def __post_init__(self) -> None:
        self.columns = [it for it in self.all_columns if it.is_key or not it.is_computed]
        self.keys = [column for column in self.columns if column.is_key]

    @property
    def sql(self) -> str:
        return quote(self.link, self.schema, self.name)

    def images_of(self, columns: Iterable[Column]) -> str:
        return ", ".join(it.image.replace("{}", quote(self.link, it.name)) for it in columns)

    def key_of(self, image: Image) -> Key:
        return tuple(text for it, text in zip(self.columns, image, strict=True) if it.is_key)

    def having(
        self, keys: Sequence[Sequence[Any]], values: Parameters, *, raw: bool = False
    ) -> str:
        """Return the condition for the rows with `keys`, which are images unless `raw`."""
        names = [quote(self.link, column.name) for column in self.keys]
        rows = [
            [
                values.bind(it) if raw else _value(column, it, values)
                for column, it in self._zip(key)
            ]
            for key in keys
        ]
        if len(names) == 1 and rows:
            return f"({names[0]} in ({', '.join(value for (value,) in rows)}))"
        each = (" and ".join(map("{} = {}".format, names, row)) for row in rows)
        return "(" + (" or ".join(each) or "1 = 0") + ")"

    def _zip(self, key: Sequence[Any]) -> Iterable[tuple[Column, Any]]:
        return zip(self.keys, key, strict=True)

    def lock(self, keys: Sequence[Sequence[Any]], *, raw: bool = False) -> list[Image]:
        """Lock the rows with `keys`, and return the images of those that exist."""
        values = Parameters()
        rows = f"{self.sql} where {self.having(keys, values, raw=raw)}"
        return self.lock_rows(rows, values) if keys else []

    def lock_rows(self, rows: str, values: Parameters) -> list[Image]:
        """Do the same for `rows`, which is what follows FROM."""
        select = f"select {self.images_of(self.columns)} from {rows} for update"
        images = [list(row) for row in self.link.query(select, values)]
        if self.link.dialect == "mysql" and any(TOO_LONG in image for image in images):
            raise LimitExceeded(
                f"a value in {self.name} is too long for AT, at over half of max_allowed_packet"
            )
        return images

    def dependents(self, keys: Sequence[Key]) -> str | None:
        """Return the name of a table whose rows would change if those with `keys` were deleted."""
        for it in (it for it in self.referrers if it.acts_on_delete and keys):
            values = Parameters()
            theirs = ", ".join(quote(self.link, name) for name in it.columns)
            ours = ", ".join(quote(self.link, name) for name in it.referenced)
            parents = f"select {ours} from {self.sql} where {self.having(keys, values)}"
            children = f"{quote(self.link, it.schema, it.table)} where ({theirs}) in ({parents})"
            if (it.schema, it.table) == (self.schema, self.name):
                children += f" and not {self.having(keys, values)}"
            if self.link.query(f"select 1 from {children} limit 1 for update", values):
                return it.table
        return None

    def insert(self, image: Image) -> None:
        values = Parameters()
        given = [pair for pair in zip(self.columns, image, strict=True) if not pair[0].is_computed]
        names = ", ".join(quote(self.link, column.name) for column, _ in given)
        row = ", ".join(_value(column, text, values) for column, text in given)
        override = "overriding system value" if self.link.dialect == "postgres" else ""
        self.link.query(f"insert into {self.sql} ({names}) {override} values ({row})", values)

    def update(self, image: Image, current: Image) -> None:
        values, is_postgres = Parameters(), self.link.dialect == "postgres"
        changes = []
        for column, text, now in zip(self.columns, image, current, strict=True):
            if not (column.is_key or (column.is_counted and is_postgres)):
                # All are set, or one that follows the clock would take the present time.
                name = quote(self.link, column.name)
                changes.append(f"{name} = {name if text == now else _value(column, text, values)}")
        row = self.having([self.key_of(image)], values)
        self.link.query(f"update {self.sql} set {', '.join(changes)} where {row}", values)

    def delete(self, key: Key) -> None:
        values = Parameters()
        self.link.query(f"delete from {self.sql} where {self.having([key], values)}", values)


def _value(column: Column, image: str | None, values: Parameters) -> str:
    return "null" if image is None else column.value.replace("{}", values.bind(image))
