rule_files: [../rules.yaml]
evaluation_interval: 1m

tests:
  - name: An election is quiet, and a shard that stays without a leader is not
    interval: 1m
    input_series:
      - series: troth_shards_leaderless{job="bad", instance="node-1"}
        values: 0 0 2x10
      - series: troth_shards_leaderless{job="bad", instance="node-2"}
        values: 0 0 1x10
      - series: troth_shards_leaderless{job="fine", instance="node-1"}
        values: 0 0 0 0 0 1 0x5
    alert_rule_test:
      - {alertname: TrothShardLeaderless, eval_time: 2m, exp_alerts: []}
      - alertname: TrothShardLeaderless
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: bad}
            exp_annotations:
              summary: "Shards without a leader, whose keys cannot be read or written: 2."
              runbook: docs/operations.md#trothshardleaderless

  - name: A restart is quiet, and a node that stays away is not
    interval: 1m
    input_series:
      - series: troth_nodes{job="bad", instance="node-1", state="down"}
        values: 0 1x10
      - series: troth_nodes{job="fine", instance="node-1", state="down"}
        values: 0 0 0 0 1 1 0x5
      - series: troth_nodes{job="fine", instance="node-1", state="live"}
        values: 3x10
    alert_rule_test:
      - {alertname: TrothNodeDown, eval_time: 2m, exp_alerts: []}
      - alertname: TrothNodeDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: bad}
            exp_annotations:
              summary: "Nodes that the cluster does not hear from: 1."
              runbook: docs/operations.md#trothnodedown

  - name: One node that still answers is enough
    interval: 1m
    input_series:
      - series: troth_build_info{job="bad", instance="node-1"}
        values: 1 1 stale
      - series: troth_build_info{job="bad", instance="node-2"}
        values: 1 1 1 stale
      - series: troth_build_info{job="fine", instance="node-1"}
        values: 1 1 stale
      - series: troth_build_info{job="fine", instance="node-2"}
        values: 1x10
    alert_rule_test:
      - {alertname: TrothClusterUnreachable, eval_time: 4m, exp_alerts: []}
      - alertname: TrothClusterUnreachable
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: bad}
            exp_annotations:
              summary: Prometheus gets metrics from no node of the cluster.
              runbook: docs/operations.md#trothclusterunreachable

  - name: A repair that ends in time is quiet
    interval: 1m
    input_series:
      - series: troth_shards_under_replicated{job="bad", instance="node-1"}
        values: 4x30
      - series: troth_shards_under_replicated{job="fine", instance="node-1"}
        values: 4x12 0x20
    alert_rule_test:
      - {alertname: TrothShardUnderReplicated, eval_time: 12m, exp_alerts: []}
      - alertname: TrothShardUnderReplicated
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: bad}
            exp_annotations:
              summary: "Shards with too few live replicas: 4."
              runbook: docs/operations.md#trothshardunderreplicated

  - name: Elections count in proportion to the shards
    interval: 1m
    input_series:
      - series: troth_elections_total{job="bad", instance="node-1"}
        values: 0+1x40
      - series: troth_elections_total{job="bad", instance="node-2"}
        values: 0+1x40
      - series: troth_shards{job="bad", instance="node-1"}
        values: 3x40
      - series: troth_elections_total{job="fine", instance="node-1"}
        values: 0+20x40
      - series: troth_shards{job="fine", instance="node-1"}
        values: 200x40
    alert_rule_test:
      - {alertname: TrothFrequentElections, eval_time: 15m, exp_alerts: []}
      - alertname: TrothFrequentElections
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: warning, job: bad}
            exp_annotations:
              summary: Each shard changes its leader more than three times in ten minutes.
              runbook: docs/operations.md#trothfrequentelections

  - name: A follower that catches up is quiet
    interval: 1m
    input_series:
      - series: troth_replication_lag_entries{job="bad", instance="node-1"}
        values: 50000x20
      - series: troth_replication_lag_entries{job="fine", instance="node-1"}
        values: 50000x7 20x20
    alert_rule_test:
      - {alertname: TrothReplicationLag, eval_time: 7m, exp_alerts: []}
      - alertname: TrothReplicationLag
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: bad, instance: node-1}
            exp_annotations:
              summary: A follower is 50000 entries behind its leader on node-1.
              runbook: docs/operations.md#trothreplicationlag

  - name: A node without TLS is quiet, and so is one with a month left
    interval: 1m
    input_series:
      - series: troth_certificate_expiry_timestamp_seconds{job="bad", instance="node-1"}
        values: 604800x20
      - series: troth_certificate_expiry_timestamp_seconds{job="fine", instance="node-1"}
        values: 2592000x20
      - series: troth_certificate_expiry_timestamp_seconds{job="plain", instance="node-1"}
        values: 0x20
    alert_rule_test:
      - {alertname: TrothCertificateExpiring, eval_time: 5m, exp_alerts: []}
      - alertname: TrothCertificateExpiring
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: bad, instance: node-1}
            exp_annotations:
              summary: The certificate of node-1 has less than 14 days left.
              runbook: docs/operations.md#trothcertificateexpiring
