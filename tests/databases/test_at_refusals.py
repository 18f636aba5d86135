"""AT refuses what it could not undo."""

import pytest

import troth
from tables import Table, undone
from troth.coordinator import NotUndoable
from troth.coordinator._at import execution

REFUSED = {
    "both": [
        ("drop table {t}", "DROP"),
        ("truncate {t}", "TRUNCATE"),
        ("call anything()", "CALL"),
        ("commit", "COMMIT"),
        ("delete from {t}; delete from {t}", "one statement"),
        ("delete from {t} where", "parse"),
        ("update {t} set id = 5", "identifies its row"),
        ("update {t} set n = 1, ID = id + 1", "identifies its row"),
        ("delete from {keyless}", "no primary key"),
        ("delete from {t}_view", "not an ordinary table"),
        ("delete from nowhere", "no table"),
        ("delete from {triggered}", "has triggers"),
        ("delete from {t}", "cascades"),
        ("update {t} set n = {t}_writer(n)", "may write"),
        ("select {t}_writer(n) from {t} for update", "may write"),
        ("update {t} set code = 2", "cascades"),
        ("select * from {t} a join {t} b on a.id = b.id for update", "one table"),
        ("select {t}_writer(1)", "may write"),
        ("select * from {t} limit 1 for update skip locked", "skip"),
        ("select sum(n) from {t} for update", "one table"),
    ],
    "postgres": [
        ("insert into {t} values (1) on conflict (id) do update set n = 2", "upsert"),
        ("insert into {t} values (1) on conflict do nothing", "upsert"),
        ("update {t} set n = 2 from {keyless}", "joins"),
        ("delete from {t} using {keyless}", "joins"),
        ("with gone as (delete from {t} returning *) select * from gone", "inside another"),
        ("select * into copy from {t}", "inside another"),
    ],
    "mariadb": [
        ("insert into {t} (id) values (1) on duplicate key update n = 2", "upsert"),
        ("insert ignore into {t} (id) values (1)", "upsert"),
        ("replace into {t} (id) values (1)", "REPLACE"),
        ("update {t}, {keyless} set {t}.n = 2", "one table"),
        ("delete a from {t} a join {keyless} b", "joins"),
        ("update {t} set n = 1 /*! , id = 5 */", "/\\*!"),
        ("delete from {t}_isam", "not in InnoDB"),
    ],
}


def test_what_cannot_be_undone_is_refused_and_the_transaction_goes_on(shop, co, sql, table):
    t = table("id int primary key, n int, code int unique", "values (1, 1, 1)")
    keyless, triggered = table("a int, b int", "values (1, 1)"), table("id int primary key")
    cascading = f"foreign key (code) references {t} (code) on delete cascade on update cascade"
    child = table(f"id int primary key, code int, {cascading}", "values (1, 1)")
    query = shop.servers[sql].query
    query(f"create view {t}_view as select * from {t}")
    body = "language sql return n" if sql == "postgres" else "deterministic return n"
    query(f"create function {t}_writer(n int) returns int {body}")
    if sql == "postgres":
        query(
            f"create trigger t before update on {triggered} "
            "for each row execute function suppress_redundant_updates_trigger()"
        )
    else:
        query(f"create trigger t before insert on {triggered} for each row set new.id = 1")
        query(f"create table {t}_isam (id int primary key) engine = MyISAM")

    with undone(co, sql) as connection:
        for statement, cause in REFUSED["both"] + REFUSED[sql]:
            with pytest.raises(NotUndoable, match=cause):
                connection.execute(statement.format(t=t, keyless=keyless, triggered=triggered))
        assert t.rows() == [(1, 1, 1)]
        connection.execute(f"delete from {child}")
        connection.execute(f"delete from {t}")
    assert (t.rows(), child.rows()) == ([(1, 1, 1)], [(1, 1)])


def test_a_statement_over_as_many_rows_as_are_allowed_is_undone(co, sql, table):
    rows = ", ".join(f"({n // 50}, 'k{n % 50}', 1)" for n in range(execution.ROWS))
    t = table("a int, b varchar(9), n int, primary key (a, b)", f"values {rows}")
    before = t.rows()
    with undone(co, sql) as connection:
        assert connection.execute(f"delete from {t}").rowcount == execution.ROWS
    assert t.rows() == before


def test_a_statement_over_too_many_rows_does_nothing(co, sql, table, monkeypatch):
    monkeypatch.setattr(execution, "ROWS", 2)
    t = table("id int primary key, n int", "values (1, 1), (2, 2), (3, 3)")
    with co.at() as g:
        for statement in [f"delete from {t}", f"insert into {t} values (4, 4), (5, 5), (6, 6)"]:
            with pytest.raises(troth.LimitExceeded, match="2 rows"):
                g.connection(sql).execute(statement)
    assert len(t.rows()) == 3


def test_an_account_with_the_least_privileges_still_sees_triggers(shop, co, is_mysql):
    server = shop.servers["mariadb"]
    t = Table(server, "id int primary key")
    server.query(f"create trigger {t} before insert on {t} for each row set new.id = 1")
    server.query("create user clerk@localhost")
    privileges = "select, insert, update, delete" + (", trigger" if is_mysql else "")
    server.query(f"grant {privileges} on test.* to clerk@localhost")
    co.resource("clerk", lambda: server.connect(user="clerk"))
    with pytest.raises(NotUndoable, match="triggers"), co.at() as g:
        g.connection("clerk").execute(f"insert into {t} values (1)")
