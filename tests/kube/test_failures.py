"""Losing pods, volumes and the operator."""

from kubernetes import is_ready, until
from load import check, under_load, write


def node_ids(cluster):
    return {node["id"] for node in cluster.store_status()["nodes"]}


def test_a_pod_that_loses_its_volume_returns_as_a_new_node(cluster):
    formed = cluster.status()["clusterID"]
    with under_load(cluster):
        for ordinal in [0, 2]:
            before = node_ids(cluster)
            cluster.lose_volumes(ordinal)
            until(lambda: len(node_ids(cluster) ^ before) == 2, cluster.status)  # noqa: B023
            until(lambda: not cluster.store_status()["problems"], cluster.store_status)
            cluster.settle()
    assert cluster.store_status()["cluster"] == formed
    cluster.troth("verify")


def test_the_loss_of_every_volume_is_reported_and_not_papered_over(cluster):
    formed = cluster.status()["clusterID"]
    cluster.lose_volumes(0, 1, 2)
    cluster.await_condition("Ready", "DataLost")
    assert not any(map(is_ready, cluster.pods().values()))

    cluster.kubectl("delete", "configmap", "demo-identity")
    cluster.settle()
    assert cluster.status()["clusterID"] != formed


def test_all_pods_return_on_new_addresses_without_the_operator(namespace, cluster):
    def addresses():
        return {pod["status"].get("podIP") for pod in cluster.pods().values()}

    before = addresses()
    with cluster.connect() as db, namespace.without_operator():
        write(db)
        cluster.kubectl("delete", "pods", cluster.selector)
        write(db)
        check(db, 2)
        assert not addresses() & before


def test_a_lost_majority_is_reported_within_30_seconds(cluster):
    with cluster.connect() as db:
        write(db)
        with cluster.held_down(1, 2):
            cluster.await_condition("Ready", "Unavailable", seconds=30)
            assert cluster.namespace.get("pdb", "demo")["spec"]["maxUnavailable"] == 0
        cluster.settle()
        check(db, 1)
