# Last month on Slurm: the config of deploy/slurm/scrontab.
data:
  trips: /scratch/afc/{day}.parquet   # one file for each day of the period
  trains: /scratch/avl/{start:%Y-%m}-*.parquet
  period: last_month                  # `--as-of DATE` redoes an earlier one
quality:                              # fail, rather than publish a model of half a month
  least_share_used: 0.9
  every_day: true
cluster:
  kind: slurm
  workers: 32
  timeout: 7200
  options: {cores: 8, memory: 24GB, walltime: "04:00:00"}
