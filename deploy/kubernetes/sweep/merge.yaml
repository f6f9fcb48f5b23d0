# Merges the shards' runs into tables and a report, and does any run that is missing. It is then ready, and stays
# for a day, since `kubectl cp` needs a pod that is running.
apiVersion: v1
kind: Pod
metadata:
  name: pgrid-sweep-merge
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  terminationGracePeriodSeconds: 1
  securityContext:
    runAsNonRoot: true
    runAsUser: 10001
    runAsGroup: 10001
    fsGroup: 10001
    seccompProfile: {type: RuntimeDefault}
  containers:
    - name: merge
      image: pgrid:0.1.0
      command:
        - sh
        - -ec
        - |
          pgrid sweep /experiment/experiment.toml --out /data/results --report /data/results/report.html
          touch /state/merged
          sleep 1d
      readinessProbe:
        exec: {command: [test, -e, /state/merged]}
        periodSeconds: 2
      resources:
        limits: {cpu: 1, memory: 1Gi}
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
      volumeMounts:
        - {name: experiment, mountPath: /experiment, readOnly: true}
        - {name: data, mountPath: /data}
        - {name: state, mountPath: /state}
  volumes:
    - name: experiment
      configMap: {name: pgrid-sweep}
    - name: data
      persistentVolumeClaim: {claimName: pgrid-sweep}
    - name: state
      emptyDir: {}
