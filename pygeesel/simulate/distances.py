"""Distances between locations, in the plane or on the Earth."""

import numpy as np
from numpy.typing import ArrayLike

from pygeesel.arrays import Floats
from pygeesel.errors import DataError, choose, warn

EARTH_RADIUS_KM = 6371.0088
METRICS = ("euclidean", "great_circle")
_ALIASES = {"great-circle": "great_circle", "haversine": "great_circle"}


def as_metric(metric: str) -> str:
    """Return the standard spelling of ``metric``, or raise DataError."""
    if isinstance(metric, str):
        metric = _ALIASES.get(metric, metric)
    return str(choose("metric", metric, METRICS))


def check_coordinates(coords: ArrayLike, metric: str) -> Floats:
    """Return ``coords`` as a finite (n, 2) array: (x, y), or (longitude, latitude) in degrees."""
    try:
        points = np.array(coords, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise DataError(f"coords must hold numbers, in two columns: {error}") from None
    if points.ndim != 2 or points.shape[1] != 2:
        raise DataError(
            f"coords must have a row per observation and two columns, not shape {points.shape}."
        )
    _refuse(points, ~np.isfinite(points).all(axis=1), "coords must be finite, and not missing")
    if as_metric(metric) == "great_circle":
        order = (
            " Give (longitude, latitude) in degrees, in that order, or use metric='euclidean'"
            " for projected coordinates."
        )
        longitude, latitude = points.T
        _refuse(points, np.abs(latitude) > 90, "A latitude must lie in [-90, 90]", order)
        outside = (longitude < -180) | (longitude > 360)
        _refuse(points, outside, "A longitude must lie in [-180, 360]", order)
    # Adding zero turns -0.0 into 0.0, so that equal locations have equal bits.
    return points + 0.0


def _refuse(points: Floats, bad: ArrayLike, rule: str, way_out: str = "") -> None:
    if np.any(bad):
        row = int(np.argmax(bad))
        raise DataError(f"{rule}: row {row} is ({points[row, 0]:g}, {points[row, 1]:g}).{way_out}")


def looks_like_degrees(points: Floats, names: tuple[str, ...] = ()) -> bool:
    """Guess whether planar coordinates are really longitude and latitude.

    They must fit the ranges of degrees, and either be named so or form a patch that is small
    beside its distance from the origin. Grids that start near zero are thus left alone.
    """
    if len(points) == 0:
        return False
    low, high = points.min(axis=0), points.max(axis=0)
    largest = np.maximum(np.abs(low), np.abs(high))
    if largest.min() > 90 or largest.max() > 360:
        return False
    if any(name.lower().startswith(("lon", "lng", "lat")) for name in names):
        return True
    if np.array_equal(points, np.round(points)):
        return False
    gap_to_origin = np.maximum(np.maximum(low, -high), 0.0)
    return bool(gap_to_origin.max() > max(1.5, 0.5 * (high - low).max()))


def warn_if_degrees(points: Floats, metric: str, names: tuple[str, ...] = ()) -> None:
    """Warn when the Euclidean metric meets coordinates that look like degrees."""
    if as_metric(metric) == "euclidean" and looks_like_degrees(points, names):
        warn(
            "The coordinates look like degrees of longitude and latitude, which the Euclidean "
            "metric distorts. If they are, use metric='great_circle' (distances in km)."
        )


def embed(points: Floats, metric: str) -> Floats:
    """Return points whose straight-line distances (chords) order pairs as ``metric`` does."""
    if as_metric(metric) == "euclidean":
        return points
    # One location must have one image: longitudes repeat every 360 degrees, and meet at the poles.
    at_pole = np.abs(points[:, 1]) == 90
    degrees = np.where(points[:, 0] >= 180, points[:, 0] - 360, points[:, 0])
    longitude, latitude = np.radians(np.where(at_pole, 0.0, degrees)), np.radians(points[:, 1])
    ring = np.cos(latitude)
    unit = np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])
    return EARTH_RADIUS_KM * unit


def to_chord(distance: ArrayLike, metric: str) -> Floats:
    """Return the straight-line distance between embedded points that are ``distance`` apart."""
    length = np.asarray(distance, dtype=np.float64)
    if as_metric(metric) == "euclidean":
        return length
    return 2 * EARTH_RADIUS_KM * np.sin(np.minimum(length / (2 * EARTH_RADIUS_KM), np.pi / 2))


def from_chord(chord: ArrayLike, metric: str) -> Floats:
    """Invert :func:`to_chord`."""
    length = np.asarray(chord, dtype=np.float64)
    if as_metric(metric) == "euclidean":
        return length
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(length / (2 * EARTH_RADIUS_KM), 1.0))
