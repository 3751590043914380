# Last month on Slurm: the config of deploy/slurm/scrontab.
data:
  trips: /scratch/afc/{day}.parquet   # one file for each day of the period
  trains: /scratch/avl/{start:%Y-%m}-*.parquet
  period: last_month                  # `--as-of DATE` redoes an earlier one
model:                 # a trend needs one model for all months; adapt it to your first run
  classes: 2
  shared: [in_vehicle, log_path_size]
  by_class: [out_of_vehicle, transfers]
  membership: [constant, days_per_week, first_departure_sd, stations_70]
  panel: {loading: fastest}
  habit: true
  effects: true
quality:                              # fail, rather than publish a model of half a month
  least_share_used: 0.9
  every_day: true
cluster:
  kind: slurm
  workers: 32
  timeout: 7200
  options: {cores: 8, memory: 24GB, walltime: "04:00:00"}
