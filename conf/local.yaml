# A month of paired trips and AVL, on this machine. Only the two tables are required.
data:
  trips: afc/2025-03-*.csv.gz
  trains:
    path: avl.csv
    columns: {run: TRIP_ID}    # ours: theirs
  period: {start: 2025-03-01, end: 2025-03-31, days: weekdays}
model:
  classes: [1, 2, 3]           # fit each, and keep the best BIC
  shared: [in_vehicle, log_path_size]
  by_class: [out_of_vehicle, denied_wait]
  membership: [constant, days_per_week, first_departure_sd]
  panel: {loading: fastest}
estimation:
  holdout: 0.1                 # score the model on a tenth of the cards
cluster:
  workers: 4
  options: {memory_limit: 4GB} # for each worker
