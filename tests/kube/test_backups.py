"""Scheduled backups, and a new cluster from one."""

from kubernetes import until
from load import check, write


def test_a_scheduled_backup_restores_into_a_second_cluster(namespace, cluster):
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
