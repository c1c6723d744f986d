"""Recognize points that lie on a regular grid, in any order and with gaps or repeats."""

from typing import NamedTuple

import numpy as np

from hodlrkit.support._checks import EPS, Array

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
