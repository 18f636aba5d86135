"""The alert rules, against made-up series."""

import pytest
import yaml

from monitoring import ALERTS, RULES, alert_rules
from namespaces import run

RULE_TESTS = sorted(ALERTS.glob("tests/*.yaml"))


def test_the_rules_pass_their_promtool_tests():
    run("promtool", "check", "rules", "--lint=all", RULES)
    run("promtool", "test", "rules", *RULE_TESTS)


@pytest.mark.parametrize("rule", alert_rules(), ids=lambda rule: rule["alert"])
def test_an_alert_is_explained_and_is_seen_both_to_fire_and_to_stay_quiet(rule):
    name = rule["alert"]
    assert rule["labels"]["severity"] in ["warning", "critical"]
    assert rule["annotations"]["summary"]
    assert rule["annotations"]["runbook"] == f"docs/operations.md#{name.lower()}"

    tests = [test for file in RULE_TESTS for test in yaml.safe_load(file.read_text())["tests"]]
    checks = [check for test in tests for check in test["alert_rule_test"]]
    fires = {bool(check.get("exp_alerts")) for check in checks if check["alertname"] == name}
    assert fires == {True, False}
