# A cluster for the Dask operator. docs/clusters.md has the secret that it needs, and how to reach it.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: dmove
spec:
  scheduler:
    spec:
      automountServiceAccountToken: false
      securityContext: &not-root {runAsNonRoot: true, runAsUser: 1000}
      containers:
        - name: scheduler
          image: &image dmove:latest  # Build deploy/Dockerfile, and put its name in your registry here.
          args: [dask, scheduler, --no-dashboard]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
          resources:
            requests: {cpu: "1", memory: 2Gi}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: dmove
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 4
    spec:
      automountServiceAccountToken: false
      securityContext: *not-root
      containers:
        - name: worker
          image: *image
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 2GiB, --no-dashboard]
          envFrom:
            - secretRef: {name: dmove-store}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
---
# A scheduler runs any code that reaches it, so only the cluster's own pods, labelled clients and the operator may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dmove
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: dmove}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: dmove}
        - podSelector:
            matchLabels: {dmove/client: "true"}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
