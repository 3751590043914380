"""The thresholds that several parts of calibration share. Those that a user may want to change are
in `config.CalibrationOptions`."""

ENOUGH_TRIPS = 30  # fewer never pass as a measurement of a walk, a clock or a window
TELLING = 0.02  # a trip whose likelihood moves less with a parameter says nothing about it
SELDOM = 0.05  # a share of cases that may be overlooked
PRIOR_TRIPS = 3  # the weight of a model against a path's or a train's own trips
NEGLIGIBLE = 1e-4  # a probability
LEAST_STRAY = 1e-3  # so that a few wild trips decide nothing
FIRST_EM_STEPS = 3  # on a day's trains, from their first guess
MOST_ITERATIONS = 60  # of any one Newton's method
