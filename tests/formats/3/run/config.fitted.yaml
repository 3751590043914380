data:
  trips:
    path:
    - ../inputs/trips.csv.gz
  trains:
    path:
    - ../inputs/trains.csv.gz
  paths: paths.csv
  passengers:
    path:
    - ../inputs/passengers.csv
  left_behind_by_departure: left_behind_by_departure.parquet
  delays: delays.parquet
  walks: walks.csv
  left_behind: left_behind.csv
  path_attributes: path_attributes.csv
journey:
  delays: true
  calibrate: false
  access:
    median: 33.10934685554531
    spread: 0.4448888741807757
  transfer:
    median: 39.729047048108264
    spread: 0.5016222458725994
  egress:
    median: 28.366063287953693
    spread: 0.3717721621876436
  entry_offset: 14.636390597476439
  exit_offset: -12.962320125289578
  tap_in_resolution: 0
  tap_out_resolution: 0
  train_time_error: 2.19851073773402
  stray_share: 0.004128064012534117
  max_journey: 10800
  pace_spread: 0.26255379928266337
  linger_share: 0.02070116243154599
  linger_time: 600
left_behind:
  by: departure
model:
  classes: 2
  shared:
  - in_vehicle
  by_class:
  - transfers
  membership:
  - x1
  panel:
    loading: fastest
    nodes: 16
  effects: true
  habit: true
estimation:
  starts: 2
  calibration_moves:
  - in_vehicle: 0.04253755262983672
    transfers[1]: 0.16150005488133456
    transfers[2]: 0.19855230333940965
    sigma: 0.17896985991449954
    membership.x1[1]: 0.074646645220524
  - in_vehicle: 0.02459155552040254
    transfers[1]: 0.12295849562581307
    transfers[2]: 0.14303713931415485
    sigma: 0.046620898984635506
    membership.x1[1]: -0.008994710317460686
