apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - daskjob.yaml
  - network-policy.yaml
images:
  - name: distpc
    newName: registry.example.org/distpc  # where you pushed deploy/Dockerfile
    newTag: 0.1.0
configMapGenerator:
  - name: distpc-daskjob
    files:
      - config.yaml
generatorOptions:
  disableNameSuffixHash: true  # Kustomize would not find the name inside a DaskJob
