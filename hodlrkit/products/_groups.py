"""The points that stand for each group of a ``Separation``, and samples of them that stand for a far field.

A skeleton serves only the directions and distances that it was fitted to. So every far group is sampled, the
closest in full, and lone points are favoured over crowded ones. Evenly drawn samples left errors 10,000 times
too large for a short length scale on clustered points.
"""

from typing import NamedTuple

import numpy as np

from hodlrkit.geometry._separation import Separation, concatenated_ranges, levels_of
from hodlrkit.support._checks import Array

# A group is taken whole if its diameter is this many times its gap. At 1.4, some errors grew tenfold.
_WHOLE_ANGLE = 1.0
# The same for a box that is small beside the kernel's range, and so sees all of a group alike.
_WHOLE_ANGLE_IF_SMOOTH = 3.0


class Samples(NamedTuple):
    """Node i has ``points[bounds[i]:bounds[i + 1]]``. A squared weight is how many points one stands for."""

    points: Array
    weights: Array
    bounds: Array


class Groups:
    """The raw points, and then the skeletons from the leaves up, in one row of slots.

    Group g has the slots ``starts[g]:stops[g]``, and ``points`` gives the index of the point in each slot.
    """

    def __init__(self, separation: Separation) -> None:
        self._separation, tree = separation, separation.tree
        self.points, self._lottery = np.empty((2, 0), np.int64)
        self.starts, self.stops = np.zeros((2, 2 * separation.first_raw), np.int64)
        # Each leaf's raw points are its first child, and its second is empty.
        sizes = np.outer(np.diff(tree.bounds(tree.depth)), [1, 0]).ravel()
        self.add_level(tree.depth + 1, sizes, tree.order)

    def add_level(self, level: int, sizes: Array, points: Array) -> None:
        groups = slice(2**level, 2 ** (level + 1))
        self.stops[groups] = len(self.points) + np.cumsum(sizes)
        self.starts[groups] = self.stops[groups] - sizes
        self.points = np.append(self.points, points)
        self._lottery = np.append(self._lottery, points[_lottery(self._separation.positions[points], sizes)])

    def leading_points(self, count: int) -> Array:
        """At most so many points: the first four that each of the largest boxes chose."""
        sizes = self.stops - self.starts
        groups = np.flatnonzero(sizes)[: count // 4]
        return self.points[concatenated_ranges(self.starts[groups], np.minimum(sizes[groups], 4))]

    def sample_far_field(
        self, nodes: Array, level: int, budgets: Array, smooth_diameter: float, rng: np.random.Generator
    ) -> Samples:
        """Samples for nodes of the level that is added next: about a budget each, besides the closest groups.

        A group gets the more of them the nearer it is and the larger it looks. The closest are taken whole,
        because a kernel of short range may see only a few of their points. Fewer count as closest for a box
        below ``smooth_diameter``.
        """
        separation = self._separation
        owners, groups, gaps, angles = separation.far_field(nodes, level)
        # Half the budget favours the groups that look largest. The other half also serves distant ones.
        needs = np.array([np.clip(angles, 0.1, 3.0) ** 2, np.clip(angles, 0.1, 1.0)]) / np.sqrt(gaps)
        shares = sum(need / np.bincount(owners, need)[owners] for need in needs) / 2
        is_smooth = separation.boxes.diameters[nodes] < smooth_diameter
        is_whole = angles > np.where(is_smooth, _WHOLE_ANGLE_IF_SMOOTH, _WHOLE_ANGLE)[owners]
        shares = np.where(is_whole, 1.0, shares)

        # A group that has no skeleton yet is represented by those of its descendants.
        levels_down = np.maximum(level + 1 - levels_of(groups), 0)
        first = self.starts[groups << levels_down]
        available = self.stops[((groups + 1) << levels_down) - 1] - first
        taken = np.minimum(np.ceil(shares * budgets[owners]).astype(np.int64), available)
        is_partial = taken < available

        # Evenly spaced slots from a random start, and one more place for a partial group's outlier.
        counts, steps = taken + is_partial, available / np.maximum(taken, 1)
        offsets = concatenated_ranges(0, counts) + np.repeat(0.999 * rng.random(len(counts)), counts)
        slots = np.repeat(first, counts) + (offsets * np.repeat(steps, counts)).astype(np.int64)
        drawn, whole = self._lottery.take(slots, mode="clip"), self.points.take(slots, mode="clip")
        points, ends = np.where(np.repeat(is_partial, counts), drawn, whole), np.cumsum(counts)
        others = separation.nodes_of(groups)
        weights = np.repeat(
            np.sqrt(separation.tree.size / 2.0 ** levels_of(others) / np.maximum(taken, 1)), counts
        )
        points[ends[is_partial] - 1], weights[ends[is_partial] - 1] = (
            separation.outliers[others[is_partial]],
            1,
        )
        return Samples(
            points, weights, np.append(0, ends)[np.searchsorted(owners, np.arange(len(nodes) + 1))]
        )


def _lottery(positions: Array, sizes: Array) -> Array:
    """Redraw each run of ``sizes`` points from itself, so that lone points fill many places and crowds few.

    Half the places are shared out evenly, and half by the squared distance from the run's mean.
    """
    sizes = sizes[sizes > 0]

    def run_means(values: Array) -> Array:
        return np.repeat(np.add.reduceat(values, np.cumsum(sizes) - sizes) / sizes, sizes)

    squares = np.sum([np.square(axis - run_means(axis)) for axis in positions.T], axis=0) + 1e-200
    return np.searchsorted(np.cumsum(0.5 + 0.5 * squares / run_means(squares)), np.arange(len(squares)) + 0.5)
