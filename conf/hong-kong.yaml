# The specification of the paper's Hong Kong case study (Mo, Ma, Koutsopoulos and Zhao), ready for
# such data: a month of trips, with `student` as 0 or 1, and the trains of the same days.
data:
  trips: afc/2018-07-*.csv
  trains: avl/2018-07-*.csv
  passengers: cards.csv        # card, student
  # walks: walks.csv           # the paper has surveyed walks; left out, they are calibrated
  period: {start: 2018-07-01, end: 2018-07-31, hours: ["17:30", "19:30"]}
  select:
    cards: 3425                # the paper's sample; take this line out to use every card
    # origins: [...]           # the paper takes pairs that have several paths and heavy flows
    # destinations: [...]
model:
  classes: 2
  shared: [in_vehicle, log_path_size]
  by_class: [out_of_vehicle, denied_wait]  # no transfers: they go too closely with out_of_vehicle
  membership: [constant, days_per_week, first_departure_sd, stations_70, student]
  panel: {loading: fastest, rule: midpoint, lower: -9, upper: 9, step: 1}
estimation:
  hessian: fornberg
