"""Learning walks, paces and the errors of clocks."""
