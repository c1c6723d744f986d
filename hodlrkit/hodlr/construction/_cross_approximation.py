"""Adaptive cross approximation: a block as a sum of crosses uₖvₖᵀ, read from a few of its rows and columns.

Each cross is a step of Gaussian elimination with partial pivoting: a row of the residual, and the column
through its largest entry. That column points to the next row. Such a walk is cheap, but passes some parts of
the block by. So a random sketch of the residual chooses the last rows, and decides when to stop.
Cost: 2mk entries and O(mk²) operations for an m × m block of rank k, besides the sketch.

Bebendorf, Approximation of boundary element matrices, Numerische Mathematik 86 (2000).
"""

import numpy as np

from hodlrkit.hodlr._storage import Level, row_norms
from hodlrkit.hodlr.construction._accuracy import LARGEST_NOISE, Truncation
from hodlrkit.hodlr.construction._limits import Limits
from hodlrkit.hodlr.construction._recompression import recompress
from hodlrkit.hodlr.construction._residual import ResidualSketch
from hodlrkit.hodlr.construction._sources import Blocks
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._threads import cancelled

#: Fills the unused places in a table of rows or columns.
NONE = -1
# Rows are taken in batches, so that the work is in matrix products.
_SMALLEST_BATCH, _LARGEST_BATCH = 8, 32
# Room for this many crosses is enough for smooth kernels.
_FIRST_ROOM = 32
# A walk ends at crosses of this many thresholds. From there, the sketch's rows reach the goal much sooner.
_END_OF_WALK = 300
# The search goes on to this share of the threshold, since the first estimate to pass tends to be a low one.
_GOAL = 0.6
# An entry of the sketch below this share of its typical size is no pivot.
_SKETCH_FLOOR = 3e-4
# Pivots are compared by their squares, which must not underflow.
_SMALLEST_PIVOT = 1e-153


def cross_approximation(
    blocks: Blocks, truncation: Truncation, sketch: ResidualSketch, limits: Limits | None
) -> tuple[Level, Array, Array]:
    """Return the blocks, and for each the norm of what was missed and the largest singular value dropped."""
    crosses, missed = BlockCrosses(blocks, truncation, limits), np.zeros(blocks.count)
    unfinished, goal = np.arange(blocks.count), _GOAL * truncation.threshold
    while len(unfinished) and not cancelled():
        missed[unfinished], residual, places = sketch.measure(crosses, unfinished, goal)
        is_poor = missed[unfinished] > goal
        unfinished = unfinished[is_poor]
        # The pivots of the sketch are rows in which the residual is large, and which differ from one another.
        floors = _SKETCH_FLOOR * missed[unfinished] / residual.shape[2] ** 0.5
        pivots = eliminate(residual[is_poor], floors)[0]
        rows = np.where(pivots == NONE, NONE, places[pivots])
        # Where even those rows give no cross, the residual is rounding error or the rank is at its limit.
        unfinished = walking = crosses.add(unfinished, rows)
        while len(walking := walking[crosses.are_strong(walking)]) and not cancelled():
            walking = crosses.add(walking, crosses.next_rows(walking))
    level, dropped = recompress(*crosses.factors, truncation)
    return level, missed, dropped


class BlockCrosses:
    """The crosses of several blocks of one size. Block b is ``u[b].T @ v[b]``, with zeros beyond its rank.

    ``which`` lists the blocks that a method works on, and its tables have a row for each.
    """

    def __init__(self, blocks: Blocks, truncation: Truncation, limits: Limits | None) -> None:
        self._blocks, self._truncation, self._limits = blocks, truncation, limits
        count, length = blocks.count, blocks.length
        room = min(_FIRST_ROOM, truncation.search_rank) + _SMALLEST_BATCH
        self._u, self._v = (np.zeros((count, room, length), blocks.source.dtype) for _ in range(2))
        self.ranks, self._pivot_sizes = np.zeros(count, np.int64), np.zeros((count, room))
        self._is_unused = np.ones((count, length), bool)
        self._largest_entry, self._noise, self._latest_norm = np.zeros((3, count))

    @property
    def factors(self) -> tuple[Array, Array]:
        return self._u[:, : self.ranks.max()], self._v[:, : self.ranks.max()]

    def residual_rows(self, which: Array, rows: Array) -> Array:
        return self._less_crosses(self._blocks.rows(which, rows), which, rows, self._u, self._v)

    def residual_columns(self, which: Array, columns: Array) -> Array:
        return self._less_crosses(self._blocks.columns(which, columns), which, columns, self._v, self._u)

    def add(self, which: Array, rows: Array) -> Array:
        """Add the crosses through these rows, and return the blocks that got any."""
        from hodlrkit.hodlr.construction._cross_loops import substitute

        fits = np.arange(rows.shape[1]) < self._truncation.search_rank - self.ranks[which, None]
        which, rows, _ = _trimmed(which, np.where(fits, rows, NONE))
        if not len(which):
            return which
        self._is_unused[which[:, None], np.where(rows == NONE, rows[:, :1], rows)] = False
        v = self.residual_rows(which, np.maximum(rows, 0))
        v[rows == NONE] = 0
        if not self._largest_entry[which].all():
            self._largest_entry[which] = np.maximum(self._largest_entry[which], np.abs(v).max(axis=(1, 2)))
        columns, sizes = eliminate(v, self._floors(which))
        which, columns, kept = _trimmed(which, columns)
        if not len(which):
            return which
        v, sizes, stack = v[kept], sizes[kept], np.arange(len(which))[:, None]
        u = self.residual_columns(which, np.maximum(columns, 0))
        # Each column has yet to lose the crosses that precede it in this batch.
        substitute(u, np.ascontiguousarray(v[stack, :, columns]))
        u[columns == NONE] = 0
        self._append(which, u, v, sizes)
        return which

    def are_strong(self, which: Array) -> Array:
        """Whether the latest crosses are large enough for the walk to go on."""
        return self._latest_norm[which] > _END_OF_WALK * self._truncation.threshold

    def next_rows(self, which: Array) -> Array:
        """The unused rows in which the latest columns are largest."""
        ranks = self.ranks[which]
        count = int(np.clip(ranks.max() // 64 * 8, _SMALLEST_BATCH, _LARGEST_BATCH))
        latest = self._u[which[:, None], np.maximum(ranks - count, 0)[:, None] + np.arange(count)]
        latest *= self._is_unused[which, None]
        return eliminate(latest, np.zeros(len(which)))[0]

    def _less_crosses(self, lines: Array, which: Array, places: Array, own: Array, other: Array) -> Array:
        from hodlrkit.hodlr.construction._cross_loops import subtract_crosses

        work = np.empty(places.shape[1] * own.shape[1], lines.dtype)
        subtract_crosses(lines, np.ascontiguousarray(places), own, other, which, self.ranks, work)
        return lines

    def _floors(self, which: Array) -> Array:
        """The size below which an entry of the residual is rounding error, or too small to matter."""
        rounding = EPS * self._largest_entry[which] * (2 + self.ranks[which] / 4)
        harmless = 0.25 * self._truncation.threshold / self._blocks.length
        return np.maximum(np.maximum(rounding, 2 * self._noise[which]), harmless)

    def _append(self, which: Array, u: Array, v: Array, sizes: Array) -> None:
        terms = self.ranks[which, None] + np.arange(u.shape[1])
        if terms.max() >= (room := self._u.shape[1]):
            if self._limits is not None:
                self._limits.allow_rank(self._blocks.level, int(self.ranks.mean()))
            # For points in 2-D a block of m rows has a rank of about 3√m, so grow to that at once.
            likely = min(40 + int(min(3 * self._blocks.length**0.5, 216)), self._truncation.search_rank)
            room = max(room + max(room // 2, _LARGEST_BATCH), likely + _SMALLEST_BATCH)
            self._u, self._v, self._pivot_sizes = (
                _enlarged(array, room) for array in (self._u, self._v, self._pivot_sizes)
            )
        places = which[:, None], terms
        self._u[places], self._v[places], self._pivot_sizes[places] = u, v, sizes
        self.ranks[which] += np.count_nonzero(sizes, axis=1)
        self._latest_norm[which] = (row_norms(u) * row_norms(v)).max(axis=1)
        self._largest_entry[which] = np.maximum(self._largest_entry[which], sizes.max(axis=1))
        self._take_back_noise(which[sizes.max(axis=1) < LARGEST_NOISE * self._largest_entry[which]])

    def _take_back_noise(self, which: Array) -> None:
        """Tiny pivots that have stopped falling are the entries' own rounding error, which has full rank."""
        if not len(which):
            return
        ranks, sizes = self.ranks[which, None], self._pivot_sizes[which]
        ages = (ranks - 1 - np.arange(sizes.shape[1])) // np.maximum(8, ranks // 4)
        latest, earlier = (np.where(ages == age, sizes, 0).max(axis=1) for age in (0, 1))
        is_noise = (
            (2 * latest > earlier) & (earlier > 0) & (earlier < LARGEST_NOISE * self._largest_entry[which])
        )
        for block, age, noise in zip(
            which[is_noise], ages[is_noise], np.maximum(latest, earlier)[is_noise], strict=True
        ):
            rank = self.ranks[block] = np.count_nonzero(age > 1)
            self._u[block, rank:] = self._v[block, rank:] = self._pivot_sizes[block, rank:] = 0
            self._noise[block], self._latest_norm[block], self._is_unused[block] = noise, 0, True


def eliminate(stack: Array, floors: Array) -> tuple[Array, Array]:
    """Overwrite each matrix with the rows of its upper LU factor. Return their pivots' places and sizes."""
    from hodlrkit.hodlr.construction import _cross_loops

    pivots, sizes = np.full(stack.shape[:2], NONE), np.zeros(stack.shape[:2])
    floors = np.maximum(floors, _SMALLEST_PIVOT)
    _cross_loops.eliminate(stack, floors, pivots, sizes, np.empty(stack.shape[1], stack.dtype))
    return pivots, sizes


def _trimmed(which: Array, places: Array) -> tuple[Array, Array, tuple[Array | slice, slice]]:
    """Cut the empty rows and columns from a table of places. The last result is the index that does so."""
    is_used = places != NONE
    kept = slice(None) if is_used[:, 0].all() else is_used[:, 0], slice(int(is_used.any(axis=0).sum()))
    return which[kept[0]], places[kept], kept


def _enlarged(array: Array, room: int) -> Array:
    larger = np.zeros((len(array), room, *array.shape[2:]), array.dtype)
    larger[:, : array.shape[1]] = array
    return larger
