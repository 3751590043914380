# Last month, from S3, in one pod: the config of deploy/kubernetes/cronjob.
data:
  trips: s3://metro/afc/{start:%Y-%m}/    # every table in the month's folder
  trains: s3://metro/avl/{start:%Y-%m}/
  period: last_month                      # `--as-of DATE` redoes an earlier one
quality:                                  # fail, rather than publish a model of half a month
  least_share_used: 0.9
  every_day: true
cluster:
  kind: local                             # a worker for each core of the pod's limit
