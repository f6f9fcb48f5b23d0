# The nodes. They need the namespace `pgrid`, and in it a Secret `pgrid` with `secret` and `password`.
# docs/deploy.md says how to make those, and how to scale, upgrade and repair.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: pgrid
  namespace: pgrid
spec:
  # Lower this only after `pgrid leave` in the last pod.
  replicas: 3
  serviceName: pgrid-peers
  # The first pod is not ready until it has met a second.
  podManagementPolicy: Parallel
  # A pause between pods in an upgrade. With Parallel, older versions of Kubernetes only wait for readiness.
  minReadySeconds: 15
  selector:
    matchLabels: {app.kubernetes.io/name: pgrid}
  template:
    metadata:
      labels: {app.kubernetes.io/name: pgrid}
      annotations: {kubectl.kubernetes.io/default-container: pgrid}
    spec:
      serviceAccountName: pgrid
      # Only the container that finds the zone gets a token.
      automountServiceAccountToken: false
      # The service `pgrid` would add variables that look like settings.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        # Strict, since a volume keeps its pod in the first zone for good. If scaling down has left the zones
        # uneven, a restarted pod can stay Pending: raise maxSkew, and delete that pod.
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: DoNotSchedule
          nodeTaintsPolicy: Honor
          labelSelector:
            matchLabels: {app.kubernetes.io/name: pgrid}
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: pgrid}
      initContainers:
        # Asks the API for the machine's zone, since only the newest clusters tell a pod. With no answer the pod
        # does not start: a guess could put all copies of a key in one zone.
        - name: zone
          image: curlimages/curl:8.16.0
          command:
            - sh
            - -ec
            - |
              machine=$(curl --silent --show-error --fail --max-time 30 --cacert /api/ca.crt \
                --oauth2-bearer "$(cat /api/token)" "https://kubernetes.default.svc/api/v1/nodes/$MACHINE?pretty=true")
              zone=$(printf '%s\n' "$machine" |
                sed -n '/^    "labels": {$/,/^    }/s|^ *"topology.kubernetes.io/zone": "\(.*\)",*$|\1|p')
              [ -n "$zone" ] || { echo "$MACHINE has no label topology.kubernetes.io/zone" >&2; exit 1; }
              echo "zone = \"$zone\"" | tee /config/node.toml
          env:
            - name: MACHINE
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
          resources:
            requests: {cpu: 10m, memory: 32Mi}
            limits: {memory: 32Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: api, mountPath: /api, readOnly: true}
            - {name: config, mountPath: /config}
      containers:
        - name: pgrid
          # Built from deploy/Dockerfile. Give the name that it has in your registry.
          image: pgrid:0.1.0
          env:
            - name: POD
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: NAMESPACE
              valueFrom: {fieldRef: {fieldPath: metadata.namespace}}
            - {name: PGRID_ADVERTISE, value: "$(POD).pgrid-peers.$(NAMESPACE).svc:7600"}
            - {name: PGRID_JOIN, value: "pgrid-peers.$(NAMESPACE).svc:7600"}
            - {name: PGRID_CONFIG, value: /config/node.toml}
            - {name: PGRID_SECRET_FILE, value: /secrets/secret}
            - {name: PGRID_PASSWORD_FILE, value: /secrets/password}
            - {name: PGRID_LOG_FORMAT, value: json}
            - {name: PGRID_CACHE_MIB, value: "256"}
          ports:
            - {name: peer, containerPort: 7600}
            - {name: client, containerPort: 7379}
            - {name: http, containerPort: 7480}
          # Memory is the cache, 350 MiB more, and the values under way. A CPU limit would stall the node's rounds.
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {memory: 1Gi}
          # With PGRID_TLS_CERT, give each probe `scheme: HTTPS`.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            # Half an hour, since an upgrade may read the whole store.
            failureThreshold: 900
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          lifecycle:
            # The service goes on sending new clients for a moment.
            preStop: {exec: {command: [sleep, "5"]}}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: config, mountPath: /config, readOnly: true}
            # As a directory, since a file mounted with subPath would never get a new password.
            - {name: secrets, mountPath: /secrets, readOnly: true}
      volumes:
        - name: secrets
          secret: {secretName: pgrid, defaultMode: 0440}
        - name: config
          emptyDir: {}
        - name: api
          projected:
            sources:
              - serviceAccountToken: {path: token}
              - configMap: {name: kube-root-ca.crt}
  volumeClaimTemplates:
    # The storage class should bind with WaitForFirstConsumer, so that a volume is made in its pod's zone.
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
