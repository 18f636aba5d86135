rule_files: [../rules.yaml]
evaluation_interval: 1m

tests:
  - name: Five slow commits in a hundred fire, and five in a thousand do not
    interval: 1m
    input_series:
      - series: troth_commit_duration_seconds_bucket{job="bad", instance="node-1", le="0.5"}
        values: 0+95x30
      - series: troth_commit_duration_seconds_bucket{job="bad", instance="node-1", le="1"}
        values: 0+100x30
      - series: troth_commit_duration_seconds_bucket{job="bad", instance="node-1", le="+Inf"}
        values: 0+100x30
      - series: troth_commit_duration_seconds_bucket{job="fine", instance="node-1", le="0.5"}
        values: 0+995x30
      - series: troth_commit_duration_seconds_bucket{job="fine", instance="node-1", le="1"}
        values: 0+1000x30
      - series: troth_commit_duration_seconds_bucket{job="fine", instance="node-1", le="+Inf"}
        values: 0+1000x30
    alert_rule_test:
      - {alertname: TrothSlowCommits, eval_time: 5m, exp_alerts: []}
      - alertname: TrothSlowCommits
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: bad}
            exp_annotations:
              summary: More than 1% of commits take over half a second.
              runbook: docs/operations.md#trothslowcommits

  - name: Rollbacks, a small share and a nearly idle cluster are quiet
    interval: 1m
    input_series:
      - series: troth_aborts_total{job="bad", instance="node-1", cause="conflict"}
        values: 0+600x30
      - series: troth_commits_total{job="bad", instance="node-1"}
        values: 0+1200x30
      - series: troth_aborts_total{job="fine", instance="node-1", cause="deadlock"}
        values: 0+120x30
      - series: troth_aborts_total{job="fine", instance="node-1", cause="rollback"}
        values: 0+6000x30
      - series: troth_commits_total{job="fine", instance="node-1"}
        values: 0+1200x30
      - series: troth_aborts_total{job="idle", instance="node-1", cause="conflict"}
        values: 0+5x30
      - series: troth_commits_total{job="idle", instance="node-1"}
        values: 0+5x30
    alert_rule_test:
      - {alertname: TrothHighAbortRate, eval_time: 10m, exp_alerts: []}
      - alertname: TrothHighAbortRate
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, job: bad}
            exp_annotations:
              summary: More than one transaction must be run again for every three that commit.
              runbook: docs/operations.md#trothhighabortrate

  - name: One burst is quiet, and so are other errors
    interval: 1m
    input_series:
      - series: troth_request_errors_total{job="bad", instance="node-1", code="commit_unknown"}
        values: 0+1x30
      - series: troth_request_errors_total{job="fine", instance="node-1", code="commit_unknown"}
        values: 0x12 40x20
      - series: troth_request_errors_total{job="fine", instance="node-1", code="lock_timeout"}
        values: 0+9x30
    alert_rule_test:
      - {alertname: TrothCommitsUnknown, eval_time: 5m, exp_alerts: []}
      - alertname: TrothCommitsUnknown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: bad}
            exp_annotations:
              summary: Commits keep ending without a known outcome.
              runbook: docs/operations.md#trothcommitsunknown

  - name: One burst is quiet
    interval: 1m
    input_series:
      - series: troth_requests_shed_total{job="bad", instance="node-1"}
        values: 0+50x20
      - series: troth_requests_shed_total{job="fine", instance="node-1"}
        values: 0x9 500x10
    alert_rule_test:
      - {alertname: TrothOverloaded, eval_time: 3m, exp_alerts: []}
      - alertname: TrothOverloaded
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: bad, instance: node-1}
            exp_annotations:
              summary: node-1 refuses requests because it is overloaded.
              runbook: docs/operations.md#trothoverloaded

  - name: Transactions that are decided in time are quiet
    interval: 1m
    input_series:
      - series: troth_oldest_prepared_age_seconds{job="bad", instance="node-1"}
        values: 0+60x20
      - series: troth_oldest_prepared_age_seconds{job="fine", instance="node-1"}
        values: 0+60x4 0+60x4 0x10
    alert_rule_test:
      - {alertname: TrothPreparedTransactionStuck, eval_time: 5m, exp_alerts: []}
      - alertname: TrothPreparedTransactionStuck
        eval_time: 9m
        exp_alerts:
          - exp_labels: {severity: warning, job: bad}
            exp_annotations:
              summary: A prepared transaction has held its locks for more than five minutes.
              runbook: docs/operations.md#trothpreparedtransactionstuck

  - name: A snapshot that ends within the hour is quiet
    interval: 1m
    input_series:
      - series: troth_oldest_snapshot_age_seconds{job="bad", instance="node-1"}
        values: 0+60x80
      - series: troth_oldest_snapshot_age_seconds{job="fine", instance="node-1"}
        values: 0+60x55 0+60x30
    alert_rule_test:
      - {alertname: TrothOldSnapshot, eval_time: 55m, exp_alerts: []}
      - alertname: TrothOldSnapshot
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: warning, job: bad, instance: node-1}
            exp_annotations:
              summary: A snapshot on node-1 has kept old versions for over an hour.
              runbook: docs/operations.md#trotholdsnapshot
