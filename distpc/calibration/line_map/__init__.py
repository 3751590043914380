"""From a map of the lines and the taps to a timetable (docs/line-maps.md)."""
