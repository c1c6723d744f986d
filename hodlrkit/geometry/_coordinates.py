"""Points with special coordinates: on a regular grid, with gaps or repeats, or on a sphere."""

from typing import NamedTuple

import numpy as np
from scipy.special import cosdg, sindg

from hodlrkit.support._checks import EPS, Array, as_positive

# On an emptier grid, the FFT's memory would no longer be in proportion to the points.
_MAX_CELLS_PER_POINT = 8
#: How far rounding may have moved a number, relative to its size.
ROUNDING = 4 * EPS


class Grid(NamedTuple):
    """The points are ``corner + cells * spacing + deviations``. An axis with one value has spacing 0."""

    cells: Array
    spacing: Array
    deviations: Array


def find_grid(points: Array, origin: Array) -> Grid | None:
    """Return the grid of (n, d) points, or None if they have none or would leave most of it empty.

    ``origin`` has been subtracted from the points. They were rounded at their size before that.
    """
    grid = Grid(np.zeros(points.shape, np.int64), np.zeros(points.shape[1]), np.zeros(points.shape))
    cells_allowed = float(_MAX_CELLS_PER_POINT * len(points))
    for axis, values in enumerate(points.T):
        ticks = np.unique(values)
        if len(ticks) == 1:
            continue
        span, gaps = ticks[-1] - ticks[0], np.diff(ticks)
        if span > gaps.min() * cells_allowed:
            return None
        # Gap by gap, because the smallest gap has too few right digits to divide the whole span by.
        intervals = np.rint(gaps / gaps.min()).sum()
        cells_allowed /= intervals + 1
        spacing, offsets = span / intervals, values - ticks[0]
        cells = np.rint(offsets / spacing)
        deviations = offsets - cells * spacing
        if np.abs(deviations).max() > ROUNDING * max(span, np.abs(ticks + origin[axis]).max()):
            return None
        grid.cells[:, axis], grid.spacing[axis], grid.deviations[:, axis] = cells, spacing, deviations
    return grid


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
