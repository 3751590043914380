"""Distances between places on the earth."""

import numpy as np

from distpc.core.arrays import FloatArray

_EARTH_KM = 6371


def in_space(places: FloatArray) -> FloatArray:
    """From rows of latitude and longitude to km from the earth's centre, along three axes."""
    latitude, longitude = np.radians(places).T
    around = np.cos(latitude) * [np.cos(longitude), np.sin(longitude)]
    return np.asarray(_EARTH_KM * np.column_stack([*around, np.sin(latitude)]))


def straight_km(start: FloatArray, end: FloatArray) -> FloatArray:
    return np.asarray(np.linalg.norm(in_space(start) - in_space(end), axis=1))
