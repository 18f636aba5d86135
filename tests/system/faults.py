"""Faults for a running cluster, in an order that a seed decides."""

import collections
import contextlib
import itertools
import random
import time

from cluster import hosts
from network import CLIENT, both_ways, one_way

# From too short for an election to long enough for links and leases to lapse.
FAULT_SECONDS = [0.3, 1.2, 1.2, 2, 2, 3.5, 6]


class Faults:
    def __init__(self, cluster, seed):
        self.cluster, self.random = cluster, random.Random(seed)
        self.tally = collections.Counter()

    def rounds(self):
        """Yields the faults that are to strike together. Every kind comes once before any twice."""
        of_processes = [self.sigkill, self.sigkill_of_all, self.sigstop, self.sigterm]
        of_network = [self.partition, self.one_way_partition, self.bridge, self.lost_replies]
        for together in itertools.cycle([True, False]):
            self.random.shuffle(of_processes)
            self.random.shuffle(of_network)
            for pair in zip(of_network, of_processes, strict=True):
                yield from [pair] if together else [pair[:1], pair[1:]]

    def strike(self, faults):
        """Returns when the `faults` have come and gone."""
        seconds = self.random.choice(FAULT_SECONDS)
        with contextlib.ExitStack() as stack:
            for fault in faults:
                name = fault.__name__.replace("_", " ")
                nodes = self.random.sample(self.cluster.nodes, len(self.cluster.nodes))
                few = self.random.randint(1, len(nodes) // 2)
                clock = time.strftime("%H:%M:%S", time.gmtime())
                print(f"{clock} {name} for {seconds} s: minority {nodes[:few]}, rest {nodes[few:]}")
                stack.enter_context(fault(nodes[:few], nodes[few:]))
                self.tally[name] += 1
            time.sleep(seconds)
        time.sleep(self.random.uniform(0, 2))
        self.cluster.check_running()

    def sigkill(self, minority, _):
        return _restarted(minority, lambda node: node.kill())

    def sigkill_of_all(self, minority, majority):
        return self.sigkill(minority + majority, [])

    def sigterm(self, minority, _):
        return _restarted(minority, lambda node: node.terminate())

    @contextlib.contextmanager
    def sigstop(self, minority, _):
        with contextlib.ExitStack() as stack:
            for node in minority:
                stack.enter_context(node.paused())
            yield

    def partition(self, minority, majority):
        sides = hosts(minority), hosts(majority)
        # The clients are on one side, or on the other, or see both.
        self.random.choice([*sides, []]).append(CLIENT)
        return self._cut(both_ways(*sides))

    def one_way_partition(self, minority, majority):
        return self._cut(one_way(*self.random.sample([hosts(minority), hosts(majority)], 2)))

    def bridge(self, minority, majority):
        """One node sees two sides that cannot see each other."""
        return self._cut(both_ways(hosts(minority), hosts(majority[1:])))

    def lost_replies(self, minority, majority):
        return self._cut(one_way(hosts(minority + majority), [CLIENT]))

    @contextlib.contextmanager
    def _cut(self, pairs):
        self.cluster.network.cut(pairs)
        try:
            yield
        finally:
            self.cluster.network.heal()


@contextlib.contextmanager
def _restarted(nodes, stop):
    for node in nodes:
        stop(node)
    yield
    for node in nodes:
        node.start()
