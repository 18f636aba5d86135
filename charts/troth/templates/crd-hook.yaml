{{- /* Helm installs crds/ but never upgrades it. The role for that exists only meanwhile. */}}
{{- define "troth.hook" -}}
name: {{ printf "troth-crd-%s" (printf "%s/%s" .Release.Namespace .Release.Name | sha256sum | trunc 8) }}
labels: {{- include "troth.labels" . | nindent 2 }}
annotations:
  helm.sh/hook: pre-upgrade
  helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
{{- end }}
{{- if .Values.operator.enabled }}
{{- $name := (include "troth.hook" . | fromYaml).name }}
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "troth.hook" . | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {{- include "troth.hook" . | nindent 2 }}
rules:
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    resourceNames: [trothclusters.troth.dev]
    verbs: [get, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {{- include "troth.hook" . | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $name }}}
subjects: [{kind: ServiceAccount, name: {{ $name }}, namespace: {{ .Release.Namespace | quote }}}]
---
apiVersion: batch/v1
kind: Job
metadata: {{- include "troth.hook" . | nindent 2 }}
    helm.sh/hook-weight: "1"
spec:
  backoffLimit: 2
  activeDeadlineSeconds: 240
  template:
    spec:
      serviceAccountName: {{ $name }}
      restartPolicy: Never
      {{- include "troth.pod" . | nindent 6 }}
      containers:
        - name: apply
          command: [troth-operator, apply-crd]
          {{- include "troth.container" . | nindent 10 }}
{{- end }}
