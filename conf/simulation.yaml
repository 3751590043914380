# For `distpc simulate`: a week in a city of 57 stations, where full trains leave riders behind.
simulation:
  size: 3
  days: 5
  cards: 20000
  trips_per_card: 10
  crowding: capacity
  parameters: {in_vehicle: -0.3}   # the others are the paper's
journey:
  tap_in_resolution: 60            # gates that log whole minutes
