# A key needs two of its three copies, so machines are drained one pod at a time.
# `kubectl drain` needs --delete-emptydir-data, which loses only the file with the pod's zone.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: pgrid
  namespace: pgrid
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: pgrid}
