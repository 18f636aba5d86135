# A new cluster from the latest backup that cluster.yaml took.
apiVersion: troth.dev/v1alpha1
kind: TrothCluster
metadata: {name: bank-copy}
spec:
  storage: {size: 100Gi}
  restore:
    from: {url: s3://safe/bank, secretName: bank-s3}
