"""Positions in space of longitudes and latitudes."""

import numpy as np
from scipy.special import cosdg, sindg

from hodlrkit.support._checks import Array, as_positive


def sphere_positions(degrees: Array, radius: float) -> Array:
    """Return (n, 3) positions for (n, 2) rows of longitude and latitude."""
    require_two_columns(degrees.shape[1])
    longitude, latitude = degrees.T
    if (np.abs(latitude) > 90).any():
        raise ValueError(
            f"OnSphere got a latitude of {latitude[np.abs(latitude).argmax()]:g}°, which is beyond 90°. "
            "Check the order of the columns: longitude first, then latitude, both in degrees."
        )
    # Sines of degrees are exact at multiples of 90, so a pole is one point and 180° is −180°.
    parallel = cosdg(latitude)
    directions = [parallel * cosdg(longitude), parallel * sindg(longitude), sindg(latitude)]
    return as_positive(radius, "radius") * np.column_stack(directions)


def require_two_columns(count: int) -> None:
    if count != 2:
        raise ValueError(
            f"OnSphere needs two columns, longitude and latitude, but got {count}. "
            "Pick them with OnColumns(OnSphere(kernel), [0, 1])."
        )
