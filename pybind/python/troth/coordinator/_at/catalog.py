"""Reading what a table is made of, and refusing one whose changes could not be undone."""

from __future__ import annotations

import itertools
from typing import Any

from troth.coordinator._at.table import TOO_LONG, Column, Referrer, Table, quote
from troth.coordinator._drivers.sql import SqlLink
from troth.coordinator._errors import NotUndoable

_POSTGRES_TABLE = """
select c.oid, n.nspname, c.relname,
    case
        when c.relkind not in ('r', 'p') or c.relpersistence = 't' then 'is not an ordinary table'
        when c.relkind = 'r' and c.relhassubclass then 'is inherited from'
        when c.relhasrules then 'has rules'
        when exists (
            select from pg_trigger
            where not tgisinternal and tgenabled <> 'D'
                and (tgrelid = c.oid or tgrelid in (select relid from pg_partition_tree(c.oid)))
        ) then 'has triggers'
    end
from pg_class c join pg_namespace n on n.oid = c.relnamespace
where c.oid = to_regclass(concat_ws('.', quote_ident(%s), quote_ident(%s)))"""
_POSTGRES_COLUMNS = """
select attname, coalesce(attnum = any(conkey), false), attgenerated <> '', attidentity = 'a'
from pg_attribute left join pg_constraint on conrelid = attrelid and contype = 'p'
where attrelid = %s and attnum > 0 and not attisdropped order by attnum"""
_POSTGRES_REFERRERS = """
select n.nspname, c.relname,
    array(select attname::text from unnest(conkey) with ordinality as k (number, place)
        join pg_attribute on attrelid = conrelid and attnum = number order by place),
    array(select attname::text from unnest(confkey) with ordinality as k (number, place)
        join pg_attribute on attrelid = confrelid and attnum = number order by place),
    confdeltype not in ('a', 'r'), confupdtype not in ('a', 'r')
from pg_constraint join pg_class c on c.oid = conrelid
    join pg_namespace n on n.oid = c.relnamespace
where contype = 'f' and confrelid = %s"""

_MYSQL_TABLE = """
select table_schema, table_name,
    case
        when table_type <> 'BASE TABLE' then 'is not an ordinary table'
        when engine <> 'InnoDB' then 'is not in InnoDB'
        when exists (
            select 1 from information_schema.triggers
            where event_object_schema = %(schema)s and event_object_table = %(name)s
        ) then 'has triggers'
    end
from information_schema.tables where table_schema = %(schema)s and table_name = %(name)s"""
_MYSQL_COLUMNS = """
select column_name, data_type, character_set_name, collation_name, numeric_precision,
    numeric_scale, column_key = 'PRI', lower(extra)
from information_schema.columns where table_schema = %(schema)s and table_name = %(name)s
order by ordinal_position"""
_MYSQL_REFERRERS = """
select r.constraint_schema, r.table_name, r.constraint_name,
    r.delete_rule not in ('RESTRICT', 'NO ACTION'), r.update_rule not in ('RESTRICT', 'NO ACTION')
from information_schema.referential_constraints r
where r.unique_constraint_schema = %(schema)s and r.referenced_table_name = %(name)s"""
_MYSQL_REFERENCE = """
select column_name, referenced_column_name from information_schema.key_column_usage
where table_schema = %s and table_name = %s and constraint_name = %s
    and referenced_column_name is not null
order by ordinal_position"""
_WRITING_FUNCTIONS = {
    "postgres": """
        select proname from pg_proc join pg_language l on l.oid = prolang
        where provolatile = 'v' and lanname not in ('c', 'internal')
            and pronamespace <> 'pg_catalog'::regnamespace and lower(proname) = any(%s)""",
    "mysql": """
        select routine_name from information_schema.routines
        where routine_type = 'FUNCTION' and routine_schema <> 'sys'
            and sql_data_access not in ('NO SQL', 'READS SQL DATA')
            and lower(routine_name) in %s""",
}
# MariaDB's HEX gives NULL if its result would not fit in a packet.
_MYSQL_HEX = f"if({{}} is null, null, coalesce(hex({{}}), '{TOO_LONG}'))"
_MYSQL_BYTES = ("binary", "blob", "geom", "point", "linestring", "polygon")


def describe_table(link: SqlLink, schema: str | None, name: str) -> Table:
    table = (_in_postgres if link.dialect == "postgres" else _in_mysql)(link, schema, name)
    if not table.keys:
        raise NotUndoable(f"AT cannot undo changes to {name}, which has no primary key")
    return table


def check_calls(link: SqlLink, names: tuple[str, ...]) -> None:
    if found := names and link.query(_WRITING_FUNCTIONS[link.dialect], [list(names)]):
        raise NotUndoable(
            f"AT cannot undo what the function {found[0][0]} may write; if that is nothing, "
            "declare it STABLE, or READS SQL DATA"
        )


def _only(rows: list[tuple[Any, ...]], name: str) -> tuple[Any, ...]:
    if not rows:
        raise NotUndoable(f"AT finds no table {name}")
    if (flaw := rows[0][-1]) is not None:
        raise NotUndoable(f"AT cannot undo changes to {name}, which {flaw}")
    return rows[0][:-1]


def _in_postgres(link: SqlLink, schema: str | None, name: str) -> Table:
    oid, schema, name = _only(link.query(_POSTGRES_TABLE, [schema, name]), name)
    columns = [
        Column(column, "troth_image({})", "{}", *flags)
        for column, *flags in link.query(_POSTGRES_COLUMNS, [oid])
    ]
    referrers = list(itertools.starmap(Referrer, link.query(_POSTGRES_REFERRERS, [oid])))
    return Table(link, str(schema), name, columns, referrers)


def _in_mysql(link: SqlLink, schema: str | None, name: str) -> Table:
    names = {"schema": schema or link.query("select database()")[0][0], "name": name}
    schema, name = _only(link.query(_MYSQL_TABLE, names), name)
    columns = [
        Column(
            column,
            *_mysql_forms(link, *form),
            is_key=bool(is_key),
            is_computed="virtual generated" in extra or "stored generated" in extra,
            is_counted="auto_increment" in extra,
            is_hidden="invisible" in extra,
        )
        for column, *form, is_key, extra in link.query(_MYSQL_COLUMNS, names)
    ]
    referrers = []
    for *whose, constraint, on_delete, on_update in link.query(_MYSQL_REFERRERS, names):
        if on_delete or on_update:
            theirs, ours = zip(*link.query(_MYSQL_REFERENCE, [*whose, constraint]), strict=True)
            referrers.append(Referrer(whose[0], whose[1], [*theirs], [*ours], on_delete, on_update))
    return Table(link, str(schema), name, columns, referrers)


def _mysql_forms(
    link: SqlLink, kind: str, charset: str | None, collation: str, digits: int, scale: int
) -> tuple[str, str]:
    """Return the expressions for a column's image, and for the value of that."""
    if charset is not None:
        text = f"convert(unhex({{}}) using {quote(link, charset)})"
        return _MYSQL_HEX, f"{text} collate {quote(link, collation)}"
    if any(word in kind for word in _MYSQL_BYTES):
        return _MYSQL_HEX, "unhex({})"
    return {
        "bit": ("cast({} + 0 as char)", "cast({} as unsigned)"),
        "decimal": ("cast({} as char)", f"cast({{}} as decimal({digits}, {scale}))"),
        # A float's own text has too few digits.
        "float": ("cast({} + 0e0 as char)", "{}"),
        "double": ("cast({} + 0e0 as char)", "{}"),
        # A decimal in it reads back as a double, so the image is of what its text gives.
        "json": (
            "hex(cast(cast(cast({} as char charset utf8mb4) as json) as char charset utf8mb4))",
            "convert(unhex({}) using utf8mb4)",
        ),
        "timestamp": (
            "if({} is null, null, cast(coalesce(unix_timestamp({}), 0) as char))",
            "coalesce(from_unixtime(nullif(cast({} as decimal(20, 6)), 0)), '0000-00-00')",
        ),
    }.get(kind, ("cast({} as char)", "{}"))
