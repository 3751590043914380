"""Forecasts: the riders of a finished run, on a changed service."""
