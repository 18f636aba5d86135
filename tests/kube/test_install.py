"""Installing, connecting, upgrading the chart and uninstalling."""

import fcntl
import json
import shutil
import time

import pytest
import yaml

import troth
from forwarder import port_forward
from kubernetes import CHART, DEFINITION, EXAMPLES, IMAGE, Cluster, Refused, definition_lock, until
from load import check, write


def test_one_install_gives_a_secure_cluster_that_then_causes_no_writes(namespace):
    began = time.monotonic()
    namespace.helm("install", "demo", CHART, *IMAGE, "--set=cluster.splitAt={m}")
    namespace.kubectl("wait", "trothcluster/demo", "--for=condition=Ready", "--timeout=60s")
    print(f"ready after {time.monotonic() - began:.0f} s")
    cluster = Cluster(namespace, "demo")
    with port_forward(namespace.name, "service/demo") as port:
        url = f"troths://localhost:{port}"
        with troth.connect(url, token=cluster.secret()["token"], ca=cluster.ca()) as db:
            write(db)
            check(db, 1)
    with port_forward(namespace.name, "service/demo") as port:
        with pytest.raises(troth.PermissionDenied):
            troth.connect(f"troths://localhost:{port}", ca=cluster.ca())

    namespace.helm("test", "demo")
    namespace.kubectl("apply", "-f", EXAMPLES / "client.yaml")
    namespace.kubectl("wait", "pod/client", "--for=jsonpath={.status.phase}=Succeeded")
    with cluster.connect() as db:
        assert db.get_many(["alice", "zoe"]) == [b"100", b"100"]
    assert cluster.status()["shards"] == 2
    assert "object.ref" not in namespace.kubectl("logs", "deployment/troth-operator")
    with pytest.raises(Refused, match=r"operator\.enabled=false"):
        namespace.install(name="second")

    # Without the right to write, any attempt shows as a condition or in the log.
    cluster.settle()
    role = namespace.get("role", "troth-operator")
    for rule in role["rules"]:
        rule["verbs"] = [verb for verb in rule["verbs"] if verb in ["get", "list", "watch"]]
    role["rules"] = [rule for rule in role["rules"] if rule["verbs"]]
    namespace.kubectl("replace", "-f-", input=json.dumps(role))
    time.sleep(11)
    assert "forbidden" not in namespace.kubectl("logs", "deployment/troth-operator")
    cluster.scale(4)
    logs = lambda: namespace.kubectl("logs", "deployment/troth-operator")  # noqa: E731
    until(lambda: "forbidden" in logs(), logs)


def test_helm_waits_until_the_cluster_is_ready(namespace):
    one = ["--set=cluster.nodes=1", "--set=cluster.replicas=1"]
    namespace.helm("install", "demo", CHART, *IMAGE, *one, "--wait")
    assert Cluster(namespace, "demo").conditions()["Ready"]["status"] == "True"


def test_a_bad_spec_is_refused_when_it_is_applied(namespace):
    namespace.install("operator.enabled=false")
    good = yaml.safe_load((EXAMPLES / "cluster.yaml").read_text())
    namespace.apply(good)
    for name, change, complaint in [
        ("bank", {"nodes": 2}, "as many nodes as replicas"),
        ("bank", {"storage": {"size": "100G"}}, "cannot shrink"),
        ("bank", {"storage": {"size": "100Gi", "className": "fast"}}, "class cannot change"),
        ("bank", {"restore": {"from": {}}}, "either url or claimName"),
        ("bank", {"restore": {"from": {"claimName": "a", "secretName": "b"}}}, "goes with url"),
        ("bank", {"tls": {"secretName": "own", "hosts": ["a"]}}, "hosts cannot be added"),
        ("small", {"storage": {"size": "1Mi"}}, "128Mi or more"),
        ("a" * 46, {}, "45 characters"),
        ("a.b", {}, "no dot"),
    ]:
        with pytest.raises(Refused, match=complaint):
            namespace.apply(good | {"metadata": {"name": name}, "spec": good["spec"] | change})
    with pytest.raises(Refused, match="as many nodes as replicas"):
        Cluster(namespace, "bank").scale(2)


def test_helm_upgrade_brings_the_definition_up_to_date(namespace, tmp_path):
    namespace.install("cluster.enabled=false")
    field = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/priorityClassName"
    older = json.dumps([{"op": "remove", "path": field}])
    later = shutil.copytree(CHART, tmp_path / "later")
    (later / DEFINITION).write_text((CHART / DEFINITION).read_text().replace("Copies of", "Of"))
    with definition_lock(fcntl.LOCK_EX):
        namespace.kubectl("patch", "crd/trothclusters.troth.dev", "--type=json", f"--patch={older}")
        namespace.run("helm", "upgrade", "demo", CHART, *IMAGE, "--set=cluster.priorityClassName=a")
        assert namespace.get("trothcluster", "demo")["spec"]["priorityClassName"] == "a"

        # What the hook wrote does not stand in the way of installing a later chart.
        nothing = ["operator.enabled=false", "cluster.enabled=false"]
        namespace.run("helm", "install", "next", later, *(f"--set={it}" for it in nothing))


def test_data_outlives_an_uninstall_unless_the_spec_says_otherwise(namespace, cluster):
    with cluster.connect() as db:
        write(db)
    client = cluster.secret()
    namespace.helm("uninstall", "demo")
    until(lambda: not cluster.pods(), cluster.pods)

    namespace.install("cluster.deletionPolicy=Delete").settle()
    assert cluster.secret() == client
    with cluster.connect() as db:
        check(db, 1)
    namespace.helm("uninstall", "demo")
    left = lambda: namespace.all("pvc,secrets,configmaps", "-ltroth.dev/cluster")  # noqa: E731
    until(lambda: not left(), left)


def test_deleting_the_namespace_finishes(namespace, cluster):
    namespace.kubectl("delete", "namespace", namespace.name, "--timeout=120s")
    assert namespace.get("namespace", namespace.name) is None


def test_monitoring_follows_the_kinds_that_exist(namespace):
    def render(*kinds):
        flags = [f"--api-versions=monitoring.coreos.com/v1/{kind}" for kind in kinds]
        documents = yaml.safe_load_all(namespace.helm("template", "demo", CHART, *flags))
        return {document["kind"]: document for document in documents if document}

    plain, operated = render(), render("ServiceMonitor", "PrometheusRule")
    assert plain["TrothCluster"]["spec"]["podAnnotations"]["prometheus.io/port"] == "7655"
    assert "podAnnotations" not in operated["TrothCluster"]["spec"]
    assert operated.keys() - plain.keys() == {"ServiceMonitor", "PrometheusRule"}
    rules = yaml.safe_load((CHART / "alerts/rules.yaml").read_text())
    assert operated["PrometheusRule"]["spec"] == rules
    assert json.loads(plain["ConfigMap"]["data"]["troth.json"])["panels"]


def test_a_tag_that_is_a_number_keeps_its_digits(namespace, tmp_path):
    (tmp_path / "values.yaml").write_text("image: {tag: 20270104}")
    assert "troth:20270104" in namespace.helm("template", CHART, "-f", tmp_path / "values.yaml")
