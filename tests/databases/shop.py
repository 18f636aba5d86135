"""Accounts in PostgreSQL, in MariaDB, in the coordinator's cluster and in another."""

import itertools
import json

import troth
from nodes import command
from waiting import later, until

PRICE = 30


def move(connection, account, amount=PRICE, column="moved"):
    if isinstance(connection, troth.Transaction):
        return connection.add(f"{column}/{account}", amount)
    with connection.cursor() as cursor:
        change = f"update accounts set {column} = {column} + %s where id = %s"
        return cursor.execute(change, [amount, account]) and None


def recover(co):
    """Recovers until only what needs attention is left. A closed session takes a moment to go."""
    minutes = itertools.count(100, 2)

    def is_done():
        with later(60 * next(minutes)):
            return not co.recover().unfinished

    until(is_done)


class Shop:
    def __init__(self, postgres, mariadb, cluster, db, other):
        self.servers = {"postgres": postgres, "mariadb": mariadb}
        self.stores = {"own": db, "other": other}
        self.cluster, self.db = cluster, db
        self.accounts = itertools.count(1)
        self.settled_leaders()
        for server in self.servers.values():
            server.query("create table accounts (id int primary key, moved int, held int)")
            rows = ", ".join(f"({id}, 0, 0)" for id in range(1, 2_000))
            server.query(f"insert into accounts values {rows}")
        # So that no run has steps of its own for making Troth's tables.
        with self.coordinator("~first/") as co, co.at() as g:
            for name in self.servers:
                g.connection(name)

    def settled_leaders(self):
        """The node that leads each shard, once no hand-over is to come, which would end locks."""

        def look():
            status = json.loads(command("status", "--json", "--url", self.cluster.url).stdout)
            nodes = {
                it["id"]: self.cluster.addresses.index(it["address"]) for it in status["nodes"]
            }
            leaders = [nodes.get(shard["leader"]) for shard in status["shards"]]
            return set(leaders) == {0, 1, 2} and leaders

        return until(look)

    def open_account(self):
        return next(self.accounts)

    def coordinator(self, prefix, **options):
        co = troth.Coordinator(self.db, prefix=prefix, **options)
        for name, server in self.servers.items():
            co.resource(name, server.connect)
        for name, db in self.stores.items():
            co.resource(name, db)
        return co

    def read(self, account, *names, column="moved"):
        def read_one(name):
            if name in self.stores:
                return int(self.stores[name].get(f"{column}/{account}") or 0)
            select = f"select {column} from accounts where id = %s"
            return self.servers[name].query(select, [account])[0][0]

        return [read_one(name) for name in names]

    def prepared(self):
        return [
            *self.servers["postgres"].query("select gid from pg_prepared_xacts"),
            *self.servers["mariadb"].query("xa recover"),
            *(prepared for db in self.stores.values() for prepared in db.prepared()),
        ]

    def leftovers(self):
        images = (server.query("select branch from troth_undo") for server in self.servers.values())
        locks = [key for key, _ in self.db.scan(prefix="~") if b"/lock/" in key or b"/held/" in key]
        return [*self.prepared(), *itertools.chain(*images), *locks]
