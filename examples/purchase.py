"""The same purchase in a bookstore, by each kind of global transaction.

The buyer's money is in PostgreSQL, the stock in MySQL or MariaDB, and the count of sales in Troth.
Each way buys one book, and then fails to buy one that is sold out. It makes two tables of its own.

    pip install ".[postgres,mysql,at]"
    python examples/purchase.py postgresql://USER@HOST/DATABASE mysql://USER:PASSWORD@HOST/DATABASE

PostgreSQL needs max_prepared_transactions above zero.
"""

import contextlib
import sys
import tempfile
from collections.abc import Callable
from typing import Any
from urllib.parse import unquote, urlsplit

import psycopg
import pymysql

import troth
from troth.coordinator import Barrier, Call, GlobalAborted, Message, Rejected, Step

PRICE = 30


class SoldOut(Rejected):
    pass


def run(connection: Any, sql: str, *values: object) -> int:
    with connection.cursor() as cursor:
        cursor.execute(sql, values)
        return int(cursor.rowcount)


def charge(bank: Any, amount: int = PRICE) -> None:
    run(bank, "update example_accounts set balance = balance - %s where name = 'buyer'", amount)


def take(stock: Any, book: str, copies: int = 1) -> None:
    change = "update example_books set copies = copies - %s where title = %s and copies >= %s"
    if not run(stock, change, copies, book, copies):
        raise SoldOut(f"{book} is sold out")


class Bookstore:
    def __init__(
        self, db: troth.Database, bank: Callable[[], Any], stock: Callable[[], Any]
    ) -> None:
        self.db = db
        self.co = co = troth.Coordinator(db)
        co.resource("bank", bank)
        co.resource("stock", stock)
        co.resource("sales", db)

        def pay(call: Call) -> None:
            charge(call.connection)

        def refund(call: Call) -> None:
            charge(call.connection, -PRICE)

        def reserve(call: Call) -> None:
            take(call.connection, call.payload)

        def put_back(call: Call) -> None:
            take(call.connection, call.payload, -1)

        def keep(call: Call) -> None:
            """The try has set the money or the book aside already."""

        co.participant("pay", try_=pay, confirm=keep, cancel=refund, resource="bank")
        co.participant("book", try_=reserve, confirm=keep, cancel=put_back, resource="stock")
        steps = [
            Step("pay", pay, refund, resource="bank"),
            Step("reserve", reserve, put_back, resource="stock"),
            Step("count", lambda call: call.connection.add("sold", 1), resource="sales"),
        ]
        self.purchase = co.saga("purchase", steps)
        self.sales = co.topic("sales")
        self.counter = self.sales.consumer("counter")
        self.bank_barrier = Barrier(bank)

    def xa(self, book: str) -> None:
        with self.co.xa() as g:
            charge(g.connection("bank"))
            take(g.connection("stock"), book)
            g.tx.add("sold", 1)

    def warehouse(self, group: str, book: str) -> None:
        """In another service, this would get the group's id from a header."""
        with self.co.join(group) as joiner:
            take(joiner.connection("stock"), book)

    def group(self, book: str) -> None:
        with self.co.group() as g:
            charge(g.connection("bank"))
            self.warehouse(g.id, book)
            g.tx.add("sold", 1)

    def three_phases(self, book: str) -> None:
        def ask_warehouse(group: str) -> bool:
            return self.co.can_commit("stock")

        with self.co.group(poll=["bank", ask_warehouse]) as g:
            charge(g.connection("bank"))
            self.warehouse(g.id, book)
            g.tx.add("sold", 1)

    def tcc(self, book: str) -> None:
        with self.co.tcc() as g:
            g.try_("pay")
            g.try_("book", book)
            g.tx.add("sold", 1)

    def saga(self, book: str) -> None:
        self.purchase.run(book)

    def message(self, book: str) -> None:
        """A message cannot be taken back, so the step that may refuse goes first."""

        def settle(tx: troth.Transaction, message: Message) -> None:
            self.bank_barrier.try_(message.id, charge)
            tx.add("sold", 1)

        with self.sales.half_message(book, resource="stock") as stock:
            take(stock, book)
        self.counter.handle(settle)

    def at(self, book: str) -> None:
        with self.co.at() as g:
            charge(g.connection("bank"))
            take(g.connection("stock"), book)
            g.tx.add("sold", 1)


def main(postgres: str, mysql: str) -> None:
    def bank() -> Any:
        return psycopg.connect(postgres)

    def stock() -> Any:
        url = urlsplit(mysql)
        user, password = unquote(url.username or ""), unquote(url.password or "")
        where: dict[str, Any] = {"host": url.hostname, "port": url.port or 3306}
        return pymysql.connect(user=user, password=password, database=url.path[1:], **where)

    def query(connect: Callable[[], Any], *statements: str) -> Any:
        with connect() as connection, connection.cursor() as cursor:
            for statement in statements:
                cursor.execute(statement)
            row = cursor.fetchone() if cursor.description else [None]
            connection.commit()
            return row[0]

    query(
        bank,
        "drop table if exists example_accounts",
        "create table example_accounts (name text primary key, balance int)",
        "insert into example_accounts values ('buyer', 300)",
    )
    query(
        stock,
        "drop table if exists example_books",
        "create table example_books (title varchar(50) primary key, copies int)",
        "insert into example_books values ('Emma', 10), ('Ulysses', 0)",
    )
    with tempfile.TemporaryDirectory() as folder, troth.open(folder) as db:
        store = Bookstore(db, bank, stock)
        for way in ["xa", "group", "three_phases", "tcc", "saga", "message", "at"]:
            getattr(store, way)("Emma")
            with contextlib.suppress(SoldOut, GlobalAborted):
                getattr(store, way)("Ulysses")
            balance = query(bank, "select balance from example_accounts")
            copies = query(stock, "select sum(copies) from example_books")
            print(f"{way:<13} balance {balance}, copies {copies}, sold {int(db.get('sold') or 0)}")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
