"""The fast multipole method: products with a kernel matrix in near-linear time.

The vectors are carried up the tree onto each box's skeleton. Well separated boxes then interact through their
skeletons, and neighbouring leaves through their raw points. The results are carried down again. No entry of
the kernel is stored. Cost: a few hundred entries a point in 1-D, and one or two thousand in 2-D.

The set-up checks the product against exact rows, and refines the skeletons until it passes.
For a Gaussian vector z, the mean of ‖Δz‖² is ‖Δ‖²_F, and a sample of rows estimates that without bias. The
Frobenius norm of the error Δ bounds its spectral norm. The product is a fixed linear map, so one check serves
every later use. Cost: one fast product and some hundreds of exact rows for each attempt.

Fong and Darve, "The black-box fast multipole method" (2009), with skeletons in place of Chebyshev grids.
"""

import functools
import math

import numpy as np

from hodlrkit.geometry._separation import Separation, TooManyPairsError, concatenated_ranges, levels_of
from hodlrkit.geometry._tree import Tree
from hodlrkit.kernels._evaluators import CompiledKernel, Evaluator, positions_of
from hodlrkit.linalg._lanczos import norm_lower_bound
from hodlrkit.products._skeletons import Skeletons
from hodlrkit.products._tiles import STRIP, tiled_product
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._memory import aligned_zeros, available_bytes
from hodlrkit.support._threads import cancelled, run_tasks, split_range

# Tasks of this size take a fraction of a second, so Ctrl-C is soon seen.
_ENTRIES_PER_TASK = 2**24
_ROWS_PER_TASK = 2**13
_SOURCES_PER_CALL = 2048
# Even a small product is cut into eight regions, for the threads to share.
_LEAST_REGION_LEVEL = 3
# More columns at once save next to nothing.
_MAX_COLUMNS = 128
# So few are not worth asking how much memory is free, which adds a quarter to a product at 3,000 points.
_FEW_COLUMNS = 4


class Multipole:
    """Multiplies by the kernel matrix plus ``diag(nugget)``. The result is symmetric if the kernel is."""

    def __init__(self, evaluator: Evaluator, coordinates: Array, skeletons: Skeletons, nugget: Array) -> None:
        self._evaluator, self._transfers, self.nugget = evaluator, skeletons.transfers, nugget
        self._is_hermitian, self._order = skeletons.is_hermitian, skeletons.separation.tree.order
        groups, pairs = skeletons.groups, skeletons.separation.pairs
        self._axes = coordinates.T.take(groups.points, axis=1)
        sizes = groups.stops - groups.starts
        #: How many entries of the kernel a product applies. A Hermitian kernel is evaluated for half of them.
        self.entries = int(sizes[pairs[0]] @ sizes[pairs[1]])
        region_level = max((self.entries // _ENTRIES_PER_TASK).bit_length(), _LEAST_REGION_LEVEL)
        self._rounds, self._runs = _schedule(pairs, groups.starts, groups.stops, region_level)

    def __call__(self, vectors: Array, adjoint: bool = False, with_nugget: bool = True) -> Array:
        """Multiply a block of the kernel's dtype, in batches of columns that fit the memory."""
        out = np.empty(vectors.shape, vectors.dtype)
        count = vectors.shape[1]
        width = _MAX_COLUMNS
        if count > _FEW_COLUMNS:
            column_bytes = 2 * self._axes.shape[1] * vectors.itemsize
            width = int(np.clip(available_bytes() / 4 / column_bytes, 1, _MAX_COLUMNS))
        for run in split_range(count, -(-count // width)):
            self._multiply(vectors[:, slice(*run)], out[:, slice(*run)], adjoint, with_nugget)
        return out

    def _multiply(self, vectors: Array, out: Array, adjoint: bool, with_nugget: bool) -> None:
        x, y = (aligned_zeros((self._axes.shape[1], vectors.shape[1]), vectors.dtype) for _ in range(2))
        row_runs = [slice(*run) for run in split_range(len(out), len(out) // _ROWS_PER_TASK)]

        def gather(run: slice) -> None:
            x[run] = vectors[self._order[run]]
            if with_nugget:
                np.multiply(x[run], self.nugget[self._order[run], None], out=y[run])

        def scatter(run: slice) -> None:
            out[self._order[run]] = y[run]

        run_tasks(gather, row_runs)
        for transfers in self._transfers:
            run_tasks(lambda transfer: transfer.apply(x, downward=False), transfers)
        for tasks in self._rounds:
            run_tasks(functools.partial(self._add_blocks, x, y, adjoint), tasks)
        for transfers in reversed(self._transfers):
            run_tasks(lambda transfer: transfer.apply(y, downward=True), transfers)
        run_tasks(scatter, row_runs)

    def _add_blocks(self, x: Array, y: Array, adjoint: bool, strips: Array) -> None:
        if isinstance(self._evaluator, CompiledKernel):
            return self._evaluator.add_blocks(self._axes, self._axes, strips, self._runs, x, y)

        def block_of(rows: slice | Array, columns: slice | Array) -> Array:
            left, right = self._axes.T[rows], self._axes.T[columns]
            return (
                self._evaluator.cross(right, left).conj().T if adjoint else self._evaluator.cross(left, right)
            )

        for top, height, first_run, end_run in strips:
            starts, lengths, is_mirrored = self._runs[first_run:end_run].T
            targets = slice(top, top + height)
            slots = concatenated_ranges(starts, lengths)
            mirrored = np.repeat(is_mirrored, lengths)[:, None]
            for start in range(0, len(slots), _SOURCES_PER_CALL):
                if cancelled():
                    return
                run = slice(start, start + _SOURCES_PER_CALL)
                block = block_of(targets, slots[run])
                mirror = block.conj().T if self._is_hermitian else block_of(slots[run], targets)
                y[targets] += block @ x[slots[run]]
                y[slots[run]] += mirrored[run] * (mirror @ x[targets])


def _schedule(
    pairs: Array, starts: Array, stops: Array, region_level: int
) -> tuple[list[list[Array]], Array]:
    """Rounds of tasks, each an array of strips, and their runs, as ``add_blocks`` takes them.

    A block is listed once and used for its mirror image too, so it writes to both its groups. To keep threads
    apart, each group belongs to a region: the subtree at ``region_level`` that holds its first point. Round r
    has one task for each pair of regions (i, i xor r), and no two of those share a region.
    """
    sizes = stops - starts
    is_listed = (pairs[0] <= pairs[1]) & (sizes[pairs[0]] > 0) & (sizes[pairs[1]] > 0)
    groups = pairs[:, is_listed]
    regions = (groups << region_level) >> levels_of(groups)
    rounds, tasks = regions[0] ^ regions[1], regions.min(axis=0)
    order = np.lexsort((tasks, rounds))
    (targets, sources), rounds, tasks = groups[:, order], rounds[order], tasks[order]

    # Sources in adjacent slots are joined into one run. A group's block with itself has no mirror image.
    is_mirrored = targets != sources
    begins_row = _changes(rounds) | _changes(tasks) | _changes(targets)
    begins_run = begins_row | _changes(is_mirrored) | (starts[sources] != np.roll(stops[sources], 1))
    first, last = sources[begins_run], sources[np.roll(begins_run, -1)]
    runs = np.column_stack([starts[first], stops[last] - starts[first], is_mirrored[begins_run]])
    run_bounds = np.append(np.flatnonzero(begins_row[begins_run]), len(runs))

    strip_counts = -(-sizes[targets[begins_row]] // STRIP)
    rows = np.repeat(np.arange(len(strip_counts)), strip_counts)
    targets, rounds, tasks = (values[begins_row][rows] for values in (targets, rounds, tasks))
    tops = starts[targets] + STRIP * concatenated_ranges(0, strip_counts)
    strips = np.column_stack(
        [tops, np.minimum(STRIP, stops[targets] - tops), run_bounds[rows], run_bounds[rows + 1]]
    )

    schedule: dict[int, list[Array]] = {}
    task_starts = np.flatnonzero(_changes(rounds) | _changes(tasks))
    for start, task in zip(task_starts, np.split(strips, task_starts)[1:], strict=True):
        schedule.setdefault(rounds[start], []).append(task)
    return list(schedule.values()), runs


def _changes(values: Array) -> Array:
    """Where each value differs from the one before. The first does."""
    return np.diff(values.astype(np.int64), prepend=-1) != 0


# For 1, 2 and more dimensions. Leaves have at least half as many points, which is more than their skeletons.
_LEAF_SIZES = {1: 64, 2: 128, 3: 192}
# A product's entries for a smooth kernel, over those between neighbouring leaves.
_ENTRIES_PER_NEAR_ENTRY = {1: 1.2, 2: 2.0, 3: 3.0}
# A called kernel costs as much per call as for some thousands of entries. In 1-D this saves a fifth.
_LEAST_CALLED_LEAF = 128

_PROBES = 16
_LEAST_ROWS, _SPECIAL_ROWS = 256, 192
# The exact rows may have this many entries: all rows up to n = 7,000.
_CHECKED_ENTRIES = 5 * 10**7
# Unless its formula decays with distance, a kernel may tie any two points: all rows up to n = 20,000.
_CHECKED_ENTRIES_OF_ANY_KERNEL = 4 * 10**8
# Even for an error of rank one, the probes fall short by this factor once in 500,000 checks.
SAFETY = 3.0
# The skeletons aim this far below the limit, so that the first attempt usually passes.
_TIGHTENING = 8.0
# How densely each attempt samples the far field.
_EFFORTS = (1, 3, 9)

# Measured peaks for each point: the tree and the check's vectors, and the skeletons in 1 and 2 dimensions.
_BYTES_PER_POINT, _BYTES_PER_DIGIT = 330, {1: 10, 2: 54}

_TOO_MANY_DIMENSIONS = "the points have {} dimensions, too many for interpolation to save work."


def least_memory(size: int, dimension: int, tol: float) -> float:
    """The bytes that the set-up takes even if it multiplies one column at a time. A volume takes more."""
    return size * (_BYTES_PER_POINT + _BYTES_PER_DIGIT[min(max(dimension, 1), 2)] * -math.log10(tol))


class CannotInterpolate(Exception):
    """Exact products must serve. The message says why, and is empty if the matrix is merely small."""


class Interpolation:
    """The plan for a kernel on (n, D) coordinates.

    Both the constructor and ``build`` may raise CannotInterpolate.
    """

    def __init__(self, evaluator: Evaluator, coordinates: Array) -> None:
        positions = positions_of(evaluator, coordinates)
        self._evaluator = evaluator
        self._coordinates = coordinates
        self._size = len(coordinates)
        varies = np.ptp(positions, axis=0) > 0
        positions = positions[:, varies] if varies.any() else np.zeros((self._size, 1))
        self._dimension = positions.shape[1]
        leaf_size = _LEAF_SIZES[min(self._dimension, 3)]
        far_factor = _ENTRIES_PER_NEAR_ENTRY[min(self._dimension, 3)]
        if not isinstance(evaluator, CompiledKernel):
            leaf_size = max(leaf_size, _LEAST_CALLED_LEAF)
        try:
            self._separation = separation = Separation(positions, leaf_size)
        except TooManyPairsError:
            raise CannotInterpolate(_TOO_MANY_DIMENSIONS.format(self._dimension)) from None
        neighbours = np.count_nonzero(separation.pairs.min(axis=0) >= separation.first_raw)
        #: About how many entries a product will apply, if the kernel is smooth.
        self.entries = far_factor * (neighbours * separation.tree.width**2 + self._size)
        is_plain = evaluator.decays_with_distance and not evaluator.has_creases
        checked = _CHECKED_ENTRIES if is_plain else _CHECKED_ENTRIES_OF_ANY_KERNEL
        #: How many random rows the check computes exactly.
        self.checked_rows = min(max(_LEAST_ROWS, checked // self._size), self._size)

    def build(
        self, nugget: Array, error: float, *, relative: bool, products: float
    ) -> tuple[Multipole, float]:
        """K + diag(nugget) to within ``error``, or that times its norm, for about so many products."""
        kernel = (self._evaluator, self._coordinates)
        tree = self._separation.tree
        if np.all(self._separation.pairs >= self._separation.first_raw):
            raise CannotInterpolate(self._why_costly())
        tightening = _TIGHTENING
        bound = math.inf
        rng = np.random.default_rng(0)
        check = _Check(*kernel, tree, self.checked_rows, rng)
        for effort in _EFFORTS:
            # Each attempt gets new rows. A check of all rows is dear, and holds for any attempt.
            if effort != _EFFORTS[0] and self.checked_rows < self._size:
                check = _Check(*kernel, tree, self.checked_rows, rng)
            limit = error * check.rough_norm if relative else error
            # The check is one more product.
            skeletons = Skeletons(*kernel, self._separation, limit / tightening, effort, products + 1)
            multipole = Multipole(*kernel, skeletons, nugget)
            if multipole.entries > self._size**2 / 2:
                raise CannotInterpolate(self._why_costly())
            previous = bound
            bound, norm = check.measure(multipole, _special_rows(skeletons), error if relative else math.inf)
            if bound <= (error * norm if relative else error):
                return multipole, bound
            del skeletons, multipole  # Free them before the next attempt.
            # Refining has stopped helping.
            if bound > previous / 2:
                break
            tightening *= 10
        raise CannotInterpolate(_why_inaccurate(bound, norm, check.frobenius_norm))

    def _why_costly(self) -> str:
        if self._dimension > 3 and self._size > 1000:
            return _TOO_MANY_DIMENSIONS.format(self._dimension)
        if self.entries > self._size**2 / 4:
            return ""
        return (
            "interpolation would save no work. The kernel oscillates or is rough between distant points, or "
            "tol is near its rounding error."
        )


def _why_inaccurate(error: float, spectral_norm: float, frobenius_norm: float) -> str:
    share = error / max(spectral_norm, error)
    missed = f"interpolation differs from exact rows by {share:.1g} of the matrix's norm"
    if error < 1000 * EPS * frobenius_norm:
        return f"{missed}, which is rounding error. Raise tol."
    return (
        f"{missed}, even after refining. The kernel is not smooth between distant points, as with group "
        "effects, sharp periodic peaks or a cut-off."
    )


class _Check:
    """Exact rows of K times random vectors: one row from each of ``count`` regions of equally many points."""

    def __init__(
        self, evaluator: Evaluator, coordinates: Array, tree: Tree, count: int, rng: np.random.Generator
    ) -> None:
        self._evaluator, self._coordinates = evaluator, coordinates
        bounds = np.arange(count + 1) * tree.size // count
        self._rows = tree.order[rng.integers(bounds[:-1], bounds[1:])]
        self._weights = np.diff(bounds)
        # Most kernels have a leading eigenvector near the constant one, so the first probe measures the norm.
        self._probes = rng.standard_normal((tree.size, _PROBES)).astype(evaluator.dtype, copy=False)
        self._probes[:, 0] = 1.0
        self._exact = self._exact_rows(self._rows)
        lengths = np.sqrt(self._weights @ np.abs(self._exact) ** 2)
        #: Estimates of a lower bound on ‖K‖₂, and of ‖K‖_F.
        self.rough_norm, self.frobenius_norm = lengths.max() / math.sqrt(tree.size), lengths[1:].mean()

    def measure(self, multipole: Multipole, special_rows: Array, tol: float) -> tuple[float, float]:
        """An upper bound on the error's Frobenius norm, and a lower bound on the matrix's spectral norm.

        The special rows are checked too, and stand for themselves only. The lower bound is sharpened if the
        error seems to exceed ``tol`` times it.
        """
        product = multipole(self._probes, with_nugget=False)
        extra = np.setdiff1d(special_rows, self._rows)
        squares = self._weights @ np.abs(product[self._rows] - self._exact) ** 2
        squares += np.sum(np.abs(product[extra] - self._exact_rows(extra)) ** 2, axis=0)
        bound = SAFETY * math.sqrt(squares[1:].mean())
        norm = float(np.linalg.norm(product[:, 0] + multipole.nugget)) / math.sqrt(len(product))
        if bound > tol * (norm - bound):
            adjoint = functools.partial(multipole, adjoint=True)
            norm = max(norm, norm_lower_bound(multipole, adjoint, product[:, 1:2]))
        return bound, max(norm - bound, 0.0)

    def _exact_rows(self, rows: Array) -> Array:
        return tiled_product(self._evaluator, self._coordinates[rows], self._coordinates, self._probes)


def _special_rows(skeletons: Skeletons) -> Array:
    """Rows where errors gather: the widest and narrowest leaves, and the largest boxes' skeletons."""
    separation, leaf_count = skeletons.separation, skeletons.separation.tree.leaf_count
    leaves = leaf_count + np.argsort(separation.boxes.diameters[leaf_count:])
    leaves = np.union1d(leaves[: _SPECIAL_ROWS // 4], leaves[-_SPECIAL_ROWS // 4 :])
    return np.union1d(separation.outliers[leaves], skeletons.groups.leading_points(_SPECIAL_ROWS // 2))
