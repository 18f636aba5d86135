"""A namespace, and the Troth clusters in it, through kubectl and helm."""

import base64
import contextlib
import fcntl
import json
import re
import subprocess
import sys
import time
from pathlib import Path

import troth
from forwarder import Forwarder

ROOT = Path(__file__).parents[2]
CHART = ROOT / "charts/troth"
EXAMPLES = ROOT / "examples/kubernetes"
DEFINITION = "crds/trothcluster.yaml"
IMAGE = ["--set=image.repository=troth", "--set=image.tag=dev"]
OPERATOR = "-lapp.kubernetes.io/component=operator"


class Refused(Exception):
    pass


def until(condition, what, seconds=120):
    """Returns the first true result of `condition`. `what` is called if there is none in time."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s in vain: {what()}"
        time.sleep(1)
    return result


@contextlib.contextmanager
def definition_lock(mode):
    """All namespaces share the definition of TrothCluster, and Helm writes it."""
    with open(CHART / DEFINITION) as file:
        fcntl.flock(file, mode)
        yield


def is_ready(pod):
    containers = pod["status"].get("containerStatuses", [])
    return "deletionTimestamp" not in pod["metadata"] and any(it["ready"] for it in containers)


class Namespace:
    def __init__(self, name, folder):
        self.name, self.folder = name, folder

    def run(self, program, *arguments, input=None):
        command = [program, f"--namespace={self.name}", *map(str, arguments)]
        done = subprocess.run(command, input=input, capture_output=True, text=True, timeout=300)
        if done.returncode:
            raise Refused(done.stderr + done.stdout)
        return done.stdout

    def kubectl(self, *arguments, input=None):
        return self.run("kubectl", *arguments, input=input)

    def helm(self, *arguments):
        with definition_lock(fcntl.LOCK_SH):
            return self.run("helm", *arguments)

    def get(self, *what):
        return json.loads(self.kubectl("get", *what, "--ignore-not-found", "-ojson") or "null")

    def all(self, *what):
        return (self.get(*what) or {"items": []})["items"]

    def apply(self, manifest, *flags):
        self.kubectl("apply", "-f-", *flags, input=json.dumps(manifest))

    def install(self, *settings, name="demo"):
        # Small enough for several clusters to fit on one node.
        sizes = ["cluster.resources.limits.memory=512Mi", "cluster.resources.requests.cpu=70m"]
        usual = ["cluster.splitAt={m}", *sizes]
        self.helm("install", name, CHART, *IMAGE, *(f"--set={it}" for it in [*usual, *settings]))
        return Cluster(self, name)

    def story(self):
        """What there is, and the last lines that each pod has logged."""
        parts = [self.kubectl("get", "trothclusters,pods,pvc,jobs", "-owide")]
        for name in self.kubectl("get", "pods", "-oname").split():
            with contextlib.suppress(Refused):
                parts += [name, self.kubectl("logs", name, "--tail=40")]
        return "\n".join(parts)

    def operator_pods(self):
        return self.all("pods", OPERATOR)

    @contextlib.contextmanager
    def without_operator(self):
        self.kubectl("scale", "deployment/troth-operator", "--replicas=0")
        until(lambda: not self.operator_pods(), self.operator_pods)
        yield
        self.kubectl("scale", "deployment/troth-operator", "--replicas=1")


class Cluster:
    def __init__(self, namespace, name):
        self.namespace, self.name, self.kubectl = namespace, name, namespace.kubectl
        self.selector = f"-ltroth.dev/cluster={name},app.kubernetes.io/component=node"

    def status(self):
        """Empty until the operator has seen the latest spec."""
        cluster = self.namespace.get("trothcluster", self.name)
        status = cluster.get("status", {})
        return (
            status if status.get("observedGeneration") == cluster["metadata"]["generation"] else {}
        )

    def conditions(self):
        return {condition["type"]: condition for condition in self.status().get("conditions", [])}

    def await_condition(self, kind, pattern, seconds=120):
        """`pattern` is searched for in "reason: message"."""

        def matches():
            condition = self.conditions().get(kind)
            return condition and re.search(pattern, "{reason}: {message}".format(**condition))

        until(matches, self.status, seconds)

    def settle(self, nodes=3, seconds=240):
        def is_settled():
            status = self.status()
            reasons = {condition["reason"] for condition in status.get("conditions", [])}
            return reasons == {"Serving", "Settled", "Healthy"} and status["liveNodes"] == nodes

        until(is_settled, self.status, seconds)

    def change(self, **spec):
        change = json.dumps({"spec": spec})
        self.kubectl("patch", "trothcluster", self.name, "--type=merge", f"--patch={change}")

    def scale(self, nodes):
        self.kubectl("scale", f"trothcluster/{self.name}", f"--replicas={nodes}")

    def pods(self):
        return {pod["metadata"]["name"]: pod for pod in self.namespace.all("pods", self.selector)}

    def pod_ids(self):
        return {name: pod["metadata"]["uid"] for name, pod in self.pods().items()}

    def images(self):
        return [pod["spec"]["containers"][0]["image"] for pod in self.pods().values()]

    def claims(self):
        return [claim["metadata"]["name"] for claim in self.namespace.all("pvc", self.selector)]

    def forwarder(self):
        return Forwarder(
            self.namespace.name, lambda: [n for n, p in self.pods().items() if is_ready(p)]
        )

    @contextlib.contextmanager
    def connect(self):
        with self.forwarder() as url:
            with troth.connect(url, token=self.secret()["token"], ca=self.ca(), timeout=120) as db:
                yield db

    def troth(self, *arguments):
        """Runs the command as an administrator."""
        variables = {"TROTH_TOKEN": self.secret("admin")["token"], "TROTH_CA": self.ca()}
        with self.forwarder() as url:
            command = [Path(sys.executable).with_name("troth"), *arguments, f"--url={url}"]
            return subprocess.check_output([*command, "--timeout=60"], env=variables, timeout=120)

    def store_status(self):
        return json.loads(self.troth("status", "--json"))

    def secret(self, suffix="client"):
        data = self.namespace.get("secret", f"{self.name}-{suffix}")["data"]
        return {key: base64.b64decode(value).decode() for key, value in data.items()}

    def ca(self):
        path = self.namespace.folder / f"{self.name}.crt"
        path.write_text(self.secret("admin")["ca.crt"])
        return path

    @contextlib.contextmanager
    def held_down(self, *ordinals):
        """Deletes pods, and keeps new ones from being made."""
        quota = {"apiVersion": "v1", "kind": "ResourceQuota", "metadata": {"name": "hold"}}
        self.namespace.apply(quota | {"spec": {"hard": {"pods": "0"}}})
        status = lambda: self.namespace.get("resourcequota", "hold").get("status")  # noqa: E731
        until(status, status)
        self.kubectl("delete", "pod", *(f"{self.name}-{ordinal}" for ordinal in ordinals))
        yield
        self.kubectl("delete", "resourcequota", "hold")
        # Spares the StatefulSet's controller the rest of its back-off.
        self.kubectl("annotate", "--overwrite", f"statefulset/{self.name}", f"at={time.time()}")

    def lose_volumes(self, *ordinals):
        names = [f"{self.name}-{ordinal}" for ordinal in ordinals]
        self.kubectl("delete", "pvc", *(f"data-{name}" for name in names), "--wait=false")
        self.kubectl("delete", "pod", *names)
