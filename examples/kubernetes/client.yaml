# A pod that uses the cluster `demo`. In an image of your own, troth.connect() reads these variables.
apiVersion: v1
kind: Pod
metadata: {name: client}
spec:
  restartPolicy: Never
  securityContext: {runAsNonRoot: true, runAsUser: 65532, seccompProfile: {type: RuntimeDefault}}
  volumes: [{name: troth, secret: {secretName: demo-client}}]
  containers:
    - name: client
      image: troth:dev
      command: [troth, status]
      env:
        - {name: TROTH_URL, valueFrom: {secretKeyRef: {name: demo-client, key: url}}}
        - {name: TROTH_TOKEN, valueFrom: {secretKeyRef: {name: demo-client, key: token}}}
        - {name: TROTH_CA, value: /etc/troth/ca.crt}
      volumeMounts: [{name: troth, mountPath: /etc/troth, readOnly: true}]
      securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
