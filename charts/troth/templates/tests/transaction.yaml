{{- if .Values.cluster.enabled }}
{{- $secret := printf "%s-client" .Release.Name }}
apiVersion: v1
kind: Pod
metadata:
  name: {{ .Release.Name }}-test
  labels: {{- include "troth.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  {{- include "troth.pod" . | nindent 2 }}
  volumes: [{name: client, secret: {secretName: {{ $secret }}}}]
  {{- /* There is no shell in the image, so each command has a container, and they run in order. */}}
  {{- range $arguments := list (list "put" "troth/helm-test" "1") (list "get" "troth/helm-test") (list "delete" "troth/helm-test") }}
  {{- if eq (first $arguments) "put" }}
  initContainers:
  {{- else if eq (first $arguments) "delete" }}
  containers:
  {{- end }}
    - name: {{ first $arguments }}
      command: {{ prepend $arguments "troth" | toJson }}
      env:
        - {name: TROTH_URL, valueFrom: {secretKeyRef: {name: {{ $secret }}, key: url}}}
        - {name: TROTH_TOKEN, valueFrom: {secretKeyRef: {name: {{ $secret }}, key: token}}}
        - {name: TROTH_CA, value: /troth/ca.crt}
      volumeMounts: [{name: client, mountPath: /troth, readOnly: true}]
      {{- include "troth.container" $ | nindent 6 }}
  {{- end }}
{{- end }}
