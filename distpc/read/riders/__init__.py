"""Taps and trips to the clean trips of whole cards."""
