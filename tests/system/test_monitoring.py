"""The dashboard and the alerts, against a real Prometheus that scrapes a loaded cluster."""

import contextlib
import math
import os
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

import troth
from cluster import Cluster
from monitoring import JOB, Prometheus, alert_rules, dashboard, get
from namespaces import run
from waiting import until

# The tests share a cluster, which each process that ran one of them would have to start.
pytestmark = pytest.mark.xdist_group("monitoring")

# What Grafana would put in. The window covers the whole test.
VARIABLES = {"$job": JOB, "$instance": ".+", "$__rate_interval": "10m"}


def fill_in(query):
    for name, value in VARIABLES.items():
        query = query.replace(name, value)
    return query


def use_every_operation(db, key):
    with db.transaction() as tx:
        tx.get(key)
        list(tx.scan(prefix=key))
        tx.insert(f"{key}/new", "1")
        tx.add(f"{key}/count", 1)
        tx.compare_and_set(f"{key}/new", "1", "2")
        with contextlib.suppress(KeyError), tx.savepoint():
            tx.put(key, "undone")
            raise KeyError
        tx.delete_range(prefix=key)
    db.batch().expect(key, None).put(key, "1").commit()
    with pytest.raises(troth.ConditionFailed):
        db.batch().expect(key, None).put(key, "2").commit()


def wait_for_a_lock(db, key):
    with ThreadPoolExecutor(1) as thread:
        with db.transaction() as holder:
            holder.get(key, lock="update")
            waiter = thread.submit(db.put, key, "waited")
            until(lambda: any(tx.waits_for for tx in db.transactions()), "the writer waits")
        waiter.result()


def cause_a_checkpoint(db):
    value = os.urandom(1 << 20)
    for number in range(56):
        db.put(f"bulk/{number}", value)


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    folder = tmp_path_factory.mktemp("monitoring")
    with Cluster(folder, split_at=["h", "p"]) as cluster:
        with Prometheus(folder, [node.http for node in cluster.nodes]) as prometheus:
            with troth.connect(cluster.url) as db:
                for key in ["a", "i", "q"]:
                    use_every_operation(db, key)
                    wait_for_a_lock(db, key)
                cause_a_checkpoint(db)
            checkpoints = "min(increase(troth_checkpoint_duration_seconds_count[10m])) > 0"
            until(lambda: prometheus.query(checkpoints), "every node has made a checkpoint")
            yield cluster, prometheus


def test_every_panel_has_data(watched):
    _, prometheus = watched
    panels = [panel for panel in dashboard()["panels"] if panel["type"] != "row"]
    assert panels
    blank = []
    for panel in panels:
        assert panel["targets"] and panel["description"], panel["title"]
        assert panel["fieldConfig"]["defaults"]["unit"], panel["title"]
        for target in panel["targets"]:
            values = prometheus.query(fill_in(target["expr"]))
            if not values or not all(map(math.isfinite, values)):
                blank.append((panel["title"], target["expr"], values))
    assert not blank


def test_the_variables_offer_the_job_and_its_nodes(watched):
    cluster, prometheus = watched
    queries = {each["name"]: each["query"] for each in dashboard()["templating"]["list"]}
    for name, expected in [("job", [JOB]), ("instance", [node.http for node in cluster.nodes])]:
        series, label = re.fullmatch(r"label_values\((.+), (\w+)\)", queries[name]).groups()
        assert prometheus.ask(f"label/{label}/values", **{"match[]": fill_in(series)}) == expected


def test_every_series_that_an_alert_selects_exists(watched):
    _, prometheus = watched
    for rule in alert_rules():
        selectors = re.findall(r"troth_\w+(?:\{.*?\})?", rule["expr"])
        assert selectors, rule["alert"]
        assert [each for each in selectors if not prometheus.query(each)] == [], rule["alert"]


def test_prometheus_can_evaluate_every_alert(watched):
    _, prometheus = watched
    rules = [rule for group in prometheus.ask("rules")["groups"] for rule in group["rules"]]
    health = {rule["name"]: rule["health"] for rule in rules}
    assert health == {rule["alert"]: "ok" for rule in alert_rules()}
    assert [rule["name"] for rule in rules if rule["state"] == "firing"] == []


def test_the_metrics_follow_the_conventions_of_prometheus(watched):
    cluster, _ = watched
    page = get(f"http://{cluster.nodes[0].http}/metrics").text
    assert "troth_commit_duration_seconds_bucket" in page
    run("promtool", "check", "metrics", stdin=page)
