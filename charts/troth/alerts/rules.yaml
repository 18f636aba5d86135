# Alerts for Troth, as a Prometheus rule file. The nodes of one cluster share `job`, and on
# Kubernetes `namespace`. Each node reports its own view of the cluster, and the worst view counts.
groups:
  - name: troth-availability
    rules:
      - alert: TrothShardLeaderless
        expr: max by (namespace, job) (troth_shards_leaderless) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Shards without a leader, whose keys cannot be read or written: {{ $value }}."
          runbook: docs/operations.md#trothshardleaderless

      - alert: TrothNodeDown
        expr: max by (namespace, job) (troth_nodes{state="down"}) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Nodes that the cluster does not hear from: {{ $value }}."
          runbook: docs/operations.md#trothnodedown

      # No other alert can fire once all nodes are gone. A node's build_info marks its job as Troth's.
      - alert: TrothClusterUnreachable
        expr: |
          max by (namespace, job) (max_over_time(troth_build_info[1d]))
            unless max by (namespace, job) (troth_build_info)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Prometheus gets metrics from no node of the cluster.
          runbook: docs/operations.md#trothclusterunreachable

      # The cluster starts to rebuild a dead node's replicas after five minutes.
      - alert: TrothShardUnderReplicated
        expr: max by (namespace, job) (troth_shards_under_replicated) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Shards with too few live replicas: {{ $value }}."
          runbook: docs/operations.md#trothshardunderreplicated

      # Counted for each group, the meta group too, as a restart hands over all that a node leads.
      - alert: TrothFrequentElections
        expr: |
          sum by (namespace, job) (increase(troth_elections_total[10m]))
            / (max by (namespace, job) (troth_shards) + 1) > 3
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Each shard changes its leader more than three times in ten minutes.
          runbook: docs/operations.md#trothfrequentelections

      - alert: TrothReplicationLag
        expr: troth_replication_lag_entries > 10000
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A follower is {{ $value }} entries behind its leader on {{ $labels.instance }}."
          runbook: docs/operations.md#trothreplicationlag

      - alert: TrothCertificateExpiring
        expr: (troth_certificate_expiry_timestamp_seconds > 0) - time() < 14 * 24 * 3600
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} has less than 14 days left."
          runbook: docs/operations.md#trothcertificateexpiring

  - name: troth-transactions
    rules:
      - alert: TrothSlowCommits
        expr: |
          histogram_quantile(0.99,
            sum by (namespace, job, le) (rate(troth_commit_duration_seconds_bucket[5m]))) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: More than 1% of commits take over half a second.
          runbook: docs/operations.md#trothslowcommits

      # Rollbacks and failed conditions are the application's own choice, and do not count.
      - alert: TrothHighAbortRate
        expr: |
          sum by (namespace, job) (
            rate(troth_aborts_total{cause=~"conflict|deadlock|transaction_lost"}[5m])
          ) > 1 > sum by (namespace, job) (rate(troth_commits_total[5m])) / 3
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: More than one transaction must be run again for every three that commit.
          runbook: docs/operations.md#trothhighabortrate

      - alert: TrothCommitsUnknown
        expr: |
          sum by (namespace, job) (
            increase(troth_request_errors_total{code="commit_unknown"}[5m])
          ) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Commits keep ending without a known outcome.
          runbook: docs/operations.md#trothcommitsunknown

      - alert: TrothOverloaded
        expr: rate(troth_requests_shed_total[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses requests because it is overloaded."
          runbook: docs/operations.md#trothoverloaded

      - alert: TrothPreparedTransactionStuck
        expr: max by (namespace, job) (troth_oldest_prepared_age_seconds) > 300
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A prepared transaction has held its locks for more than five minutes.
          runbook: docs/operations.md#trothpreparedtransactionstuck

      - alert: TrothOldSnapshot
        expr: troth_oldest_snapshot_age_seconds > 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A snapshot on {{ $labels.instance }} has kept old versions for over an hour."
          runbook: docs/operations.md#trotholdsnapshot

  - name: troth-storage
    rules:
      - alert: TrothDiskFull
        expr: troth_disk_full == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The disk of {{ $labels.instance }} is full, and writes are refused."
          runbook: docs/operations.md#trothdiskfull

      - alert: TrothDiskFillingUp
        expr: |
          troth_disk_free_bytes / troth_disk_size_bytes < 0.15
            or (troth_disk_free_bytes / troth_disk_size_bytes < 0.4
              and predict_linear(troth_disk_free_bytes[1h], 6 * 3600) < 0)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.instance }} is 85% full, or will be full in six hours."
          runbook: docs/operations.md#trothdiskfillingup

      # From here on a follower's answers come late enough to disturb elections.
      - alert: TrothSlowDisk
        expr: histogram_quantile(0.99, rate(troth_wal_sync_duration_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "More than 1% of the log syncs on {{ $labels.instance }} take over 100 ms."
          runbook: docs/operations.md#trothslowdisk
