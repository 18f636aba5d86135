"""Scratch tables for the tests of AT, and a block that is always undone."""

import contextlib
import itertools

import pytest

from servers import MySql

NAMES = (f"t{number}" for number in itertools.count())


class Undo(Exception):
    pass


@contextlib.contextmanager
def undone(co, name):
    with pytest.raises(Undo), co.at() as g:
        yield g.connection(name)
        raise Undo
    assert co.status(g.id).state == "aborted", co.status(g.id)


class Table:
    def __init__(self, server, columns, *rows, name=None):
        self.server, self.name = server, name or next(NAMES)
        server.query(f"create table {self.name} ({columns})")
        # MySQL would refuse a zero date.
        options = {"sql_mode": "STRICT_ALL_TABLES"} if isinstance(server, MySql) else {}
        for row in rows:
            server.query(f"insert into {self.name} {row}", **options)

    def __format__(self, _):
        return self.name

    def rows(self):
        return self.server.query(f"select * from {self.name} order by 1, 2")

    def stored(self):
        """The rows as the database has them, with no driver in between."""
        if self.server.url.startswith("mysql"):
            return self.server.query(f"checksum table {self.name}")
        return self.server.query(f"select record_send(t) from {self.name} t order by 1")
