# Raw taps and a GTFS feed. Calibration absorbs the gap between the timetable and what ran.
data:
  taps:
    path: taps/
    columns: {card: CARD_NO, time: DEAL_TIME, kind: DEAL_TYPE}
    values: {kind: {in: ENTRY, out: EXIT}}
  gtfs: feed.zip
  stations: stations.csv       # alias, station: the gates' names, and passages that the feed lacks
  join_within: 10              # minutes allowed for an out-of-station interchange
  timezone: America/New_York
