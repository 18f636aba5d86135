"""These need a kubeconfig, and Troth's image on that cluster as both troth:dev and troth:next."""

import secrets

import pytest

pytest.register_assert_rewrite("kubernetes", "load")

from kubernetes import Namespace  # noqa: E402


@pytest.fixture
def namespace(tmp_path):
    namespace = Namespace(f"troth-test-{secrets.token_hex(3)}", tmp_path)
    labels = {"pod-security.kubernetes.io/enforce": "restricted"}
    metadata = {"name": namespace.name, "labels": labels}
    namespace.apply({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata})
    yield namespace
    # pytest shows this only for a test that failed.
    print(namespace.story())
    namespace.kubectl("delete", "namespace", namespace.name, "--wait=false", "--ignore-not-found")


@pytest.fixture
def cluster(namespace):
    cluster = namespace.install()
    cluster.settle()
    return cluster
