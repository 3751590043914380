data:
  trips: trips.csv.gz
  trains: trains.csv.gz
  passengers: passengers.csv
  paths: paths.csv
journey:
  delays: true
left_behind:
  by: departure
model:
  classes: 2
  effects: true
  shared:
  - in_vehicle
  by_class:
  - transfers
  membership:
  - x1
  panel:
    nodes: 16
estimation:
  starts: 2
