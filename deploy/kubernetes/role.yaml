# All that the user of `cluster.kind: kubernetes` needs in the namespace. Bind it to them with:
#   kubectl create rolebinding distpc --role=distpc --user=NAME
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: distpc
rules:
  - apiGroups: [kubernetes.dask.org]
    resources: [daskclusters, daskworkergroups]
    verbs: [create, get, list, patch, delete]
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [create, patch, delete]
  - apiGroups: ["", apps]
    resources: [pods, services, deployments]
    verbs: [list, delete]
  - apiGroups: [""]
    resources: [pods/portforward]
    verbs: [get, create]
  - apiGroups: [""]
    resources: [secrets]  # the cluster's certificate; `get` is only for one that is used again
    verbs: [create, get, patch, delete]
