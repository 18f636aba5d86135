"""Real node processes, each on a host of its own."""

import contextlib
import json
import os
import re
import signal
import sys
from pathlib import Path

from namespaces import run, spawn
from network import Network
from waiting import until

# TROTH_BINARY names another build to test than the wheel's.
TROTH = os.environ.get("TROTH_BINARY") or Path(sys.executable).with_name("troth")


class Node:
    def __init__(self, host, network, folder):
        self.host, self.network = host, network
        self.address, self.http = f"{host}:7654", f"{host}:7655"
        self.data, self.log = folder / host, folder / f"{host}.log"
        self.process = None

    def __repr__(self):
        return self.host

    @property
    def enter(self):
        return self.network.namespaces[self.host].enter

    def start(self):
        serve = [TROTH, "serve", "--data", self.data, "--join", url_of(self.network)]
        serve += ["--listen", self.address, "--http", self.http, "--insecure"]
        self.process = spawn(*self.enter, *serve, log=self.log)

    def kill(self):
        self.check_running()
        self.process.kill()
        self.process.wait()

    def terminate(self):
        self.check_running()
        # A process that has only just started has no handler for the signal yet.
        self.status()
        self.process.terminate()
        assert self.process.wait(60) == 0, f"{self} did not stop cleanly:\n{self.last_words()}"

    @contextlib.contextmanager
    def paused(self):
        self.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def check_running(self):
        assert self.process.poll() is None, f"{self} stopped by itself:\n{self.last_words()}"

    def last_words(self):
        return "\n".join(self.log.read_text().splitlines()[-20:])

    def command(self, *arguments):
        """Runs `troth` on this node's host, and so on its side of any partition."""
        return run(*self.enter, TROTH, *arguments, "--url", self.address, "--timeout", 30)

    def status(self):
        return json.loads(self.command("status", "--json"))

    def leaders(self):
        """The addresses of the meta group's leader and of each shard's, as this node sees them."""
        status = self.status()
        addresses = {node["id"]: node["address"] for node in status["nodes"]}
        return [addresses.get(group["leader"]) for group in [status["meta"], *status["shards"]]]

    def elections_won(self):
        return len(re.findall(r"\bleading\b", self.log.read_text()))


class Cluster:
    def __init__(self, folder, nodes=3, split_at=()):
        self.network, self.split_at = Network(nodes), split_at
        self.nodes = [Node(host, self.network, folder) for host in self.network.hosts]
        self.url = url_of(self.network)

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            stack.enter_context(self.network)
            for node in self.nodes:
                stack.callback(_dispose_of, node)
                node.start()
            self.nodes[0].command("init", *(f"--split-at={key}" for key in self.split_at))
            self.settle()
            self.stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self.stack.close()

    def others(self, *nodes):
        return [node for node in self.nodes if node not in nodes]

    def check_running(self):
        for node in self.nodes:
            node.check_running()

    def settle(self):
        """Waits until all nodes name the same leaders. Returns those, the meta group's first."""

        def agreed():
            self.check_running()
            first, *rest = (node.leaders() for node in self.nodes)
            return all(first) and all(view == first for view in rest) and first

        nodes = {node.address: node for node in self.nodes}
        return [nodes[address] for address in until(agreed, "all nodes agree on the leaders")]


def url_of(network):
    return "troth://" + ",".join(f"{host}:7654" for host in network.hosts)


def hosts(nodes):
    return [node.host for node in nodes]


def _dispose_of(node):
    if node.process:
        node.process.kill()
        node.process.wait()
