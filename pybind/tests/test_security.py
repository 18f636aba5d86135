"""TLS and tokens, as Python meets them."""

import os
import subprocess

import pytest

import troth
from nodes import TROTH, secure_node


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    with secure_node(tmp_path_factory.mktemp("secure")) as node:
        yield node


async def test_the_token_and_the_ca_come_from_arguments_or_the_environment(api, node, monkeypatch):
    address, ca, tokens = node
    url = f"troths://{address}"
    async with await api.troth.connect(url, token=tokens["read-write"], ca=ca) as db:
        await db.put("apple", "red")
    monkeypatch.setenv("TROTH_CA", str(ca))
    monkeypatch.setenv("TROTH_TOKEN", tokens["read-only"])
    async with await api.troth.connect(url) as db:
        assert await db.get("apple") == b"red"
        with pytest.raises(troth.PermissionDenied, match="read-write"):
            await db.put("apple", "green")


async def test_a_wrong_token_or_an_untrusted_node_is_named(api, node):
    address, ca, tokens = node
    for token in [None, "wrong"]:
        with pytest.raises(troth.PermissionDenied, match="token"):
            await api.troth.connect(f"troths://{address}", token=token, ca=ca)
    with pytest.raises(troth.Unavailable, match="TROTH_CA"):
        await api.troth.connect(f"troths://{address}", token=tokens["admin"], timeout=1)


def test_a_read_only_token_takes_a_backup(node, tmp_path):
    address, ca, tokens = node
    env = {**os.environ, "TROTH_CA": str(ca), "TROTH_TOKEN": tokens["read-only"]}
    subprocess.run([TROTH, "backup", tmp_path / "backup", "--url", address], env=env, check=True)
    subprocess.run([TROTH, "restore", "--check", tmp_path / "backup"], check=True)
