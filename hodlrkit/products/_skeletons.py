"""Nested skeletons: for each box, a few of its points from which the kernel is interpolated to the rest.

Seen from afar, K(box, far) ≈ Pᵀ K(skeleton, far). A leaf chooses its skeleton among its points, and any other
box among its children's skeletons, by an interpolative decomposition of a random sketch of K(box, far).
Unlike a Chebyshev grid, a skeleton shrinks to fit the kernel and the shape of the data, and the kernel is
called at the user's points only. Cost: O(k) entries and O(k²) operations a point, for skeletons of k points.

A skeleton serves only the directions and distances that it was fitted to. So every far group is sampled, the
closest in full, and lone points are favoured over crowded ones. Evenly drawn samples left errors 10,000 times
too large for a short length scale on clustered points.

Nothing is shared with the skeletons of the multiscale factor, so that validation does not inherit their
errors.

Martinsson and Rokhlin, "An accelerated kernel-independent fast multipole method in one dimension" (2007).
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from hodlrkit.geometry._separation import Separation, concatenated_ranges, levels_of
from hodlrkit.kernels._evaluators import Evaluator
from hodlrkit.linalg._decomposition import interpolative_decomposition
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._memory import aligned_zeros, require_memory
from hodlrkit.support._threads import cancelled, run_tasks, split_range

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
        self.points = np.empty(0, np.int64)
        #: The same slots, refilled from each group so that its lone points take more of them.
        self._favouring_lone = np.empty(0, np.int64)
        self.starts, self.stops = np.zeros((2, 2 * separation.first_raw), np.int64)
        # Each leaf's raw points are its first child, and its second is empty.
        sizes = np.outer(np.diff(tree.bounds(tree.depth)), [1, 0]).ravel()
        self.add_level(tree.depth + 1, sizes, tree.order)

    def add_level(self, level: int, sizes: Array, points: Array) -> None:
        groups = slice(2**level, 2 ** (level + 1))
        self.stops[groups] = len(self.points) + np.cumsum(sizes)
        self.starts[groups] = self.stops[groups] - sizes
        self.points = np.append(self.points, points)
        refilled = points[_favour_lone_points(self._separation.positions[points], sizes)]
        self._favouring_lone = np.append(self._favouring_lone, refilled)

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
        is_small = separation.boxes.diameters[nodes] < smooth_diameter
        is_close = angles > np.where(is_small, _WHOLE_ANGLE_IF_SMOOTH, _WHOLE_ANGLE)[owners]
        shares = np.where(is_close, 1.0, _budget_shares(owners, gaps, angles))

        # A group that has no skeleton yet is represented by those of its descendants.
        levels_down = np.maximum(level + 1 - levels_of(groups), 0)
        first_slots = self.starts[groups << levels_down]
        available = self.stops[((groups + 1) << levels_down) - 1] - first_slots
        taken = np.minimum(np.ceil(shares * budgets[owners]).astype(np.int64), available)
        is_partial = taken < available

        # A group that is taken in part gets one more sample, which is its outlier.
        counts = taken + is_partial
        ends = np.cumsum(counts)
        slots = _evenly_spaced(first_slots, available / np.maximum(taken, 1), counts, rng)
        points = np.where(
            np.repeat(is_partial, counts),
            self._favouring_lone.take(slots, mode="clip"),
            self.points.take(slots, mode="clip"),
        )
        far_nodes = separation.nodes_of(groups)
        points_in_group = separation.tree.size / 2.0 ** levels_of(far_nodes)
        weights = np.repeat(np.sqrt(points_in_group / np.maximum(taken, 1)), counts)
        outlier_places = ends[is_partial] - 1
        points[outlier_places] = separation.outliers[far_nodes[is_partial]]
        weights[outlier_places] = 1

        first_groups = np.searchsorted(owners, np.arange(len(nodes) + 1))
        return Samples(points, weights, np.append(0, ends)[first_groups])


def _budget_shares(owners: Array, gaps: Array, angles: Array) -> Array:
    """The share of its owner's samples that each far group gets."""
    # Half the budget favours the groups that look largest. The other half also serves distant ones.
    by_area = np.clip(angles, 0.1, 3.0) ** 2 / np.sqrt(gaps)
    by_width = np.clip(angles, 0.1, 1.0) / np.sqrt(gaps)
    area_shares, width_shares = (need / np.bincount(owners, need)[owners] for need in (by_area, by_width))
    return (area_shares + width_shares) / 2


def _evenly_spaced(starts: Array, steps: Array, counts: Array, rng: np.random.Generator) -> Array:
    """For each start, so many integers that are a step apart, from a random place within the first step."""
    # The factor keeps rounding from pushing a place into the next step.
    places = concatenated_ranges(0, counts) + np.repeat(0.999 * rng.random(len(counts)), counts)
    return np.repeat(starts, counts) + (places * np.repeat(steps, counts)).astype(np.int64)


def _favour_lone_points(positions: Array, sizes: Array) -> Array:
    """Refill each run of ``sizes`` places from its own points. A lone point takes many, and a cluster few.

    Half the places are shared out evenly, and half by the squared distance from the run's mean.
    """
    sizes = sizes[sizes > 0]

    def run_means(values: Array) -> Array:
        return np.repeat(np.add.reduceat(values, np.cumsum(sizes) - sizes) / sizes, sizes)

    squares = np.sum([np.square(axis - run_means(axis)) for axis in positions.T], axis=0) + 1e-200
    places_each = 0.5 + 0.5 * squares / run_means(squares)
    return np.searchsorted(np.cumsum(places_each), np.arange(len(squares)) + 0.5)


# Each far point is added to this many rows of the sketch.
_BANDS = 3
# The kernel is smooth across a box of this many times its shortest range. Sampling less for such boxes saves
# a seventh of the set-up in 2-D.
_SMOOTH_RANGES = 2.5
# Far points sampled for each candidate.
_OVERSAMPLING = 8
# Small boxes take as many samples as one with this many candidates.
_FEW_CANDIDATES = 48
# A sketch has this many more combinations than candidates.
_SPARE_COMBINATIONS = 20
# Each task has its own random stream, so their number must not depend on the threads.
_CANDIDATES_PER_TASK, _LEAST_TASKS = 4096, 4
# A block of this size stays in the cache.
_ENTRIES_PER_CALL = 2**15
# A box with more candidates keeps them all, as choosing would take seconds.
_MAX_CANDIDATES = 1536
# In the time of one kernel entry, the decomposition of c candidates takes about this times c³.
_DECOMPOSITION_COST = 0.25


class Transfer(NamedTuple):
    """The matrices P = [I, W] of some neighbouring boxes, whose skeletons fill the slots from ``top`` on.

    For each box, ``sizes`` has a row with the shape of W, ``slots`` has those of its candidates with the
    chosen ones first, and ``weights`` has W.
    """

    top: int
    sizes: Array
    slots: Array
    weights: Array

    def apply(self, vectors: Array, *, downward: bool) -> None:
        """Set the skeletons' rows to P times the candidates', or downward add Pᵀ times them to those."""
        from hodlrkit.products._skeletons_loops import carry

        real = vectors.view(np.float64)
        work = np.empty((self.sizes[:, 1].max(), real.shape[1]))
        carry(self.sizes, self.slots, self.weights, downward, real, self.top, work)


class Skeletons:
    """The skeletons of all boxes, so that the whole matrix changes by about ``tolerance`` (Frobenius norm).

    ``effort`` multiplies the number of far points that are sampled. ``products`` says how many products the
    set-up has to pay for itself in.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        coordinates: Array,
        separation: Separation,
        tolerance: float,
        effort: int,
        products: float,
    ) -> None:
        self._evaluator, self._axes, self._effort = evaluator, coordinates.T, effort
        self._tolerance = tolerance / math.sqrt(separation.tree.size * (separation.tree.depth + 1))
        # Only the first attempt counts on small boxes being easy.
        self._smooth_diameter = _SMOOTH_RANGES * evaluator.shortest_range if effort == 1 else 0.0
        self.separation, self.groups = separation, Groups(separation)
        self.is_hermitian = evaluator.symmetric or _looks_hermitian(evaluator, coordinates)
        #: One list for each level, from the leaves up.
        self.transfers: list[list[Transfer]] = []
        compresses = True
        for level in range(separation.tree.depth, -1, -1):
            # With no products to repay a decomposition, each box keeps all its candidates.
            compresses = self._add_level(level, products if compresses else 0.0)

    def _add_level(self, level: int, products: float) -> bool:
        """Choose the skeletons of a level, and return whether the kernel may still compress further up."""
        nodes = np.arange(2**level, 2 ** (level + 1))
        starts = self.groups.starts
        stops = self.groups.stops
        counts = stops[2 * nodes + 1] - starts[2 * nodes]
        total = int(counts.sum())
        # Without smaller skeletons, a product takes at worst all pairs of this level's candidates.
        pays = _DECOMPOSITION_COST * np.sum(counts**3.0) < products * total**2
        largest = _MAX_CANDIDATES if pays else 0
        # A skeleton of k among c candidates stores k (c − k) ≤ c² / 4 numbers.
        require_memory(
            2 * np.sum(counts[counts <= largest] ** 2.0),
            "The interpolated product",
            "Raise tol, or pass fewer points.",
        )
        runs = split_range(len(nodes), max(total // _CANDIDATES_PER_TASK, _LEAST_TASKS))
        batches = [nodes[slice(*run)] for run in runs]
        chosen = run_tasks(functools.partial(self._choose, level, largest), batches)
        points, sizes, slots, weights = zip(*chosen, strict=True)
        self.groups.add_level(level, np.concatenate(sizes)[:, 0], np.concatenate(points))
        tops = [int(starts[batch[0]]) for batch in batches]
        self.transfers.append(list(map(Transfer, tops, sizes, slots, weights)))
        # Large boxes that still keep nearly everything show a kernel that does not compress. Giving up on it
        # here halves the time until exact products take over.
        return bool(counts.mean() < _MAX_CANDIDATES / 4 or sum(map(len, points)) < 0.95 * total)

    def _choose(self, level: int, largest: int, nodes: Array) -> tuple[Array, Array, Array, Array]:
        """The points of some neighbouring nodes' skeletons, and the three arrays of their ``Transfer``.

        A node with more than ``largest`` candidates keeps them all, and one with no far field keeps none.
        """
        rng = np.random.default_rng([int(nodes[0]), self._effort])
        groups = self.groups
        # A node's candidates are the skeletons of its two children, which lie side by side.
        firsts, ends = groups.starts[2 * nodes], groups.stops[2 * nodes + 1]
        counts = ends - firsts
        slots = np.arange(firsts[0], ends[-1])
        ranks = counts * self.separation.has_far_field(nodes, level)
        weights = [np.empty(0)]

        places = np.flatnonzero((ranks > 0) & (ranks <= largest))
        budgets = _OVERSAMPLING * self._effort * np.maximum(counts[places], _FEW_CANDIDATES)
        far = groups.sample_far_field(nodes[places], level, budgets, self._smooth_diameter, rng)
        far_points = self._axes.take(far.points, axis=1).T
        draws = rng.uniform(-1, 1, (np.diff(far.bounds).max(initial=0), _BANDS)) * (1 - EPS)
        for place, start, stop in zip(places, far.bounds[:-1], far.bounds[1:], strict=True):
            if cancelled():
                break
            own = slots[firsts[place] - firsts[0] :][: counts[place]]
            sketch = self._sketch(groups.points[own], far_points[start:stop], far.weights[start:stop], draws)
            # Each box has a share of the squared error. The sketch counts every far point _BANDS times.
            threshold = self._tolerance * math.sqrt(len(own) * _BANDS)
            (chosen,), (matrix,) = interpolative_decomposition(sketch[None], len(own), threshold)
            rest = np.delete(np.arange(len(own)), chosen)
            own[:] = own[np.concatenate([chosen, rest])]
            ranks[place] = len(chosen)
            weights.append(matrix.take(rest, axis=1).ravel())
        points = groups.points[slots[concatenated_ranges(firsts - firsts[0], ranks)]]
        return points, np.column_stack([ranks, counts - ranks]), slots, np.concatenate(weights)

    def _sketch(self, candidates: Array, far: Array, weights: Array, draws: Array) -> Array:
        """Random combinations of the kernel's values at the far points, one row for each candidate."""
        from hodlrkit.compiled._intrinsics import LANES
        from hodlrkit.products._skeletons_loops import add_sketch

        count, cross = len(candidates), self._evaluator.cross
        # The compiled loops are quickest on whole lanes, so the last candidate is repeated to fill them.
        padded, length = (-(-size // LANES) * LANES for size in (count, count + _SPARE_COMBINATIONS))
        near = self._axes.take(candidates.take(np.arange(padded), mode="clip"), axis=1).T
        # One real skeleton serves the rows and the columns, and the real and the imaginary parts.
        sides = aligned_zeros((1 if self.is_hermitian else 2, length, padded), self._evaluator.dtype)
        for start, stop in split_range(len(far), len(far) * padded // _ENTRIES_PER_CALL + 1):
            run = slice(start, stop)
            for is_transposed, side in enumerate(sides.view(np.float64)):
                block = cross(near, far[run]).T.copy() if is_transposed else cross(far[run], near)
                add_sketch(block.view(np.float64), weights[run], draws[run], side)
        sketch = aligned_zeros((count, len(sides) * length), sides.dtype)
        sketch[...] = sides.reshape(-1, padded)[:, :count].T
        return sketch.view(np.float64)


def _looks_hermitian(evaluator: Evaluator, coordinates: Array) -> bool:
    """Whether K(x, y) = K(y, x)ᴴ on a sample. If that misleads, the check against exact rows tells."""
    some = coordinates[:: len(coordinates) // 256 + 1]
    block = evaluator.cross(some, some)
    apart = block - np.diag(block.diagonal())
    return bool(np.abs(apart - apart.conj().T).max() < 8 * EPS * np.abs(apart).max())
