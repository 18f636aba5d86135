# Five nodes with nightly backups to S3. The Secret holds AWS_ACCESS_KEY_ID and the like.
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
