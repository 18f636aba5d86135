# One image holds both `troth` and `troth-operator`.
image:
  repository: troth
  # By default, the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# A namespace needs one operator. Turn it off in further releases there.
operator:
  enabled: true
  # Look after the clusters of every namespace. No other operator may then run.
  allNamespaces: false
  resources:
    requests: {cpu: 20m, memory: 64Mi}
    limits: {memory: 256Mi}
  podSecurityContext:
    runAsNonRoot: true
    runAsUser: 65532
    runAsGroup: 65532
    seccompProfile: {type: RuntimeDefault}
  nodeSelector: {}
  tolerations: []

# The spec of a TrothCluster with the release's name; see `kubectl explain trothcluster.spec`.
cluster:
  enabled: true
  nodes: 3
  replicas: 3
  storage:
    size: 10Gi

monitoring:
  # A ServiceMonitor and a PrometheusRule where those kinds exist, and else scrape annotations.
  enabled: true
  # For those two, should your Prometheus select them by label.
  labels: {}
  # A ConfigMap that Grafana's sidecar picks up.
  dashboard: true
