# One month, from S3, on pods that the Dask operator starts: the config of deploy/kubernetes/daskjob.
data:
  trips: s3://metro/afc/2025-03/
  trains: s3://metro/avl/2025-03/
cluster:
  kind: scheduler   # the operator gives its address in DASK_SCHEDULER_ADDRESS
  workers: 8        # how many to plan for; keep it equal to `replicas`
