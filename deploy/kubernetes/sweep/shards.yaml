# Shares out the experiment.toml of the ConfigMap `pgrid-sweep`. When the Job is complete, apply merge.yaml.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: pgrid-sweep
spec:
  # All shards write here. Add a storageClassName if the default class cannot be shared between machines.
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 1Gi}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: pgrid-sweep
spec:
  completionMode: Indexed
  # The same number as in --shard.
  completions: 4
  parallelism: 4
  template:
    spec:
      # A shard that is started again keeps the runs that it has done.
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: shard
          image: pgrid:0.1.0
          args: [sweep, /experiment/experiment.toml, --out, /data/results, --shard, $(JOB_COMPLETION_INDEX)/4]
          # A shard does as many runs at once as its CPU limit allows.
          resources:
            limits: {cpu: 1, memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: experiment, mountPath: /experiment, readOnly: true}
            - {name: data, mountPath: /data}
      volumes:
        - name: experiment
          configMap: {name: pgrid-sweep}
        - name: data
          persistentVolumeClaim: {claimName: pgrid-sweep}
