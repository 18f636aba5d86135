"""AT puts back exactly what was there."""

import itertools
import json

import pytest

from tables import NAMES, Table, undone
from troth.coordinator import NotUndoable
from troth.coordinator._at import execution

# Each type, with values that are easily got wrong.
TYPES = {
    "postgres": {
        "numeric": ["1.10", "'NaN'", "1e-40", "12345678901234567890.123456789"],
        "real": ["0.1", "'-0'", "'Infinity'", "1.17549435e-38"],
        "double precision": ["0.1::float8 + 0.2", "5e-324"],
        "timestamptz": ["'2026-10-25 00:30:00.000001Z'", "'infinity'", "'0001-01-01 00:00Z BC'"],
        "timestamp": ["'2026-02-03 04:05:06.789'"],
        "date": ["'2026-02-03'"],
        "interval": ["'-1 month +2 days -3 microseconds'"],
        "json": ["""'{"b": 1.0,  "a": 2, "a": 3}'""", "'null'"],
        "jsonb": ["""'{"n": 1.000, "s": "é"}'""", "'null'"],
        "bytea": [r"'\x00ff5c27'", "''"],
        "text": ["''", "'NULL'", r"'it''s 100% \ 🦀 '"],
        "char(4)": ["'a'"],
        "int[]": ["'[0:1]={1,NULL}'", "'{}'"],
        "boolean": ["true", "false"],
        "uuid": ["gen_random_uuid()"],
    },
    "mariadb": {
        "decimal(40, 20)": ["1.10", "12345678901234567890.12345678901234567891"],
        "bigint unsigned": ["18446744073709551615"],
        "float": ["1.2345678", "16777217", "1.17549435e-38"],
        "double": ["0.1e0 + 0.2e0", "5e-324"],
        "timestamp(6) null": ["from_unixtime(1792888200.000001)", "'0000-00-00'"],
        "datetime(6)": ["'2026-02-03 04:05:06.789'", "'2026-00-00'"],
        "time(3)": ["'-838:59:59'"],
        "year": ["2026", "0"],
        "json": ["""'{"b": 1.0,  "a": 2}'""", "'null'"],
        "blob": ["x'00ff5c27'", "''"],
        "binary(3)": ["x'01'"],
        "bit(9)": ["b'100110001'"],
        "varchar(30) character set utf8mb4": ["''", "'NULL'", r"'it''s 100% \\ 🦀 '"],
        "varchar(9) character set latin1": ["'é'"],
        "enum('2', '1')": ["'1'"],
        "set('a', 'b')": ["'a,b'", "''"],
        "point": ["point(1.5, 2)"],
        "uuid": ["uuid()"],
    },
}
COUNTED = {"postgres": "int generated always as identity", "mariadb": "int auto_increment"}
# Settings that change how values look, which a worker does not share.
ODD_SESSIONS = {
    "postgres": {
        "options": "-c timezone=Asia/Kathmandu -c datestyle=SQL,DMY -c extra_float_digits=-9 "
        "-c intervalstyle=sql_standard -c bytea_output=escape"
    },
    "mariadb": {"init_command": "set time_zone = '+05:45'"},
}


@pytest.mark.parametrize(
    "change", ["update {t} set {nulls}", "update {t} set n = 2", "delete from {t}"]
)
def test_every_type_is_restored_exactly_whatever_the_settings(
    shop, co, sql, table, change, is_mysql
):
    types = {**TYPES[sql]}
    if sql == "mariadb" and is_mysql:
        del types["uuid"]
    columns = ", ".join(f"c{place} {kind}" for place, kind in enumerate(types))
    values = itertools.zip_longest(range(5), *types.values(), fillvalue="null")
    rows = (f"values ({id}, 1, {', '.join(row)})" for id, *row in values)
    t = table(f"id int primary key, n int, {columns}", *rows)
    before, nulls = t.stored(), ", ".join(f"c{place} = null" for place in range(len(types)))
    sessions = iter([ODD_SESSIONS[sql]])
    co.resource("odd", lambda: shop.servers[sql].connect(**next(sessions, {})))
    with undone(co, "odd") as connection:
        connection.execute(change.format(t=t, nulls=nulls))
        assert t.stored() != before
    assert t.stored() == before


def test_a_run_of_statements_over_composite_and_generated_columns(co, sql, table, is_mysql):
    columns = (
        f"id {COUNTED[sql]}, day date, n int unique, twice int generated always as (2 * n) stored"
    )
    t = table(
        f"{columns}, primary key (id, day)", "(day, n) values ('2026-01-01', 1), ('2026-01-02', 2)"
    )
    before = t.rows()
    with undone(co, sql) as connection, connection.cursor() as cursor:
        cursor.executemany(
            f"insert into {t} (day, n) values (%s, %s)", [("2026-01-03", 3), ("2026-01-04", 4)]
        )
        assert cursor.rowcount == 2
        assert (
            cursor.execute(
                f"UPDATE {t} AS x SET n = n + %(by)s WHERE x.n > %(by)s - 9 -- why", {"by": 10}
            ).rowcount
            == 3
        )
        cursor.execute(f"delete from {t} where n in (select 1 union select 13);")
        if sql == "mariadb" and is_mysql:
            cursor.execute(f"insert into {t} (day, n) values ('2026-01-02', 1), ('2026-01-04', 3)")
        else:
            cursor.execute(f"insert into {t} (day, n) select day, n %% 10 - %s from {t}", [1])
        assert cursor.execute(f"delete from {t} where n = 99").rowcount == 0
        assert cursor.execute(f"select n, twice from {t} order by n").fetchall() == [
            (1, 2),
            (3, 6),
            (12, 24),
            (14, 28),
        ]
    assert t.rows() == before


def test_a_commit_keeps_the_changes_and_returning_gives_only_what_was_asked(
    co, sql, table, is_mysql
):
    if sql == "mariadb" and is_mysql:
        pytest.skip("MySQL has no RETURNING")
    t = table(f"id {COUNTED[sql]} primary key, name varchar(20)")
    with co.at() as g:
        cursor = g.connection(sql).execute(
            f"insert into {t} (name) values (%s), ('100%%') returning name", ["a'"]
        )
        assert (cursor.fetchall(), len(cursor.description)) == ([("a'",), ("100%",)], 1)
        cursor = g.connection(sql).execute(f"insert into {t} (name) values ('5%')")
        assert (cursor.description, cursor.lastrowid) == (None, 3 if sql == "mariadb" else None)
        assert list(
            g.connection(sql).execute(f"delete from {t} where name like '1%' returning id")
        ) == [(2,)]
    assert t.rows() == [(1, "a'"), (3, "5%")]


def test_placeholders_mean_what_they_do_to_the_driver(co, sql, table):
    t = table("id int primary key, name varchar(9)", "values (1, 'a%'), (2, 'ab'), (3, 'c')")
    before, among = t.rows(), "= any(%s)" if sql == "postgres" else "in %s"
    with undone(co, sql) as connection:
        for condition, values, count in [
            ("name = %(n)s or %(n)s is null; -- note", {"n": "c"}, 1),
            ("name like %s escape %s", ["a!%", "!"], 1),
            (f"id {among}", [[1, 3]], 2),
            (f"id in (select * from (select id from {t} limit %s) as few)", [2], 2),
        ]:
            change = f"update {t} as x set name = concat(name, '.') where {condition}"
            assert connection.execute(change, values).rowcount == count
    assert t.rows() == before


def test_names_and_keys_stay_text(co, sql, table):
    mark = '"' if sql == "postgres" else "`"
    name, column = (f"{mark}{it} {mark}{mark}; %s {{}} --{mark}" for it in ["T", "where"])
    t = table(
        f"{column} varchar(40) primary key, n int",
        "values ('x''); drop table x; %s', 1)",
        name=name,
    )
    before = t.rows()
    with undone(co, sql) as connection:
        connection.execute(f"update {t} set n = 2 where {column} <> ''")
        connection.execute(f"insert into {t} values ('b', 3)")
        assert connection.execute(f"delete from {t}").rowcount == 2
    assert t.rows() == before


def test_the_forms_of_mysql(shop, co):
    columns = "id serial, n int unique, at timestamp(6) on update now(6)"
    t = Table(shop.servers["mariadb"], columns, "(n) values (1), (2), (3)")
    shop.servers["mariadb"].query(f"update {t} set id = 0 where n = 3")
    before = t.rows()
    with undone(co, "mariadb") as connection:
        connection.execute(f"update {t} set n = n--1 order by n desc # from the top")
        assert connection.execute(f"delete from {t} order by n desc limit %s", [1]).rowcount == 1
        assert connection.execute(f"insert into {t} set n = %s", [9]).rowcount == 1
    assert t.rows() == before


def test_inserts_where_there_is_no_returning(shop, co, monkeypatch):
    monkeypatch.setattr(execution, "has_returning", lambda _: False)
    t = Table(
        shop.servers["mariadb"],
        "id int auto_increment, tag char(2), primary key (id, tag)",
        "values (1, 'a')",
    )
    with undone(co, "mariadb") as connection:
        assert connection.execute(f"insert into {t} (tag) values ('b'), (%s)", ["c"]).lastrowid == 2
        connection.execute(f"insert into {t} values (null, 'd'), (default, 'e'), (%s, 'f')", [0])
        connection.execute(f"insert into {t} values (-1, 'g'), (%s, 'h')", [50])
        assert len(t.rows()) == 8
        for refused in [
            "select 9, 'x'",
            "values (4 + 5, 'x')",
            "values (9, 'x'), (null, 'y')",
            "values ('8.6', 'x')",
        ]:
            with pytest.raises(NotUndoable):
                connection.execute(f"insert into {t} {refused}")
        assert len(t.rows()) == 8
    assert t.rows() == [(1, "a")]


def test_zeros_that_no_counter_replaces_are_not_taken_for_other_rows(shop, co, monkeypatch):
    monkeypatch.setattr(execution, "has_returning", lambda _: False)
    server = shop.servers["mariadb"]
    t = Table(
        server, "id int auto_increment, tag char(1), primary key (id, tag)", "values (1, 'b')"
    )
    co.resource("zeros", lambda: server.connect(sql_mode="NO_AUTO_VALUE_ON_ZERO"))
    with undone(co, "zeros") as connection:
        connection.execute(f"insert into {t} values (0, 'a'), (0, 'b')")
    assert t.rows() == [(1, "b")]


def test_json_that_its_text_does_not_give_back(shop, co):
    document = "json_object('price', 1.10, 'on', date '2026-02-03')"
    t = Table(
        shop.servers["mariadb"], "id int primary key, n int, j json", f"values (1, 1, {document})"
    )
    before = t.rows()
    with undone(co, "mariadb") as connection:
        connection.execute(f"update {t} set n = 2")
    assert t.rows() == before
    with undone(co, "mariadb") as connection:
        connection.execute(f"delete from {t}")
    assert [json.loads(j) for *_, j in t.rows()] == [{"price": 1.1, "on": "2026-02-03"}]


def test_rows_that_refer_to_each_other_are_restored_in_an_order_that_works(co, sql, table):
    name = next(NAMES)
    t = table(
        f"id int primary key, up int, foreign key (up) references {name} (id)",
        "values (1, null), (2, 1), (3, 2)",
        name=name,
    )
    before = t.rows()
    with undone(co, sql) as connection:
        connection.execute(f"delete from {t}" + (" order by id desc" if sql == "mariadb" else ""))
        connection.execute(f"insert into {t} values (5, null), (4, 5), (6, 4)")
    assert t.rows() == before


def test_a_row_that_refers_to_itself_and_a_swap_under_a_deferrable_constraint(co, sql, table):
    name, unique = next(NAMES), "unique deferrable" if sql == "postgres" else ""
    reference = f"foreign key (up) references {name} (id) on delete cascade"
    rows = "values (1, null, 1), (2, 1, 2)"
    t = table(f"id int primary key, up int, place int {unique}, {reference}", rows, name=name)
    before = t.rows()
    with undone(co, sql) as connection:
        connection.execute(f"update {t} set place = 3 - place")
        connection.execute(f"insert into {t} values (3, 3, 3)")
        connection.execute(f"delete from {t}")
    assert t.rows() == before
