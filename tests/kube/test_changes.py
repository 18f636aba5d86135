"""Scaling and upgrading under load."""

import contextlib
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from kubernetes import CHART, until
from load import under_load


def assert_fully_replicated(cluster, nodes):
    cluster.settle(nodes)
    status = cluster.store_status()
    assert [node["state"] for node in status["nodes"]] == ["active"] * nodes
    assert all(len(group["replicas"]) == 3 for group in [status["meta"], *status["shards"]])
    assert not status["problems"]
    until(lambda: len(cluster.claims()) == len(cluster.pods()) == nodes, cluster.claims)


@contextlib.contextmanager
def killing_the_operator(namespace):
    """Each of its pods is ended a few passes after it starts."""
    stop, kills = threading.Event(), []

    def kill():
        while not stop.wait(5):
            for pod in namespace.operator_pods():
                if pod["status"]["phase"] == "Running":
                    flags = ["--force", "--grace-period=0", "--ignore-not-found"]
                    kills.append(
                        namespace.kubectl("delete", "pod", pod["metadata"]["name"], *flags)
                    )

    with ThreadPoolExecutor(1) as pool:
        killing = pool.submit(kill)
        try:
            yield
        finally:
            stop.set()
        killing.result()
    assert len(kills) > 1


def test_scaling_ends_fully_replicated_whether_it_is_awaited_or_reversed(cluster):
    founders = cluster.pod_ids()
    with under_load(cluster):
        for nodes in [5, 3, 5]:
            cluster.scale(nodes)
            assert_fully_replicated(cluster, nodes)
        cluster.scale(3)
        cluster.await_condition("Progressing", "Draining|Removing")
        cluster.scale(5)
        assert_fully_replicated(cluster, 5)
    assert founders.items() <= cluster.pod_ids().items()
    cluster.troth("verify")


def test_an_operator_that_keeps_being_killed_carries_on(namespace):
    with killing_the_operator(namespace):
        cluster = namespace.install("cluster.nodes=4")
        cluster.settle(4)
        with under_load(cluster):
            cluster.change(nodes=3, image="troth:next")
            assert_fully_replicated(cluster, 3)
    assert cluster.images() == ["troth:next"] * 3


def test_an_upgrade_waits_while_a_node_is_down_and_shows_no_error(cluster):
    with under_load(cluster):
        with cluster.held_down(0):
            others = cluster.pod_ids()
            cluster.change(image="troth:next")
            cluster.await_condition("Progressing", "Waiting for demo-0")
            time.sleep(5)
            assert cluster.pod_ids() == others
        cluster.settle()
    assert cluster.images() == ["troth:next"] * 3


def test_a_bad_image_stops_at_one_node_and_reverting_it_recovers(namespace, cluster):
    def upgrade(image):
        namespace.helm("upgrade", "demo", CHART, "--reuse-values", f"--set=cluster.image={image}")

    before = cluster.pod_ids()
    del before["demo-2"]
    with under_load(cluster):
        # There is no such image, and that registry is the node itself.
        upgrade("127.0.0.1:9/troth:absent")
        cluster.await_condition("Progressing", "demo-2: its image .* cannot be pulled")
        time.sleep(5)
        assert cluster.conditions()["Ready"]["status"] == "True"
        upgrade("troth:dev")
        cluster.settle()
    assert before.items() <= cluster.pod_ids().items()
    assert cluster.images() == ["troth:dev"] * 3
