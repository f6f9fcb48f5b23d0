# Lets a pod read the labels of its machine, to learn its zone.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: pgrid
  namespace: pgrid
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: pgrid-read-nodes
rules:
  - apiGroups: [""]
    resources: [nodes]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: pgrid-read-nodes
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: pgrid-read-nodes}
subjects:
  - {kind: ServiceAccount, name: pgrid, namespace: pgrid}
