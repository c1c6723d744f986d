"""Nested skeletons: for each box, a few of its points from which the kernel is interpolated to the rest.

Seen from afar, K(box, far) ≈ Pᵀ K(skeleton, far). A leaf chooses its skeleton among its points, and any other
box among its children's skeletons, by an interpolative decomposition of a random sketch of K(box, far).
Unlike a Chebyshev grid, a skeleton shrinks to fit the kernel and the shape of the data, and the kernel is
called at the user's points only. Cost: O(k) entries and O(k²) operations a point, for skeletons of k points.

Martinsson and Rokhlin, "An accelerated kernel-independent fast multipole method in one dimension" (2007).
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hodlrkit.geometry._boxes import Boxes
from hodlrkit.geometry._tree import Tree
from hodlrkit.operators._evaluators import CompiledKernel, Evaluator
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._threads import cancelled, run_tasks, split_range, worker_count

# Each far point is added to this many rows of the sketch.
_BANDS = 4
# Far points sampled for each candidate.
_OVERSAMPLING = 10
# Small boxes take as many samples as one with this many candidates.
_FEW_CANDIDATES = 48
_CANDIDATES_PER_TASK = 4096
_ROWS_PER_CALL = 4096
# Below this share of a sketch there is only rounding error, which no skeleton could follow.
_ROUNDING = 2 * EPS
# A box with more candidates keeps them all, as choosing would take seconds.
_MAX_CANDIDATES = 1536
# In the time of one kernel entry, the decomposition of c candidates takes about this times c³.
_DECOMPOSITION_COST = 0.25


class Transfer(NamedTuple):
    """The matrices P of some neighbouring boxes, as one block-diagonal matrix between two runs of slots."""

    skeleton: slice
    candidates: slice
    matrix: scipy.sparse.csr_array


class Skeletons:
    """The skeletons of all boxes, so that the whole matrix changes by about ``tolerance`` (Frobenius norm).

    ``pairs`` are the ``separated_pairs``. ``effort`` multiplies the number of far points that are sampled.
    ``products`` says how many products the set-up has to pay for itself in.

    The raw points and the skeletons of every level stand in one row of slots, from the leaves up. Group g
    has the slots ``starts[g]:stops[g]``, and ``indices`` gives the point in each slot.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        coordinates: Array,
        tree: Tree,
        boxes: Boxes,
        pairs: tuple[Array, Array],
        outliers: Array,
        *,
        tolerance: float,
        effort: int,
        products: float,
    ) -> None:
        self._evaluator, self._axes, self._tree, self._effort = evaluator, coordinates.T, tree, effort
        self._tolerance = tolerance / math.sqrt(tree.size * (tree.depth + 1))
        self._first_pair, self._partners = (
            np.searchsorted(pairs[0], np.arange(2 * tree.leaf_count + 1)),
            pairs[1],
        )
        self.is_hermitian = evaluator.symmetric or _looks_hermitian(evaluator, coordinates)
        self._boxes, self._outliers = boxes, outliers

        self.indices = tree.order
        self.starts, self.stops = np.zeros((2, 4 * tree.leaf_count), np.int64)
        # The raw points are a level below the leaves, in which every second group is empty.
        raw_bounds = np.repeat(tree.bounds(tree.depth), 2)[1:]
        self.starts[2 * tree.leaf_count :], self.stops[2 * tree.leaf_count :] = (
            raw_bounds[:-1],
            raw_bounds[1:],
        )
        #: One list for each level, from the leaves up.
        self.transfers: list[list[Transfer]] = []
        pays = True
        for level in range(tree.depth, -1, -1):
            pays = self._add_level(level, products if pays else 0.0)

    def _add_level(self, level: int, products: float) -> bool:
        """Choose the skeletons of a level, and return whether choosing may pay further up."""
        nodes = np.arange(2**level, 2 ** (level + 1))
        counts = self.stops[2 * nodes + 1] - self.starts[2 * nodes]
        total = int(counts.sum())
        # At worst, products take all pairs of this level's candidates.
        pays = _DECOMPOSITION_COST * np.sum(counts**3.0) < products * total**2
        runs = split_range(len(nodes), max(total // _CANDIDATES_PER_TASK, 2 * worker_count()))
        choose = functools.partial(self._choose, level=level, max_candidates=_MAX_CANDIDATES if pays else 0)
        chosen = run_tasks(choose, [nodes[slice(*run)] for run in runs])

        ranks = np.concatenate([ranks for ranks, _, _ in chosen])
        self.stops[nodes] = len(self.indices) + np.cumsum(ranks)
        self.starts[nodes] = self.stops[nodes] - ranks
        self.indices = np.concatenate([self.indices, *(indices for _, indices, _ in chosen)])
        self.transfers.append([])
        for (first, end), (_, _, matrix) in zip(runs, chosen, strict=True):
            skeleton = slice(self.starts[nodes[first]], self.stops[nodes[end - 1]])
            candidates = slice(self.starts[2 * nodes[first]], self.stops[2 * nodes[end - 1] + 1])
            self.transfers[-1].append(Transfer(skeleton, candidates, matrix))
        # Large boxes that still keep nearly everything show a kernel that does not compress.
        return bool(counts.mean() < 400 or ranks.sum() < 0.95 * total)

    def _choose(
        self, nodes: Array, level: int, max_candidates: int
    ) -> tuple[Array, Array, scipy.sparse.csr_array]:
        """The ranks of some neighbouring nodes, their skeletons' points and their transfer matrix."""
        rng = np.random.default_rng([int(nodes[0]), self._effort])
        candidates = self.indices[self.starts[2 * nodes[0]] : self.stops[2 * nodes[-1] + 1]]
        counts = self.stops[2 * nodes + 1] - self.starts[2 * nodes]
        far, weights, far_bounds = self._far_samples(nodes, level, np.minimum(counts, max_candidates), rng)
        near_axes, far_axes = self._axes.take(candidates, axis=1), self._axes.take(far, axis=1)
        draws = rng.uniform(-1, 1, (np.diff(far_bounds).max(), _BANDS)) * (1 - EPS)

        skeletons, blocks = [], []
        for place, (first, count) in enumerate(zip(np.cumsum(counts) - counts, counts.tolist(), strict=True)):
            samples = slice(far_bounds[place], far_bounds[place + 1])
            if count == 0 or samples.start == samples.stop or cancelled():
                pivots, block = np.empty(0, np.int64), np.empty((0, count))
            elif count > max_candidates:
                pivots, block = np.arange(count), None
            else:
                these = near_axes[:, first : first + count]
                sketch = self._sketch(these, far_axes[:, samples], weights[samples], draws)
                pivots, block = _decompose(sketch, self._tolerance * math.sqrt(count))
            skeletons.append(first + pivots)
            blocks.append(block)
        ranks = np.array([len(skeleton) for skeleton in skeletons])
        return ranks, candidates[np.concatenate(skeletons)], _block_diagonal(blocks, ranks, counts)

    def _far_samples(
        self, nodes: Array, level: int, counts: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Points that stand for each node's far field, their weights, and where each node's begin.

        The far field is the partners of the node and of its ancestors. Each is sampled by its candidates at
        this level, the more densely the nearer it is and the larger it looks.
        """
        generations = np.arange(level + 1)
        ancestors = (nodes[:, None] >> generations).ravel()
        pair_counts = self._first_pair[ancestors + 1] - self._first_pair[ancestors]
        partners = self._partners[concatenated_ranges(self._first_pair[ancestors], pair_counts)]
        owners = np.repeat(np.arange(len(nodes)), pair_counts.reshape(len(nodes), -1).sum(axis=1))
        boxes = np.where(partners < 2 * self._tree.leaf_count, partners, partners // 2)
        gaps = np.maximum(self._boxes.gaps(nodes[owners], boxes), 1e-50)
        needs = np.clip(self._boxes.diameters[boxes] / gaps, 0.1, 4.0) / np.sqrt(gaps)
        budgets = _OVERSAMPLING * self._effort * np.maximum(counts, _FEW_CANDIDATES)
        wanted = np.ceil(budgets[owners] * needs / np.bincount(owners, needs)[owners]).astype(np.int64)

        partner_levels = np.frexp(partners)[1] - 1
        levels_down = np.maximum(level + 1 - partner_levels, 0)
        first = self.starts[partners << levels_down]
        available = self.stops[((partners + 1) << levels_down) - 1] - first
        taken = np.minimum(wanted, available)
        # Evenly spaced slots from a random start. A partner that is only sampled adds its outlier.
        has_outlier = taken < available
        totals, steps = taken + has_outlier, available / np.maximum(taken, 1)
        offsets = concatenated_ranges(np.zeros_like(totals), totals) + np.repeat(
            rng.random(len(totals)), totals
        )
        slots = np.repeat(first, totals) + (offsets * np.repeat(steps, totals)).astype(np.int64)
        far, ends = self.indices.take(slots, mode="clip"), np.cumsum(totals)
        sizes = self._tree.size / 2.0 ** np.minimum(partner_levels, self._tree.depth)
        weights = np.repeat(np.sqrt(sizes / (_BANDS * np.maximum(taken, 1))), totals)
        far[ends[has_outlier] - 1] = self._outliers[partners[has_outlier]]
        weights[ends[has_outlier] - 1] = 1.0
        pair_bounds = np.append(0, np.cumsum(pair_counts))[:: level + 1]
        return far, weights, np.append(0, ends)[pair_bounds]

    def _sketch(self, candidates: Array, far: Array, weights: Array, draws: Array) -> Array:
        """Random combinations of the kernel's values at the far points, one row for each candidate."""
        count = candidates.shape[1]
        length = 16 * (count // 16 + 2)
        if isinstance(self._evaluator, CompiledKernel):
            from hodlrkit.operators._multipole_loops import TILE, WORK_SIZE, sketch_far_field

            sketch = aligned_zeros((length, -(-count // 8) * 8), far.dtype)[:, :count]
            work = np.empty(WORK_SIZE + TILE * count)
            sketch_far_field(self._evaluator.table, candidates, far, weights, draws, sketch, work)
            return sketch.T
        mixing = sparse_signs(length, weights, draws)
        sketches = [_mixed(mixing, lambda run: self._evaluator.cross(far.T[run], candidates.T))]
        # One real skeleton serves the rows and the columns, and the real and the imaginary parts.
        if not self.is_hermitian:
            sketches.append(_mixed(mixing, lambda run: self._evaluator.cross(candidates.T, far.T[run]).T))
        return np.vstack(sketches).T


def concatenated_ranges(starts: Array, lengths: Array) -> Array:
    """``range(start, start + length)`` for each, one after another."""
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


def sparse_signs(height: int, weights: Array, draws: Array) -> scipy.sparse.csc_array:
    """The matrix S @ diag(weights) that ``sketch_far_field`` applies."""
    draws, band_height = draws[: len(weights)], height // _BANDS
    rows = (np.abs(draws) * band_height).astype(np.int64) + band_height * np.arange(_BANDS)
    entries = np.copysign(weights[:, None], draws).ravel(), rows.ravel(), np.arange(0, draws.size + 1, _BANDS)
    return scipy.sparse.csc_array(entries, (height, len(weights)))


def _mixed(mixing: scipy.sparse.csc_array, rows_of: Callable[[slice], Array]) -> Array:
    """``mixing @ rows_of(slice(None))``, without holding all the rows."""
    runs = [slice(start, start + _ROWS_PER_CALL) for start in range(0, mixing.shape[1], _ROWS_PER_CALL)]
    return mixing @ rows_of(runs[0]) if len(runs) == 1 else sum(mixing[:, run] @ rows_of(run) for run in runs)


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Zeros that start on a cache line, so that no vector instruction has to load two."""
    room = np.zeros(math.prod(shape) * dtype.itemsize + 64, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % 64)


def _decompose(sketch: Array, threshold: float) -> tuple[Array, Array]:
    from hodlrkit.operators._multipole_loops import interpolative_decomposition

    count, copy = len(sketch), aligned_zeros(sketch.shape, sketch.dtype)
    copy[...] = sketch
    pivots, block = np.empty(count, np.int64), np.empty((count, count))
    rank = interpolative_decomposition(copy.view(np.float64), threshold, _ROUNDING, pivots, block, np.empty(count))
    return pivots[:rank], block[:rank]


def _block_diagonal(blocks: list[Array | None], ranks: Array, counts: Array) -> scipy.sparse.csr_array:
    """None stands for an identity matrix."""
    is_identity = np.repeat([block is None for block in blocks], ranks)
    widths = np.where(is_identity, 1, np.repeat(counts, ranks))
    lefts = np.repeat(np.cumsum(counts) - counts, ranks) + is_identity * concatenated_ranges(0 * ranks, ranks)
    values = [
        np.ones(rank) if block is None else block.ravel() for block, rank in zip(blocks, ranks, strict=True)
    ]
    columns, row_starts = concatenated_ranges(lefts, widths), np.append(0, np.cumsum(widths))
    entries = np.concatenate(values), columns.astype(np.int32), row_starts.astype(np.int32)
    matrix = scipy.sparse.csr_array(entries, (ranks.sum(), counts.sum()))
    matrix.eliminate_zeros()
    return matrix.copy()


def _looks_hermitian(evaluator: Evaluator, coordinates: Array) -> bool:
    """Whether K(x, y) = K(y, x)ᴴ on a sample. If that misleads, the check against exact rows tells."""
    some = coordinates[:: len(coordinates) // 256 + 1]
    block = evaluator.cross(some, some)
    apart = block - np.diag(block.diagonal())
    return bool(np.abs(apart - apart.conj().T).max() < 8 * EPS * np.abs(apart).max())
