rule_files: [../rules.yaml]
evaluation_interval: 1m

tests:
  - name: Only the full node fires
    interval: 1m
    input_series:
      - series: troth_disk_full{job="bad", instance="node-1"}
        values: 0 0 1x10
      - series: troth_disk_full{job="bad", instance="node-2"}
        values: 0x12
    alert_rule_test:
      - {alertname: TrothDiskFull, eval_time: 1m, exp_alerts: []}
      - alertname: TrothDiskFull
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: bad, instance: node-1}
            exp_annotations:
              summary: The disk of node-1 is full, and writes are refused.
              runbook: docs/operations.md#trothdiskfull

  - name: A nearly full disk fires, as does one that fills fast, unless most of it is free
    interval: 1m
    input_series:
      - series: troth_disk_free_bytes{job="low", instance="node-1"}
        values: 100x30
      - series: troth_disk_size_bytes{job="low", instance="node-1"}
        values: 1000x30
      - series: troth_disk_free_bytes{job="falling", instance="node-1"}
        values: 390-2x30
      - series: troth_disk_size_bytes{job="falling", instance="node-1"}
        values: 1000x30
      - series: troth_disk_free_bytes{job="steady", instance="node-1"}
        values: 300x30
      - series: troth_disk_size_bytes{job="steady", instance="node-1"}
        values: 1000x30
      - series: troth_disk_free_bytes{job="loading", instance="node-1"}
        values: 990-5x30
      - series: troth_disk_size_bytes{job="loading", instance="node-1"}
        values: 1000x30
    alert_rule_test:
      - {alertname: TrothDiskFillingUp, eval_time: 5m, exp_alerts: []}
      - alertname: TrothDiskFillingUp
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: low, instance: node-1}
            exp_annotations:
              summary: The disk of node-1 is 85% full, or will be full in six hours.
              runbook: docs/operations.md#trothdiskfillingup
          - exp_labels: {severity: warning, job: falling, instance: node-1}
            exp_annotations:
              summary: The disk of node-1 is 85% full, or will be full in six hours.
              runbook: docs/operations.md#trothdiskfillingup

  - name: Only the node with the slow disk fires
    interval: 1m
    input_series:
      - series: troth_wal_sync_duration_seconds_bucket{job="bad", instance="node-1", le="0.1"}
        values: 0+90x30
      - series: troth_wal_sync_duration_seconds_bucket{job="bad", instance="node-1", le="0.25"}
        values: 0+100x30
      - series: troth_wal_sync_duration_seconds_bucket{job="bad", instance="node-1", le="+Inf"}
        values: 0+100x30
      - series: troth_wal_sync_duration_seconds_bucket{job="bad", instance="node-2", le="0.1"}
        values: 0+999x30
      - series: troth_wal_sync_duration_seconds_bucket{job="bad", instance="node-2", le="0.25"}
        values: 0+1000x30
      - series: troth_wal_sync_duration_seconds_bucket{job="bad", instance="node-2", le="+Inf"}
        values: 0+1000x30
    alert_rule_test:
      - {alertname: TrothSlowDisk, eval_time: 5m, exp_alerts: []}
      - alertname: TrothSlowDisk
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: bad, instance: node-1}
            exp_annotations:
              summary: More than 1% of the log syncs on node-1 take over 100 ms.
              runbook: docs/operations.md#trothslowdisk
