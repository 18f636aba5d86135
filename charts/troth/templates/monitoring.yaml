{{- if and .Values.cluster.enabled .Values.monitoring.enabled }}
{{- $labels := mergeOverwrite (include "troth.labels" . | fromYaml) .Values.monitoring.labels }}
{{- if .Capabilities.APIVersions.Has "monitoring.coreos.com/v1/ServiceMonitor" }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ .Release.Name | quote }}
  labels: {{ toJson $labels }}
spec:
  jobLabel: troth.dev/cluster
  selector:
    matchLabels: {troth.dev/cluster: {{ .Release.Name | quote }}, app.kubernetes.io/component: node}
  endpoints: [{port: metrics, interval: 15s}]
{{- end }}
{{- end }}
{{- /* The rules and the dashboard cover every cluster, so they come with the operator. */}}
{{- if and .Values.operator.enabled .Values.monitoring.enabled }}
{{- if .Capabilities.APIVersions.Has "monitoring.coreos.com/v1/PrometheusRule" }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: troth
  labels: {{ mergeOverwrite (include "troth.labels" . | fromYaml) .Values.monitoring.labels | toJson }}
spec: {{- .Files.Get "alerts/rules.yaml" | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: troth-dashboard
  labels: {{- include "troth.labels" . | nindent 4 }}
    grafana_dashboard: "1"
data: {{- (.Files.Glob "dashboards/*.json").AsConfig | nindent 2 }}
{{- end }}
{{- end }}
