# Whoever reaches a Dask port can run code there, so only the job's own pods and the operator may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: distpc
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: distpc  # the operator puts the DaskJob's name on all its pods
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              dask.org/cluster-name: distpc
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
