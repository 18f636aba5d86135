"""The bookstore's example and the code blocks of the manual, run as a reader would run it."""

import subprocess
import sys
from pathlib import Path

from manuals import code_blocks
from nodes import ROOT, run_script


def test_each_way_buys_one_book_and_leaves_nothing_of_the_other(shop):
    urls = [server.url for server in shop.servers.values()]
    example = [sys.executable, ROOT / "examples" / "purchase.py", *urls]
    done = subprocess.run(example, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    books = [line.split(maxsplit=1)[1] for line in done.stdout.splitlines()]
    assert books == [f"balance {300 - 30 * n}, copies {10 - n}, sold {n}" for n in range(1, 8)]


def test_the_manual(shop, tmp_path):
    postgres, mariadb = shop.servers.values()
    postgres.query("create table orders (id int primary key)")
    postgres.query("create schema bank create table accounts (id int primary key, balance int)")
    postgres.query("insert into bank.accounts values (7, 100)")
    mariadb.query("create table stock (id int primary key, n int)")
    mariadb.query("create table reservations (book int primary key)")
    mariadb.query("insert into stock values (1, 10)")
    mariadb.query("insert into reservations values (17)")
    setting = Path(__file__).with_name("manual_setting.py").read_text()
    source = "\n".join([setting, *code_blocks("global-transactions.md", "python")])
    run_script(
        source, postgres.url, mariadb.port, env={"TROTH_URL": shop.cluster.url}, cwd=tmp_path
    )
    assert postgres.query("select id from orders order by id") == [(16,), (17,), (18,)]
    assert postgres.query("select balance from bank.accounts") == [(70,)]
    assert mariadb.query("select n, (select count(*) from reservations) from stock") == [(9, 0)]
    assert shop.db.get_many(["sold", "mails"]) == [b"1", b"2"]
