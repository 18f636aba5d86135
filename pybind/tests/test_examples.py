"""The examples, and the code blocks of the manual, run as a reader would run them."""

import re
import runpy
import subprocess
import sys

import httpx

from manuals import code_blocks
from nodes import ROOT, run_script


def run_example(name, folder):
    example = [sys.executable, ROOT / "examples" / name]
    done = subprocess.run(example, cwd=folder, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout + done.stderr
    return done.stdout


def test_the_bank_survives_the_loss_of_a_leader(tmp_path):
    output = run_example("bank.py", tmp_path)
    assert int(re.search(r"([\d,]+) more followed", output)[1].replace(",", "")) > 0
    assert "exactly once, and the total is unchanged" in output


def test_the_bookstore(tmp_path):
    output = run_example("bookstore.py", tmp_path)
    assert "1 of 8 got the name" in output
    assert "1 of 2 got the last copy; the shop has 40, the buyers 60 and 100" in output
    assert "under 100: 1, then 1; the new book had to wait" in output


def test_each_anomaly_appears_and_disappears(tmp_path):
    rows = [re.split(r"\s{2,}", line) for line in run_example("isolation.py", tmp_path).split("\n")]
    seen = {row[0]: [cell == "happens" for cell in row[1:]] for row in rows[1:] if len(row) == 6}
    levels_that_allow = {
        "dirty write": 0,
        "dirty read": 1,
        "non-repeatable read": 2,
        "phantom": 2,
        "lost update": 2,
        "write skew": 3,
    }
    assert seen == {name: [True] * n + [False] * (5 - n) for name, n in levels_that_allow.items()}


def test_the_web_service(run_loop, url, monkeypatch):
    monkeypatch.setenv("TROTH_URL", url)
    app = runpy.run_path(str(ROOT / "examples" / "service.py"))["app"]
    transfer = {"source": "alice", "target": "zoe", "amount": 70}
    exchanges = [
        ("POST", "/accounts", {"name": "alice", "balance": 100}, 201),
        ("POST", "/accounts", {"name": "zoe", "balance": 100}, 201),
        ("POST", "/accounts", {"name": "zoe", "balance": 1}, 409),
        ("PUT", "/transfers/1", transfer, 204),
        ("PUT", "/transfers/1", transfer, 204),
        ("PUT", "/transfers/1", transfer | {"amount": 5}, 409),
        ("PUT", "/transfers/2", transfer, 409),
        ("PUT", "/transfers/3", transfer | {"amount": 1, "target": "nobody"}, 404),
        ("PUT", "/transfers/4", transfer | {"amount": -1}, 422),
    ]

    async def main():
        client = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://bank.test")
        async with app.router.lifespan_context(app), client:
            for method, path, body, status in exchanges:
                assert (await client.request(method, path, json=body)).status_code == status
            assert (await client.get("/accounts")).json() == {"alice": 30, "zoe": 170}

    run_loop(main())


def test_the_python_manual(url, tmp_path):
    source = "\n".join(code_blocks("python.md", "python"))
    source += "\nwith troth.open('for-the-test') as db: test_counting(db)"
    run_script(source, env={"TROTH_URL": url}, cwd=tmp_path)


def test_the_transactions_manual(tmp_path):
    run_script("\n".join(code_blocks("transactions.md", "python")), cwd=tmp_path)


def test_the_protocol_manual_with_a_stock_grpc_client(shared_cluster, url, tmp_path):
    cluster, db = shared_cluster
    (tmp_path / "node").symlink_to(ROOT / "node")
    [generate] = [block for block in code_blocks("protocol.md", "sh") if "protoc " in block]
    script = generate.replace("python ", f"{sys.executable} ")
    subprocess.run(script, shell=True, cwd=tmp_path, check=True)
    db.put("alice", "100")
    source = "\n".join(code_blocks("protocol.md", "python"))
    source = source.replace("127.0.0.1:7654", cluster.addresses[0])
    source += "\nimport sys; assert 'troth' not in sys.modules"
    run_script(source, cwd=tmp_path, env={"no_grpc_proxy": "127.0.0.1"})
    assert db.get_many(["alice", "zoe"]) == [b"70", b"30"]
