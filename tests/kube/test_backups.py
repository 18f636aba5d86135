"""Scheduled backups, and a new cluster from one."""

from kubernetes import until
from load import check, write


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
    until(lambda: cluster.status().get("lastBackup"), cluster.status)

    settings = ["operator.enabled=false", "cluster.nodes=1", "cluster.replicas=1"]
    copy = namespace.install(*settings, "cluster.restore.from.claimName=safe", name="copy")
    copy.settle(1)
    with copy.connect() as db:
        check(db, 20)
    assert copy.status()["cluster"] != cluster.status()["cluster"]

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
