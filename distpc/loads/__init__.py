"""Riders on paths, links and trains, given the fitted model."""
