# Last month, from S3, in one pod: the config of deploy/kubernetes/cronjob.
data:
  trips: s3://metro/afc/{start:%Y-%m}/    # every table in the month's folder
  trains: s3://metro/avl/{start:%Y-%m}/
  period: last_month                      # `--as-of DATE` redoes an earlier one
model:                 # a trend needs one model for all months; adapt it to your first run
  classes: 2
  shared: [in_vehicle, log_path_size]
  by_class: [out_of_vehicle, transfers]
  membership: [constant, days_per_week, first_departure_sd, stations_70]
  panel: {loading: fastest}
  habit: true
  effects: true
quality:                                  # fail, rather than publish a model of half a month
  least_share_used: 0.9
  every_day: true
cluster:
  kind: local                             # a worker for each core of the pod's limit
