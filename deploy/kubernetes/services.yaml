# For the nodes: the name that they join, and a name for each. They must find each other before they can be ready.
apiVersion: v1
kind: Service
metadata:
  name: pgrid-peers
  namespace: pgrid
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: pgrid}
  ports:
    - {name: peer, port: 7600, targetPort: peer}
---
# For clients and the dashboard. Any node that is ready serves any key.
apiVersion: v1
kind: Service
metadata:
  name: pgrid
  namespace: pgrid
spec:
  selector: {app.kubernetes.io/name: pgrid}
  ports:
    - {name: client, port: 7379, targetPort: client}
    - {name: http, port: 7480, targetPort: http}
