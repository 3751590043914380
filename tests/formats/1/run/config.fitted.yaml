data:
  trips:
    path:
    - ../inputs/trips.csv.gz
  trains:
    path:
    - ../inputs/trains.csv.gz
  walks: walks.csv
  left_behind: left_behind.csv
  paths: paths.csv
  passengers:
    path:
    - ../inputs/passengers.csv
  period:
    hours:
    - '7:00'
    - '8:00'
  path_attributes: path_attributes.csv
journey:
  calibrate: false
  access:
    median: 37.91666666666667
    spread: 0.4001067549380701
  transfer:
    median: 40.625
    spread: 0.4001067549380701
  egress:
    median: 27.986111111111107
    spread: 0.4001067549380701
  entry_offset: 0
  exit_offset: 0
  tap_in_resolution: 0
  tap_out_resolution: 0
  train_time_error: 0
  stray_share: 0
  max_journey: 10800
left_behind:
  estimate: false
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
estimation:
  starts: 2
