# A pod that opens two accounts in the cluster `demo`, in one transaction.
# In an image of your own, troth.connect() reads the same three variables.
apiVersion: v1
kind: ConfigMap
metadata: {name: accounts}
data:
  accounts.csv: |
    key,value
    alice,100
    zoe,100
---
apiVersion: v1
kind: Pod
metadata: {name: client}
spec:
  restartPolicy: Never
  securityContext: {runAsNonRoot: true, runAsUser: 65532, seccompProfile: {type: RuntimeDefault}}
  volumes:
    - {name: troth, secret: {secretName: demo-client}}
    - {name: accounts, configMap: {name: accounts}}
    - {name: scratch, emptyDir: {}}
  containers:
    - name: client
      image: troth:dev # as `make kind` builds it; elsewhere, the one that you pushed
      command: [troth, import, /accounts/accounts.csv]
      env:
        - {name: TROTH_URL, valueFrom: {secretKeyRef: {name: demo-client, key: url}}}
        - {name: TROTH_TOKEN, valueFrom: {secretKeyRef: {name: demo-client, key: token}}}
        - {name: TROTH_CA, value: /etc/troth/ca.crt}
      volumeMounts:
        - {name: troth, mountPath: /etc/troth, readOnly: true}
        - {name: accounts, mountPath: /accounts, readOnly: true}
        - {name: scratch, mountPath: /tmp}
      securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
