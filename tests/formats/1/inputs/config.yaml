data:
  period:
    hours:
    - '7:00'
    - '8:00'
  trips: trips.csv.gz
  passengers: passengers.csv
  trains: trains.csv.gz
  walks: walks.csv
  paths: paths.csv
  left_behind: left_behind.csv
journey:
  calibrate: false
left_behind:
  estimate: false
model:
  classes:
  - 2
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
