# A Dask cluster that is already running, over TLS. With S3, it needs no disk in common with you.
data:
  trips: s3://metro/afc/2025-03/
  trains: s3://metro/avl/2025-03/
  # storage_options: {endpoint_url: https://minio.example.org}   # keys come from the environment
cluster:
  kind: scheduler
  address: tls://dask.example.org:8786
  tls: {ca_file: ~/.distpc/cert.pem, cert: ~/.distpc/cert.pem, key: ~/.distpc/key.pem}
