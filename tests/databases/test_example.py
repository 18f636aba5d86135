"""The bookstore's example, run as a reader would run it."""

import subprocess
import sys

from nodes import ROOT


def test_each_way_buys_one_book_and_leaves_nothing_of_the_other(shop):
    urls = [server.url for server in shop.servers.values()]
    example = [sys.executable, ROOT / "examples" / "purchase.py", *urls]
    done = subprocess.run(example, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    books = [line.split(maxsplit=1)[1] for line in done.stdout.splitlines()]
    assert books == [f"balance {300 - 30 * n}, copies {10 - n}, sold {n}" for n in range(1, 8)]
