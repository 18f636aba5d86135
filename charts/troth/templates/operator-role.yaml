{{- if .Values.operator.enabled }}
{{- $kind := ternary "ClusterRole" "Role" .Values.operator.allNamespaces }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: troth-operator
  labels: {{- include "troth.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  name: troth-operator
  labels: {{- include "troth.labels" . | nindent 4 }}
rules:
  - {apiGroups: [troth.dev], resources: [trothclusters], verbs: [get, list, watch]}
  - {apiGroups: [troth.dev], resources: [trothclusters/status], verbs: [patch]}
  - {apiGroups: [""], resources: [services], verbs: [get, create, patch]}
  # Changing an object's owner, as the deletion policy does, takes the right to delete it.
  - {apiGroups: [""], resources: [secrets, configmaps], verbs: [get, create, patch, delete]}
  - {apiGroups: [""], resources: [pods], verbs: [list, delete]}
  - {apiGroups: [""], resources: [persistentvolumeclaims], verbs: [list, patch, delete]}
  - {apiGroups: [apps], resources: [statefulsets], verbs: [get, create, patch]}
  - {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [get, create, patch]}
  - {apiGroups: [batch], resources: [jobs], verbs: [get, create, patch]}
  - {apiGroups: [batch], resources: [cronjobs], verbs: [get, create, patch, delete]}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: troth-operator
  labels: {{- include "troth.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: troth-operator}
subjects: [{kind: ServiceAccount, name: troth-operator, namespace: {{ .Release.Namespace | quote }}}]
{{- end }}
