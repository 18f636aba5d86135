"""`troth worker` and `troth global`."""

import contextlib
import json
import runpy
import subprocess
import urllib.request

import pytest

from nodes import TROTH, command, free_addresses
from troth.coordinator import GlobalAborted
from waiting import until

APPLICATION = """
import troth
from troth.coordinator import Rejected, Step

db = troth.connect()
co = troth.Coordinator(db)

def reject(call):
    raise Rejected("no")

def refund(call):
    if db.get("bank") is None:
        raise OSError("the bank is down \\x1b[2J")

count = co.saga("count", [Step("add", lambda call: db.add(call.id, 1))])
doomed = co.saga("doomed", [Step("pay", lambda call: None, refund), Step("ship", reject)])
"""


@pytest.fixture
def app(url, tmp_path, monkeypatch):
    monkeypatch.setenv("TROTH_URL", url)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "shop.py").write_text(APPLICATION)
    app = runpy.run_path("shop.py")
    with app["db"]:
        yield app


@contextlib.contextmanager
def worker(*flags):
    working = [TROTH, "worker", "shop:co", "--interval", "0.05", *flags]
    with subprocess.Popen(working, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert "working for shop:co" in process.stderr.readline()
            yield
        finally:
            process.terminate()
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode == 0


def troth_global(*args):
    done = command("global", *args)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def metrics(address):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{address}/metrics") as page:
        lines = page.read().decode().splitlines()
    return {name: float(n) for name, n in (it.rsplit(" ", 1) for it in lines if it[0] != "#")}


def test_two_workers_share_the_work_and_count_it(app):
    addresses = free_addresses(2)
    done = 'troth_worker_recoveries_total{outcome="committed",protocol="saga"}'
    with worker("--http", addresses[0]), worker("--http", addresses[1]):
        ids = [app["count"].submit() for _ in range(30)]
        until(lambda: sum(metrics(address)[done] for address in addresses) == 30)
        with pytest.raises(GlobalAborted):
            app["doomed"].run()
        until(lambda: metrics(addresses[0])['troth_global_transactions{state="aborting"}'] == 1)
        assert metrics(addresses[0])["troth_global_oldest_transaction_age_seconds"] > 0
    assert app["db"].get_many(ids) == [b"1"] * 30


def test_stuck_transactions_are_shown_retried_and_resolved(app):
    assert troth_global("list") == "There are none.\n"
    for id in ["one", "two"]:
        with pytest.raises(GlobalAborted):
            app["doomed"].run(b"\xff", id=id)
    listing = troth_global("list")
    assert "one  saga      aborting" in listing and "the bank is down" in listing
    assert "\x1b" not in listing + troth_global("show", "one")
    shown = json.loads(troth_global("show", "one", "--json"))
    assert shown["payload"] == {"base64": "/w=="} and shown["branches"][0]["state"] == "pending"

    assert "waived" in troth_global("resolve", "one")
    app["db"].put("bank", "up")
    troth_global("retry", "two")
    assert app["co"].recover().aborted == 1
    assert [it["state"] for it in json.loads(troth_global("list", "--finished", "--json"))] == [
        "aborted"
    ] * 2


def test_an_undecided_transaction_can_only_be_aborted(app):
    id = app["count"].submit()
    for flags, cause in [([], "no decision yet"), (["--commit"], "can only be aborted")]:
        assert cause in command("global", "resolve", id, *flags).stderr
    assert "aborting" in troth_global("resolve", id, "--abort")
    assert "final" in command("global", "resolve", id, "--commit").stderr


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        ("worker shop", "MODULE:ATTRIBUTE"),
        ("worker nowhere:co", "No module named 'nowhere'"),
        ("worker shop:db", "not a troth.Coordinator"),
        ("worker shop:co --http nonsense", "cannot serve metrics"),
        ("worker shop:co --interval 0", "--interval"),
        ("global show nothing", "no global transaction"),
    ],
)
def test_a_mistake_gets_one_sentence(app, args, cause):
    done = command(*args.split())
    assert done.returncode == 1 and cause in done.stderr and done.stderr.count("\n") == 1
