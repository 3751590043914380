# One run on many pods. The Dask operator starts them, and removes them when the run succeeds.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: distpc
spec:
  job:
    spec:
      restartPolicy: Never
      securityContext: &pod
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: {type: RuntimeDefault}
      automountServiceAccountToken: false
      containers:
        - name: driver
          image: distpc
          args:
            - distpc
            - run
            - /etc/distpc/config.yaml
            - --out=s3://metro/models/2025-03
            - --log-format=json
          envFrom: &s3
            - secretRef: {name: distpc-s3}  # AWS_ACCESS_KEY_ID and so on; not needed with a role
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {cpu: "1", memory: 2Gi}
          securityContext: &container
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/distpc, readOnly: true}
            - &tmp {name: scratch, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: distpc-daskjob}}
        - &scratch {name: scratch, emptyDir: {}}
  cluster:
    spec:
      worker:
        replicas: 8
        spec:
          securityContext: *pod
          automountServiceAccountToken: false
          containers:
            - name: worker
              image: distpc
              args:
                - dask
                - worker
                - $(DASK_SCHEDULER_ADDRESS)
                - --name=$(DASK_WORKER_NAME)
                - --host=$(POD_IP)
                - --dashboard-address=$(POD_IP):0
                - --nthreads=1
              env:
                - &ip {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
              envFrom: *s3
              resources:
                requests: {cpu: "1", memory: 3Gi}
                limits: {cpu: "1", memory: 3Gi}
              securityContext: *container
              volumeMounts: [*tmp]
          volumes: [*scratch]
      scheduler:
        spec:
          securityContext: *pod
          automountServiceAccountToken: false
          containers:
            - name: scheduler
              image: distpc
              args:
                - dask
                - scheduler
                - --host=$(POD_IP)
                - --port=8786
                - --dashboard-address=$(POD_IP):8787
              env: [*ip]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {cpu: "1", memory: 2Gi}
              securityContext: *container
              volumeMounts: [*tmp]
          volumes: [*scratch]
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: distpc
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
