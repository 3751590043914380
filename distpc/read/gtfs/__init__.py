"""GTFS feeds to a schedule."""
