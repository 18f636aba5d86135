"""`open` and `connect`."""

import http.server
import logging
import pickle
import subprocess
import threading
import time

import pytest

import troth
from nodes import Cluster, free_addresses, run_script


@pytest.fixture
def dead_address():
    return free_addresses(1)[0]


async def test_a_folder_keeps_its_data_and_has_one_user_at_a_time(api, tmp_path):
    folder = tmp_path / "new" / "bank"
    async with await api.troth.open(folder, split_at=["m"]) as db:
        await db.put_many({"a": "1", "x": "2"})
        assert repr(db).endswith(f"Database {folder}>")
        with pytest.raises(troth.TrothError, match="in use") as raised:
            await api.troth.open(folder)
        assert str(folder) in str(raised.value)
    await db.close()
    async with await api.troth.open(str(folder), split_at=["b", "c"]) as db:
        assert await db.get_many(["a", "x"]) == [b"1", b"2"]


def test_another_process_cannot_open_a_folder_in_use(tmp_path):
    with troth.open(tmp_path) as db:
        script = """
            import sys, troth
            try:
                troth.open(sys.argv[1])
            except troth.TrothError as error:
                print(error)
            """
        assert "in use" in run_script(script, tmp_path)
        assert db.add("a", 1) == 1


def test_a_dropped_database_frees_its_folder(tmp_path):
    assert [troth.open(tmp_path).add("n", 1) for _ in range(3)] == [1, 2, 3]


async def test_a_bad_path_is_a_clear_error(api, tmp_path):
    (tmp_path / "file").write_text("precious")
    with pytest.raises(troth.TrothError, match="not a directory"):
        await api.troth.open(tmp_path / "file")
    with pytest.raises(ValueError, match="empty"):
        await api.troth.open("")
    with pytest.raises(TypeError, match="list of keys"):
        await api.troth.open(tmp_path / "db", split_at="m")
    assert (tmp_path / "file").read_text() == "precious"


async def test_urls_work_as_people_type_them(api, lone_node, dead_address, monkeypatch):
    [address] = lone_node.addresses
    monkeypatch.setenv("TROTH_URL", address)
    for url in [
        None,
        address,
        f"TROTH://{address}/",
        f" troth://{dead_address}, {address} ",
        address.replace("127.0.0.1", "localhost"),
    ]:
        async with await api.troth.connect(url) as db:
            assert await db.get("absent") is None


def test_an_ipv6_address_goes_in_brackets(tmp_path):
    try:
        free_addresses(1, "::1")
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    with Cluster(tmp_path, nodes=1, host="::1") as cluster, troth.connect(cluster.url) as db:
        assert db.add("a", 1) == 1
        assert "[::1]" in repr(db)


def test_a_name_with_a_dead_address_reaches_the_live_one(tmp_path):
    if subprocess.run("unshare -rm true", shell=True, capture_output=True).returncode:
        pytest.skip("a private hosts file needs a mount namespace")
    hosts, resolver = tmp_path / "hosts", tmp_path / "host.conf"
    hosts.write_text("127.0.0.1 db.test\n127.0.0.2 db.test\n127.0.0.3 db.test\n")
    resolver.write_text("multi on\n")
    with Cluster(tmp_path, nodes=1, host="127.0.0.2") as cluster:
        run_script(
            """
            import socket, sys, troth
            found = socket.getaddrinfo("db.test", 1, type=socket.SOCK_STREAM)
            assert len(found) == 3 and found[0][4][0] != "127.0.0.2", found
            assert troth.connect(sys.argv[1]).add("a", 1) == 1
            """,
            cluster.url.replace("127.0.0.2", "db.test"),
            env={"RESOLV_HOST_CONF": str(resolver)},
            under=["unshare", "-rm", "sh", "-c", 'mount --bind "$0" /etc/hosts && "$@"', hosts],
        )


async def test_a_wrong_port_names_the_address_and_the_cause(api, dead_address):
    started = time.monotonic()
    with pytest.raises(troth.Unavailable, match=f"{dead_address}.*refused"):
        await api.troth.connect(dead_address, timeout=0.3)
    assert 0.3 <= time.monotonic() - started < 3


async def test_another_kind_of_server_is_named_as_such(api):
    class Quiet(http.server.BaseHTTPRequestHandler):
        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Quiet) as server:
        server.handle_error = lambda *_: None
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        address = f"127.0.0.1:{server.server_port}"
        with pytest.raises(troth.Unavailable, match=f"{address}.*not a Troth node"):
            await api.troth.connect(address, timeout=0.5)
        server.shutdown()


async def test_a_bad_setting_is_a_value_error_that_names_it(api, dead_address, monkeypatch):
    for url, options, named in [
        (f"http://{dead_address}", {}, "scheme"),
        ("troth://127.0.0.1:port", {}, "port"),
        ("", {}, "no host"),
        (dead_address, {"ca": "no-such.crt"}, "no-such.crt"),
        (dead_address, {"timeout": 0}, "timeout"),
    ]:
        with pytest.raises(ValueError, match=named):
            await api.troth.connect(url, **options)
    for variable, value, named in [("TROTH_CA", "a.crt", "a.crt"), ("TROTH_TOKEN", "\n", "token")]:
        with monkeypatch.context() as patch, pytest.raises(ValueError, match=named):
            patch.setenv(variable, value)
            await api.troth.connect(dead_address)


async def test_a_token_shows_up_nowhere(api, lone_node, dead_address, caplog):
    caplog.set_level(logging.DEBUG)
    shown = []
    async with await api.troth.connect(lone_node.url, token="hunter2") as db:
        shown += [repr(db), repr(vars(db)), repr(db.transaction()), repr(db.batch())]
    for url, token in [
        (dead_address, "hunter2"),
        (dead_address, "hunter2\n"),
        (f"troth://me:hunter2@{dead_address}", None),
        (f"troth://{dead_address}?token=hunter2", None),
    ]:
        with pytest.raises(troth.TrothError) as raised:
            await api.troth.connect(url, token=token, timeout=0.1)
        shown += [repr(raised.value), repr(pickle.dumps(raised.value))]
    assert "hunter2" not in " ".join([*shown, caplog.text])
