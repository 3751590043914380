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
    median: 31.59672471352699
    spread: 0.4644344294541334
  transfer:
    median: 41.95737480297998
    spread: 0.45285070976709485
  egress:
    median: 26.20419240879987
    spread: 0.39454552171937596
  entry_offset: 18.960743986642207
  exit_offset: -10.326727343141046
  tap_in_resolution: 0
  tap_out_resolution: 0
  train_time_error: 2.5597796758857885
  stray_share: 0.019504217835278257
  max_journey: 10800
  pace_spread: 0.27341960397169907
  linger_share: 0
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
  - in_vehicle: 0.02204425806492022
    transfers[1]: 0.11773978908571481
    transfers[2]: 0.05555985087190951
    sigma: -2.328938437398721e-05
    membership.x1[1]: -0.14840619632505503
  - in_vehicle: 0.006615598138855774
    transfers[1]: 0.04534394501768684
    transfers[2]: 0.04797851698038633
    sigma: -6.044055613543326e-06
    membership.x1[1]: 0.044244397349469035
