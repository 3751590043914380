# Nothing may connect to the pod: its scheduler and workers talk on loopback.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: distpc-monthly
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: distpc-monthly
  policyTypes: [Ingress]
