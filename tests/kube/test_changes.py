"""Scaling and upgrading under load."""

import contextlib
import itertools
import json
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

from kubernetes import CHART, OPERATOR, until
from load import under_load


def assert_fully_replicated(cluster, nodes):
    def is_spread():
        status = cluster.store_status()
        groups = [group["replicas"] for group in [status["meta"], *status["shards"]]]
        return (
            [node["state"] for node in status["nodes"]] == ["active"] * nodes
            and all(len(replicas) == 3 for replicas in groups)
            and len(set().union(*groups)) == nodes
            and not status["problems"]
        )

    cluster.settle(nodes)
    until(is_spread, cluster.store_status)
    until(lambda: len(cluster.claims()) == len(cluster.pods()) == nodes, cluster.claims)


@contextlib.contextmanager
def killing_the_operator(namespace):
    """Yields the steps that it has reported. Each new one has it killed."""
    doing = '-ojsonpath={.status.conditions[?(@.type=="Progressing")].message}{"\\n"}'
    command = ["kubectl", "-n", namespace.name, "get", "trothcluster/demo", "--watch", doing]
    steps = []

    def kill_at_each(lines):
        for step, _ in itertools.groupby(lines):
            steps.append(step)
            namespace.kubectl("delete", "pods", OPERATOR, "--force", "--grace-period=0")

    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as watch,
        ThreadPoolExecutor(1) as pool,
    ):
        killing = pool.submit(kill_at_each, watch.stdout)
        try:
            yield steps
        finally:
            watch.kill()
        killing.result()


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


def test_one_node_grows_to_three_and_shrinks_again(namespace):
    cluster = namespace.install("cluster.nodes=1", "cluster.replicas=1")
    cluster.settle(1)
    with under_load(cluster):
        cluster.change(nodes=3, replicas=3)
        assert_fully_replicated(cluster, 3)
        cluster.change(nodes=1, replicas=1)
        cluster.settle(1)


def test_a_volume_grows_once_its_class_allows_it(namespace):
    cluster = namespace.install("cluster.nodes=1", "cluster.replicas=1")
    cluster.settle(1)
    claim = lambda: namespace.get("pvc", "data-demo-0")["spec"]  # noqa: E731

    def allow_growth(is_allowed):
        change = json.dumps({"allowVolumeExpansion": is_allowed})
        namespace.kubectl("patch", "storageclass", claim()["storageClassName"], f"--patch={change}")

    cluster.change(storage={"size": "20Gi"})
    cluster.await_condition("Degraded", "cannot change the PersistentVolumeClaim data-demo-0")
    allow_growth(True)
    try:
        until(lambda: claim()["resources"]["requests"]["storage"] == "20Gi", claim)
    finally:
        allow_growth(False)


def test_a_spec_that_cannot_be_carried_out_leaves_the_nodes_looked_after(namespace, cluster):
    pods = cluster.pod_ids()
    cluster.change(nodes=4, extraArgs=["--memory=2GiB"])
    cluster.await_condition("Progressing", "Failing: .* cannot have --memory")
    assert cluster.conditions()["Ready"]["status"] == "True"
    assert cluster.pod_ids() == pods
    with cluster.held_down(2):
        budget = lambda: namespace.get("pdb", "demo")["spec"]  # noqa: E731
        until(lambda: budget()["maxUnavailable"] == 0, budget)
    cluster.change(nodes=3, extraArgs=None)
    cluster.settle()


def test_an_operator_that_keeps_being_killed_carries_on(namespace):
    cluster = namespace.install("cluster.nodes=4")
    with killing_the_operator(namespace) as steps:
        cluster.settle(4)
        with under_load(cluster):
            cluster.change(nodes=3, image="troth:next")
            assert_fully_replicated(cluster, 3)
    for step in ["Forming", "Moving the copies off", "Removing", "Restarting"]:
        assert step in "".join(steps)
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
