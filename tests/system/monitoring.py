"""The dashboard, the alert rules, and a real Prometheus to try them on."""

import contextlib
import json
from pathlib import Path

import httpx
import yaml

from namespaces import spawn
from waiting import until

CHART = Path(__file__).parents[2] / "charts" / "troth"
DASHBOARD = CHART / "dashboards" / "troth.json"
ALERTS = CHART / "alerts"
RULES = ALERTS / "rules.yaml"

JOB = "troth"
# The tests have a loopback of their own, so the port is free.
ADDRESS = "127.0.0.1:9090"


def dashboard():
    return json.loads(DASHBOARD.read_text())


def alert_rules():
    groups = yaml.safe_load(RULES.read_text())["groups"]
    return [rule for group in groups for rule in group["rules"]]


def get(url, **parameters):
    # A proxy from the environment could not reach the tests' network.
    return httpx.get(url, params=parameters, trust_env=False, timeout=30)


class Prometheus:
    def __init__(self, folder, targets):
        self.folder, self.targets = folder, targets

    def __enter__(self):
        config = {
            "global": {"scrape_interval": "500ms", "evaluation_interval": "1s"},
            "rule_files": [str(RULES)],
            "scrape_configs": [{"job_name": JOB, "static_configs": [{"targets": self.targets}]}],
        }
        file, log = self.folder / "prometheus.yaml", self.folder / "prometheus.log"
        file.write_text(yaml.safe_dump(config))
        flags = [f"--config.file={file}", f"--storage.tsdb.path={self.folder / 'tsdb'}"]
        self.process = spawn("prometheus", *flags, f"--web.listen-address={ADDRESS}", log=log)

        def has_scraped_all():
            assert self.process.poll() is None, log.read_text()
            with contextlib.suppress(httpx.ConnectError):
                is_ready = get(f"http://{ADDRESS}/-/ready").is_success
                return is_ready and len(self.query("up == 1")) == len(self.targets)

        try:
            until(has_scraped_all, "Prometheus has scraped every node")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def ask(self, path, **parameters):
        answer = get(f"http://{ADDRESS}/api/v1/{path}", **parameters)
        assert answer.is_success, (parameters, answer.text)
        return answer.json()["data"]

    def query(self, expression):
        """The present value of each series."""
        return [float(each["value"][1]) for each in self.ask("query", query=expression)["result"]]
