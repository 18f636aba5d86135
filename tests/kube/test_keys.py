"""Certificates: the operator's, and one's own."""

import subprocess
import sys
from pathlib import Path

from kubernetes import until
from load import check, write


def test_a_certificate_that_is_due_is_renewed_with_no_restart(cluster):
    pods, before = cluster.pod_ids(), cluster.secret("tls")
    cluster.kubectl("annotate", "--overwrite", "secret/demo-tls", "troth.dev/renew-at=1")
    until(lambda: cluster.secret("tls")["tls.crt"] != before["tls.crt"], cluster.status)
    assert cluster.secret("tls")["ca.crt"] == before["ca.crt"]
    assert cluster.pod_ids() == pods

    cluster.kubectl("delete", "pod", "demo-1")
    until(lambda: not cluster.store_status()["problems"], cluster.store_status)


def test_a_single_node_runs_on_certificates_of_ones_own(namespace, tmp_path):
    settings = ["nodes=1", "replicas=1", "tls.secretName=own"]
    cluster = namespace.install(*(f"cluster.{setting}" for setting in settings))
    cluster.await_condition("Progressing", "there is no Secret own")

    subprocess.run([Path(sys.executable).with_name("troth"), "certs", tmp_path], check=True)
    files = [f"--from-file={tmp_path / name}" for name in ["ca.crt", "tls.crt", "tls.key"]]
    namespace.kubectl("create", "secret", "generic", "own", *files)
    cluster.settle(1)
    assert cluster.secret()["ca.crt"] == (tmp_path / "ca.crt").read_text()
    with cluster.connect() as db:
        write(db)
        check(db, 1)
