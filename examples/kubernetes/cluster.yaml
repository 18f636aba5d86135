# Five nodes with nightly backups to S3. The namespace needs the chart's operator, and this Secret:
#   kubectl create secret generic bank-s3 \
#     --from-literal=AWS_ACCESS_KEY_ID=... --from-literal=AWS_SECRET_ACCESS_KEY=...
apiVersion: troth.dev/v1alpha1
kind: TrothCluster
metadata: {name: bank}
spec:
  nodes: 5
  storage: {size: 100Gi}
  splitAt: [account/5, order/]
  resources:
    requests: {cpu: "2", memory: 4Gi}
    limits: {memory: 4Gi}
  backup:
    schedule: 0 3 * * *
    keep: 14
    to: {url: s3://safe/bank, secretName: bank-s3}
