{{- if .Values.cluster.enabled }}
{{- $image := .Values.image }}
{{- $usual := dict "image" (include "troth.image" .) "imagePullPolicy" $image.pullPolicy "imagePullSecrets" $image.pullSecrets }}
{{- if and .Values.monitoring.enabled (not (.Capabilities.APIVersions.Has "monitoring.coreos.com/v1/ServiceMonitor")) }}
{{- $_ := set $usual "podAnnotations" (dict "prometheus.io/scrape" "true" "prometheus.io/port" "7655") }}
{{- end }}
apiVersion: troth.dev/v1alpha1
kind: TrothCluster
metadata:
  name: {{ .Release.Name | quote }}
  labels: {{- include "troth.labels" . | nindent 4 }}
spec: {{- mergeOverwrite $usual (omit .Values.cluster "enabled") | toYaml | nindent 2 }}
{{- end }}
