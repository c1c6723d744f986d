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
from numpy.typing import DTypeLike

from hodlrkit.geometry._separation import Separation, concatenated_ranges
from hodlrkit.operators._decomposition import interpolative_decomposition
from hodlrkit.operators._evaluators import CompiledKernel, Evaluator
from hodlrkit.operators._groups import Groups
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._memory import require_memory
from hodlrkit.support._threads import cancelled, run_tasks, split_range, worker_count

# Each far point is added to this many rows of the sketch.
_BANDS = 4
# Far points sampled for each candidate.
_OVERSAMPLING = 14
# Small boxes take as many samples as one with this many candidates.
_FEW_CANDIDATES = 48
# The compiled loops take this many numbers at once.
_LANES = 8
_CANDIDATES_PER_TASK = 4096
_ROWS_PER_CALL = 4096
# A box with more candidates keeps them all, as choosing would take seconds.
_MAX_CANDIDATES = 1536
# In the time of one kernel entry, the decomposition of c candidates takes about this times c³.
_DECOMPOSITION_COST = 0.25


class Transfer(NamedTuple):
    """The matrices P of some neighbouring boxes, as one block-diagonal matrix between two runs of slots."""

    skeleton: slice
    candidates: slice
    matrix: scipy.sparse.csr_array

    def apply(self, vectors: Array, *, downward: bool) -> None:
        """Add to the skeletons' rows what the candidates' rows give, or the other way round."""
        from hodlrkit.operators._multipole_loops import add_sparse_product

        source, target = (self.skeleton, self.candidates) if downward else (self.candidates, self.skeleton)
        x, y, matrix = vectors[source].view(np.float64), vectors[target].view(np.float64), self.matrix
        # SciPy's loop is the faster one for a few columns, and several times slower for many.
        if x.shape[1] < _LANES:
            y += (matrix.T if downward else matrix) @ x
        else:
            add_sparse_product(matrix.indptr, matrix.indices, matrix.data, downward, x, y)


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
        self.separation, self.groups = separation, Groups(separation)
        self.is_hermitian = evaluator.symmetric or _looks_hermitian(evaluator, coordinates)
        #: One list for each level, from the leaves up.
        self.transfers: list[list[Transfer]] = []
        compresses = True
        for level in range(separation.tree.depth, -1, -1):
            compresses = self._add_level(level, products if compresses else 0.0)

    def _add_level(self, level: int, products: float) -> bool:
        """Choose the skeletons of a level, and return whether the kernel may still compress further up."""
        nodes, starts, stops = np.arange(2**level, 2 ** (level + 1)), self.groups.starts, self.groups.stops
        counts = stops[2 * nodes + 1] - starts[2 * nodes]
        total = int(counts.sum())
        # Without smaller skeletons, a product takes at worst all pairs of this level's candidates.
        pays = _DECOMPOSITION_COST * np.sum(counts**3.0) < products * total**2
        largest = _MAX_CANDIDATES if pays else 0
        # A skeleton of k among c candidates stores k (c − k) ≤ c² / 4 entries of 12 bytes.
        require_memory(
            3 * np.sum(counts[counts <= largest] ** 2.0), "The interpolated product", "Allow a larger error."
        )
        runs = split_range(len(nodes), max(total // _CANDIDATES_PER_TASK, 2 * worker_count()))
        batches = [nodes[slice(*run)] for run in runs]
        ranks, points, matrices = zip(
            *run_tasks(functools.partial(self._choose, level, largest), batches), strict=True
        )

        self.groups.add_level(level, np.concatenate(ranks), np.concatenate(points))
        self.transfers.append([])
        for batch, matrix in zip(batches, matrices, strict=True):
            first, last = batch[0], batch[-1]
            slots = slice(starts[first], stops[last]), slice(starts[2 * first], stops[2 * last + 1])
            self.transfers[-1].append(Transfer(*slots, matrix))
        # Large boxes that still keep nearly everything show a kernel that does not compress.
        return bool(counts.mean() < _MAX_CANDIDATES / 4 or sum(map(len, points)) < 0.95 * total)

    def _choose(self, level: int, largest: int, nodes: Array) -> tuple[Array, Array, scipy.sparse.csr_array]:
        """The ranks of some neighbouring nodes, their skeletons' points and their transfer matrix.

        A node with more than ``largest`` candidates keeps them all, and one with no far field keeps none.
        """
        rng, groups = np.random.default_rng([int(nodes[0]), self._effort]), self.groups
        candidates = groups.points[groups.starts[2 * nodes[0]] : groups.stops[2 * nodes[-1] + 1]]
        counts = groups.stops[2 * nodes + 1] - groups.starts[2 * nodes]
        firsts, needed = np.cumsum(counts) - counts, counts * self.separation.has_far_field(nodes, level)
        kept = [np.arange(first, first + count) for first, count in zip(firsts, needed, strict=True)]
        blocks: list[Array | None] = [None] * len(nodes)

        places = np.flatnonzero((needed > 0) & (needed <= largest))
        budgets = _OVERSAMPLING * self._effort * np.maximum(counts[places], _FEW_CANDIDATES)
        far = groups.sample_far_field(nodes[places], level, budgets, rng)
        near_axes, far_axes = self._axes.take(candidates, axis=1), self._axes.take(far.points, axis=1)
        draws = rng.uniform(-1, 1, (np.diff(far.bounds).max(initial=0), _BANDS)) * (1 - EPS)
        for place, start, stop in zip(places, far.bounds[:-1], far.bounds[1:], strict=True):
            if cancelled():
                break
            these = near_axes[:, firsts[place] : firsts[place] + counts[place]]
            sketch = self._sketch(these, far_axes[:, start:stop], far.weights[start:stop], draws)
            # Each box has a share of the squared error. The sketch counts every far point _BANDS times.
            pivots, blocks[place] = _decompose(sketch, self._tolerance * math.sqrt(counts[place] * _BANDS))
            kept[place] = firsts[place] + pivots
        ranks = np.array([len(skeleton) for skeleton in kept])
        return ranks, candidates[np.concatenate(kept)], _block_diagonal(blocks, ranks, counts)

    def _sketch(self, candidates: Array, far: Array, weights: Array, draws: Array) -> Array:
        """Random combinations of the kernel's values at the far points, one row for each candidate."""
        count = candidates.shape[1]
        # At least 16 more combinations than candidates, and a multiple of 16.
        length = 16 * (count // 16 + 2)
        if isinstance(self._evaluator, CompiledKernel):
            from hodlrkit.operators._multipole_loops import TILE, WORK_SIZE, sketch_far_field

            padded = -(-count // _LANES) * _LANES
            sketch, work = aligned_zeros((length, padded)), aligned_zeros((WORK_SIZE + TILE * padded,))
            sketch_far_field(self._evaluator.table, candidates, far, weights, draws, sketch, work)
            return sketch[:, :count].T
        mixing = sparse_signs(length, weights, draws)
        sketches = [_mixed(mixing, lambda run: self._evaluator.cross(far.T[run], candidates.T))]
        # One real skeleton serves the rows and the columns, and the real and the imaginary parts.
        if not self.is_hermitian:
            sketches.append(_mixed(mixing, lambda run: self._evaluator.cross(candidates.T, far.T[run]).T))
        return np.vstack(sketches).T


def sparse_signs(height: int, weights: Array, draws: Array) -> scipy.sparse.csc_array:
    """The matrix S @ diag(weights) that ``sketch_far_field`` applies."""
    draws, band_height = draws[: len(weights)], height // _BANDS
    rows, fractions = np.divmod(np.abs(draws) * band_height, 1)
    rows = rows.astype(np.int64) + band_height * np.arange(_BANDS)
    values = np.copysign(0.5 + fractions, draws) * weights[:, None]
    entries = values.ravel(), rows.ravel(), np.arange(0, draws.size + 1, _BANDS)
    return scipy.sparse.csc_array(entries, (height, len(weights)))


def _mixed(mixing: scipy.sparse.csc_array, rows_of: Callable[[slice], Array]) -> Array:
    """``mixing @ rows_of(slice(None))``, without holding all the rows."""
    runs = [slice(start, start + _ROWS_PER_CALL) for start in range(0, mixing.shape[1], _ROWS_PER_CALL)]
    return mixing @ rows_of(runs[0]) if len(runs) == 1 else sum(mixing[:, run] @ rows_of(run) for run in runs)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
    """Zeros that start on a cache line, so that no vector instruction has to load two."""
    room = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + 64, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % 64)


def _decompose(sketch: Array, threshold: float) -> tuple[Array, Array]:
    copy = aligned_zeros(sketch.shape, sketch.dtype)
    copy[...] = sketch
    chosen, weights = interpolative_decomposition(copy.view(np.float64)[None], len(sketch), threshold)
    return chosen[0], weights[0]


def _block_diagonal(blocks: list[Array | None], ranks: Array, counts: Array) -> scipy.sparse.csr_array:
    """None stands for an identity matrix."""
    is_identity = np.repeat([block is None for block in blocks], ranks)
    widths = np.where(is_identity, 1, np.repeat(counts, ranks))
    lefts = np.repeat(np.cumsum(counts) - counts, ranks) + is_identity * concatenated_ranges(0, ranks)
    values = [
        np.ones(rank) if block is None else block.ravel() for block, rank in zip(blocks, ranks, strict=True)
    ]
    columns, row_starts = concatenated_ranges(lefts, widths), np.append(0, np.cumsum(widths))
    entries = np.concatenate(values), columns.astype(np.int32), row_starts.astype(np.int32)
    matrix = scipy.sparse.csr_array(entries, (ranks.sum(), counts.sum()))
    # The skeleton's own columns are those of an identity matrix. The copy frees what their zeros took.
    matrix.eliminate_zeros()
    return matrix.copy()


def _looks_hermitian(evaluator: Evaluator, coordinates: Array) -> bool:
    """Whether K(x, y) = K(y, x)ᴴ on a sample. If that misleads, the check against exact rows tells."""
    some = coordinates[:: len(coordinates) // 256 + 1]
    block = evaluator.cross(some, some)
    apart = block - np.diag(block.diagonal())
    return bool(np.abs(apart - apart.conj().T).max() < 8 * EPS * np.abs(apart).max())
