"""Real node processes, started through the installed `troth` command."""

import contextlib
import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

from ports import reserve_port

TROTH = str(Path(sys.executable).with_name("troth"))
ROOT = Path(__file__).parents[2]

# The keys "a", "h" and "x" each fall in a shard of their own.
SPLIT_AT = ["g", "p"]


def free_addresses(count, host="127.0.0.1"):
    ports = [reserve_port(host) for _ in range(count)]
    return [f"[{host}]:{port}" if ":" in host else f"{host}:{port}" for port in ports]


def command(*args):
    return subprocess.run([TROTH, *args], capture_output=True, text=True, timeout=90)


def run_script(source, *args, env=None, cwd=None, under=()):
    """Runs Python `source` in a new interpreter, which must exit cleanly. Returns its output."""
    done = subprocess.run(
        [*under, sys.executable, "-c", textwrap.dedent(source), *map(str, args)],
        capture_output=True,
        text=True,
        timeout=120,
        env={**os.environ, **(env or {})},
        cwd=cwd,
    )
    assert (done.returncode, done.stderr) == (0, ""), done.stdout + done.stderr
    return done.stdout


class Cluster:
    def __init__(self, folder, nodes, host="127.0.0.1"):
        self.folder = folder
        self.addresses = free_addresses(nodes, host)
        self.url = "troth://" + ",".join(self.addresses)
        self.processes = {}

    def __enter__(self):
        for node in range(len(self.addresses)):
            self.start(node)
        formed = command("init", "--url", self.url, *(f"--split-at={key}" for key in SPLIT_AT))
        assert formed.returncode == 0, formed.stderr
        return self

    def __exit__(self, *_):
        for node in list(self.processes):
            self.kill(node)

    def start(self, node):
        serve = [TROTH, "serve", "--data", self.folder / f"node{node}", "--http", "off"]
        serve += ["--listen", self.addresses[node], "--join", self.url, "--until-stdin-closes"]
        with open(self.folder / f"node{node}.log", "a") as log:
            self.processes[node] = subprocess.Popen(serve, stdin=subprocess.PIPE, stderr=log)

    def kill(self, node):
        with self.processes.pop(node) as process:
            process.kill()

    @contextlib.contextmanager
    def paused(self):
        """No node answers within the block, although all keep their connections."""
        for process in self.processes.values():
            process.send_signal(signal.SIGSTOP)
            os.waitid(os.P_PID, process.pid, os.WSTOPPED)
        try:
            yield
        finally:
            for process in self.processes.values():
                process.send_signal(signal.SIGCONT)


@contextlib.contextmanager
def secure_node(folder):
    """Yields the address of a node with TLS and tokens, its CA's file, and its tokens by role."""
    assert command("certs", folder).returncode == 0
    tokens = dict(line.split() for line in (folder / "tokens").read_text().splitlines())
    [address] = free_addresses(1)
    serve = [TROTH, "serve", "--data", folder / "node", "--http", "off", "--listen", address]
    serve += ["--certs", folder, "--tokens", folder / "tokens", "--until-stdin-closes"]
    with subprocess.Popen(serve, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL):
        env = {**os.environ, "TROTH_CA": str(folder / "ca.crt"), "TROTH_TOKEN": tokens["admin"]}
        subprocess.run([TROTH, "init", "--url", address], env=env, check=True)
        yield address, folder / "ca.crt", tokens
