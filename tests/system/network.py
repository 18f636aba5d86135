"""Hosts on a bridge that can drop the packets between any two of them.

Each node's host is a namespace, and so is the bridge. The tests' own namespace is the host CLIENT.
"""

import contextlib
import itertools
import re

from namespaces import NetworkNamespace, run

CLIENT = "10.76.54.100"


def one_way(senders, receivers):
    return set(itertools.product(senders, receivers))


def both_ways(some, others):
    return one_way(some, others) | one_way(others, some)


class Network:
    def __init__(self, hosts):
        self.hosts = [f"10.76.54.{number + 1}" for number in range(hosts)]
        self.namespaces = {}

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            self.bridge = stack.enter_context(contextlib.closing(NetworkNamespace()))
            _ip(self.bridge.enter, "link add bridge0 up type bridge")
            for port, host in enumerate(self.hosts):
                self.namespaces[host] = stack.enter_context(contextlib.closing(NetworkNamespace()))
                self._plug_in(host, f"port{port}", self.namespaces[host].enter)
            self._plug_in(CLIENT, "client", [])
            # The kernel removes namespaces in its own time, and the next test needs this name.
            stack.callback(_ip, [], "link delete cable0")
            self.stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self.stack.close()

    def _plug_in(self, host, port, enter):
        _ip(
            enter,
            "link set lo up",
            f"link add cable0 type veth peer name {port} netns {self.bridge.path}",
            f"address add {host}/24 dev cable0",
            "link set cable0 up",
        )
        _ip(self.bridge.enter, f"link set {port} master bridge0 up")

    def cut(self, pairs):
        """Silently drops the packets of each (sender, receiver), in place of any earlier cut."""
        rules = "".join(f"ip saddr {a} ip daddr {b} counter drop;" for a, b in sorted(pairs))
        chain = f"chain cuts {{ type filter hook forward priority 0; {rules} }}"
        ruleset = f"flush ruleset\ntable bridge troth {{\n{chain}\n}}\n"
        run(*self.bridge.enter, "nft", "--file", "-", stdin=ruleset)

    def heal(self):
        self.cut([])

    def dropped(self):
        """How many packets the present cut has dropped."""
        ruleset = run(*self.bridge.enter, "nft", "list", "ruleset")
        return sum(map(int, re.findall(r"counter packets (\d+)", ruleset)))


def _ip(enter, *commands):
    run(*enter, "ip", "-batch", "-", stdin="\n".join(commands) + "\n")
