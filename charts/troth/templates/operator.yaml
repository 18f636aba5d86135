{{- if .Values.operator.enabled }}
{{- $other := dig "metadata" "annotations" "meta.helm.sh/release-name" .Release.Name (lookup "apps/v1" "Deployment" .Release.Namespace "troth-operator") }}
{{- if ne $other .Release.Name }}
{{- fail (printf "release %s already runs the operator in this namespace; set operator.enabled=false" $other) }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: troth-operator
  labels: {{- include "troth.labels" . | nindent 4 }}
spec:
  # Never two at once. Clusters serve and heal without one.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: troth, app.kubernetes.io/component: operator}
  template:
    metadata:
      labels: {{- include "troth.labels" . | nindent 8 }}
        app.kubernetes.io/component: operator
    spec:
      serviceAccountName: troth-operator
      {{- include "troth.pod" . | nindent 6 }}
      containers:
        - name: operator
          command: [troth-operator, run]
          args:
            - {{ printf "--default-image=%s" (include "troth.image" .) | quote }}
            {{- if .Values.operator.allNamespaces }}
            - --all-namespaces
            {{- end }}
          {{- include "troth.container" . | nindent 10 }}
{{- end }}
