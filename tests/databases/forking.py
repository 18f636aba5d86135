"""A program that forks inside a global transaction. The child leaves the block as it exits."""

import contextlib
import os
import sys
import warnings

import sqlalchemy

import troth

url, prefix, database, account, protocol, source = sys.argv[1:]
is_postgres = database.startswith("postgresql")
engine = sqlalchemy.create_engine(
    database.replace(":", "+psycopg:" if is_postgres else "+pymysql:", 1)
)
warnings.simplefilter("ignore", DeprecationWarning)


def connect():
    args, options = engine.dialect.create_connect_args(engine.url)
    return engine.dialect.connect(*args, **options)


co = troth.Coordinator(troth.connect(url), prefix=prefix)
co.resource("it", engine if source == "engine" else connect)


def add_one(connection):
    change = "update accounts set moved = moved + 1 where id = %s"
    connection.cursor().execute(change, [int(account)])


def session_of(g):
    cursor = g.connection("it").cursor()
    cursor.execute("select pg_backend_pid()" if is_postgres else "select connection_id()")
    return cursor.fetchone()


@contextlib.contextmanager
def block():
    if protocol == "half_message":
        with co.topic("t").half_message(1, resource="it") as connection:
            yield connection
    elif protocol == "join":
        with co.xa() as g, co.join(g.id) as joiner:
            yield joiner.connection("it")
        assert joiner.wait(30)
    else:
        with getattr(co, protocol)() as g:
            yield g.connection("it")


with co.xa() as first, co.xa() as second:
    parents = {session_of(first), session_of(second)}

with block() as connection:
    add_one(connection)
    if (child := os.fork()) == 0:
        with co.xa() as own:
            assert session_of(own) not in parents
        co.close()
        sys.exit()
    assert os.waitpid(child, 0)[1] == 0
    add_one(connection)
