"""Scheduled backups, and a new cluster from one."""

import socket

import boto3
import pytest
import yaml
from moto.server import ThreadedMotoServer

from kubernetes import EXAMPLES, Cluster, until
from load import check, write


@pytest.fixture
def s3(namespace):
    """The bucket and the Secret that the examples name, on an address that pods can reach."""
    addresses = namespace.all("nodes")[0]["status"]["addresses"]
    node = next(it["address"] for it in addresses if it["type"] == "InternalIP")
    with socket.socket(type=socket.SOCK_DGRAM) as route:
        route.connect((node, 9))  # chooses the local address, and sends nothing
        server = ThreadedMotoServer(route.getsockname()[0], port=0, verbose=False)
    server.start()
    url = "http://{}:{}".format(*server.get_host_and_port())
    client = boto3.Session("testing", "testing", region_name="us-east-1").client(
        "s3", endpoint_url=url
    )
    client.create_bucket(Bucket="safe")
    client.close()
    variables = ["ACCESS_KEY_ID=testing", "SECRET_ACCESS_KEY=testing", f"ENDPOINT_URL={url}"]
    literals = [f"--from-literal=AWS_{variable}" for variable in variables]
    namespace.kubectl("create", "secret", "generic", "bank-s3", *literals)
    yield
    server.stop()


def test_the_examples_back_up_to_s3_and_restore_from_it(namespace, s3):
    namespace.install("cluster.enabled=false")
    example = yaml.safe_load((EXAMPLES / "cluster.yaml").read_text())
    example["spec"]["resources"]["requests"] = {"cpu": "70m", "memory": "256Mi"}
    namespace.apply(example)
    bank = Cluster(namespace, "bank")
    bank.settle(5)
    with bank.connect() as db:
        write(db)
    namespace.kubectl("create", "job", "now", "--from=cronjob/bank-backup")
    until(lambda: bank.status().get("lastBackupTime"), bank.status)
    namespace.kubectl("delete", "trothcluster", "bank")

    namespace.kubectl("apply", "-f", EXAMPLES / "restore.yaml")
    copy = Cluster(namespace, "bank-copy")
    copy.settle()
    with copy.connect() as db:
        check(db, 1)


def test_a_scheduled_backup_restores_into_a_second_cluster_as_often_as_that_is_formed(
    namespace, cluster
):
    claim = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}}
    kind = {"apiVersion": "v1", "kind": "PersistentVolumeClaim"}
    namespace.apply(kind | {"metadata": {"name": "safe"}, "spec": claim})
    with cluster.connect() as db:
        for _ in range(20):
            write(db)
    cluster.change(backup={"schedule": "* * * * *", "keep": 2, "to": {"claimName": "safe"}})
    until(lambda: cluster.status().get("lastBackupTime"), cluster.status)

    settings = ["operator.enabled=false", "cluster.nodes=1", "cluster.replicas=1"]
    copy = namespace.install(*settings, "cluster.restore.from.claimName=safe", name="copy")
    copy.settle(1)
    with copy.connect() as db:
        check(db, 20)
    assert copy.status()["clusterID"] != cluster.status()["clusterID"]

    copy.lose_volumes(0)
    copy.await_condition("Ready", "DataLost")
    copy.kubectl("delete", "configmap", "copy-identity")
    copy.settle(1)
    with copy.connect() as db:
        check(db, 20)


def test_a_backup_that_cannot_start_is_reported(namespace):
    backup = ["backup.schedule=* * * * *", "backup.to.claimName=misspelt"]
    cluster = namespace.install(*(f"cluster.{it}" for it in ["nodes=1", "replicas=1", *backup]))
    cluster.await_condition("Degraded", "Job demo-backup-.* does not start", seconds=240)
