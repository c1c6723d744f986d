"""Adaptive cross approximation: a block as a sum of crosses uₖvₖᵀ, read from a few of its rows and columns.

Each cross is a step of Gaussian elimination with partial pivoting: a row of the residual, and the column
through its largest entry. That column points to the next row. Such a walk is cheap, but passes some parts of
the block by. So a sketch of the residual, its product with a few random vectors, chooses the last rows and
decides when to stop. Cost: 2mk entries and O(mk²) operations for an m × m block of rank k, and the sketch.

An exact sketch reads all m² entries, tile by tile. A sampled one reads O(m): the tiles of neighbouring leaves
in full, since a residual can hide in one entry there, a few entries of each distant tile, and a few random
rows and columns. It suffices where the entries fall smoothly with distance.

Bebendorf, Approximation of boundary element matrices, Numerische Mathematik 86 (2000).
"""

import numpy as np
import scipy.sparse

from hodlrkit.geometry._separation import levels_of
from hodlrkit.hodlr._storage import Level, row_norms
from hodlrkit.hodlr.construction._builder import Limits, Truncation
from hodlrkit.hodlr.construction._range_finder import random_rows
from hodlrkit.hodlr.construction._sources import Blocks
from hodlrkit.linalg._decomposition import LARGEST_ROUNDING, NONE, eliminate_in_order, singular_mixers
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._threads import cancelled

# Rows are taken in batches, so that the work is in matrix products. In 3-D the larger ones save an eighth.
_SMALLEST_BATCH, _LARGEST_BATCH = 8, 32
# Room for this many crosses is enough for smooth kernels. Beyond the second number, it grows in steps.
_FIRST_ROOM, _LARGEST_GUESS = 32, 256
# A walk ends at crosses of this many thresholds. From there, the sketch's rows reach the goal much sooner.
# Without walks, a periodic kernel takes half as long again.
_END_OF_WALK = 300
# The search goes on to this share of the threshold, since the first estimate to pass tends to be a low one.
_GOAL = 0.6
# An entry of the sketch below this share of its typical size is no pivot.
_SKETCH_FLOOR = 3e-4

# Eight probes understate a norm threefold about once in 10³ times, and tenfold about once in 10⁷.
_PROBES = 8
# A distant tile is sampled at this many points of each node: the two ends, and some between.
_POINTS_PER_SAMPLE = 8
# Batches of these sizes stay near the cache.
_LINES_PER_BATCH = 16
_ENTRIES_PER_BATCH = 2**17
# The side of a tile of an exact sketch. A block that small costs less to read than to sample.
_EXACT_TILE = 400
#: Up to this many rows, reading every entry of a matrix is affordable.
EXACT_SIZE = 20_000
# In many dimensions all leaves are neighbours. Above that size, this limit keeps the cost linear.
_NEIGHBOURS_PER_NODE = 24
# A random line counts for less than its share, as it may happen to be the worst one.
_LINE_WEIGHT = 0.25


def cross_approximation(
    blocks: Blocks, truncation: Truncation, sketch: "ResidualSketch", limits: Limits | None
) -> tuple[Level, float, float]:
    """Return the blocks, the largest norm of what one missed, and the largest singular value dropped."""
    crosses = BlockCrosses(blocks, truncation, limits)
    goal = _GOAL * truncation.threshold
    missed = np.zeros(blocks.count)
    unfinished = np.arange(blocks.count)
    while len(unfinished) and not cancelled():
        missed[unfinished], residual, places = sketch.measure(crosses, unfinished, goal)
        is_poor = missed[unfinished] > goal
        unfinished = unfinished[is_poor]
        # The pivots of the sketch are rows in which the residual is large, and which differ from one another.
        floors = _SKETCH_FLOOR * missed[unfinished] / residual.shape[2] ** 0.5
        pivots, _ = eliminate_in_order(residual[is_poor], floors)
        rows = np.where(pivots == NONE, NONE, places[pivots])
        # Where even those rows give no cross, the residual is rounding error or the rank is at its limit.
        unfinished = crosses.add(unfinished, rows)
        crosses.walk(unfinished)
    level, dropped = recompress(*crosses.factors, truncation)
    return level, missed.max(), dropped


def recompress(u: Array, v: Array, truncation: Truncation) -> tuple[Level, float]:
    """Truncate the blocks ``u[b].T @ v[b]``. Also return the largest singular value that was dropped."""
    values, to_u, to_v = singular_mixers(u, v)
    ranks = np.minimum(np.count_nonzero(values > truncation.threshold, axis=1), truncation.rank)
    dropped = values[np.arange(values.shape[1]) >= ranks[:, None]].max(initial=0.0)
    first = to_u[:, : ranks.max()] @ u
    second = (to_v[:, : ranks.max()] @ v).conj()
    return Level.from_stacks(ranks, first, second), dropped


class BlockCrosses:
    """The crosses of several blocks of one size. Block b is ``u[b].T @ v[b]``, with zeros beyond its rank.

    ``which`` lists the blocks that a method works on, in order, and its tables have a row for each.
    """

    def __init__(self, blocks: Blocks, truncation: Truncation, limits: Limits | None) -> None:
        self._blocks, self._truncation, self._limits = blocks, truncation, limits
        count, length = blocks.count, blocks.length
        room = min(_FIRST_ROOM, truncation.search_rank) + _SMALLEST_BATCH
        self._u, self._v = (np.zeros((count, room, length), blocks.source.dtype) for _ in range(2))
        self.ranks = np.zeros(count, np.int64)
        self._pivot_sizes = np.zeros((count, room))
        #: The rows that a walk may still go to.
        self._is_unused = np.ones((count, length), bool)
        #: For each block: its largest entry so far, the entries' own rounding error once it has shown, and
        #: the largest norm of a cross in the latest batch.
        self._largest_entry, self._rounding, self._latest_norm = np.zeros((3, count))

    @property
    def factors(self) -> tuple[Array, Array]:
        return self._u[:, : self.ranks.max()], self._v[:, : self.ranks.max()]

    def residual_rows(self, which: Array, rows: Array) -> Array:
        return self._less_crosses(self._blocks.rows(which, rows), which, rows, self._u, self._v)

    def residual_columns(self, which: Array, columns: Array) -> Array:
        return self._less_crosses(self._blocks.columns(which, columns), which, columns, self._v, self._u)

    def add(self, which: Array, rows: Array) -> Array:
        """Add the crosses through these rows, and return the blocks that got any."""
        fits = np.arange(rows.shape[1]) < self._truncation.search_rank - self.ranks[which, None]
        rows, which = _without_unused(np.where(fits, rows, NONE), which)
        if not len(which):
            return which
        # An unused place repeats the block's first row.
        self._is_unused[which[:, None], np.where(rows == NONE, rows[:, :1], rows)] = False
        v = self.residual_rows(which, np.maximum(rows, 0))
        v[rows == NONE] = 0
        if not self._largest_entry[which].all():
            self._largest_entry[which] = np.maximum(self._largest_entry[which], np.abs(v).max(axis=(1, 2)))
        columns, sizes = eliminate_in_order(v, self._floors(which))
        columns, which, v, sizes = _without_unused(columns, which, v, sizes)
        if not len(which):
            return which
        u = self.residual_columns(which, np.maximum(columns, 0))
        # Each column has yet to lose the crosses that precede it in this batch.
        at_pivots = v[np.arange(len(which))[:, None], :, columns]
        for k in range(1, u.shape[1]):
            u[:, k, None] -= at_pivots[:, k, None, :k] @ u[:, :k]
        u[columns == NONE] = 0
        self._append(which, u, v, sizes)
        return which

    def walk(self, which: Array) -> None:
        """Go on from the latest columns to new rows, for as long as the crosses are large."""
        while not cancelled():
            which = which[self._latest_norm[which] > _END_OF_WALK * self._truncation.threshold]
            if not len(which):
                return
            which = self.add(which, self._next_rows(which))

    def _next_rows(self, which: Array) -> Array:
        """The unused rows in which the latest columns are largest."""
        ranks = self.ranks[which]
        # A batch is an eighth of the rank, in whole multiples of 8.
        count = int(np.clip(ranks.max() // 64 * 8, _SMALLEST_BATCH, _LARGEST_BATCH))
        latest = self._u[which[:, None], np.maximum(ranks - count, 0)[:, None] + np.arange(count)]
        latest *= self._is_unused[which, None]
        return eliminate_in_order(latest, np.zeros(len(which)))[0]

    def _less_crosses(self, lines: Array, which: Array, places: Array, own: Array, other: Array) -> Array:
        """Subtract ``own[b].T @ other[b]`` from its rows at ``places``. For columns, exchange the two."""
        rank = self.ranks[which].max()
        blocks = slice(None) if len(which) == len(other) else which  # A slice copies nothing.
        lines -= own[which[:, None], :rank, places] @ other[blocks, :rank]
        return lines

    def _floors(self, which: Array) -> Array:
        """The size below which an entry of the residual is rounding error, or too small to matter."""
        rounding = EPS * self._largest_entry[which] * (2 + self.ranks[which] / 4)
        harmless = 0.25 * self._truncation.threshold / self._blocks.length
        return np.maximum(np.maximum(rounding, 2 * self._rounding[which]), harmless)

    def _append(self, which: Array, u: Array, v: Array, sizes: Array) -> None:
        terms = self.ranks[which, None] + np.arange(u.shape[1])
        if terms.max() >= self._u.shape[1]:
            self._make_room()
        places = which[:, None], terms
        self._u[places], self._v[places], self._pivot_sizes[places] = u, v, sizes
        self.ranks[which] += np.count_nonzero(sizes, axis=1)
        self._latest_norm[which] = (row_norms(u) * row_norms(v)).max(axis=1)
        self._largest_entry[which] = np.maximum(self._largest_entry[which], sizes.max(axis=1))
        self._take_back_rounding(which[sizes.max(axis=1) < LARGEST_ROUNDING * self._largest_entry[which]])

    def _make_room(self) -> None:
        if self._limits is not None:
            self._limits.allow_rank(self._blocks.level, int(self.ranks.mean()))
        # In 2-D a block of m rows has a rank of about 40 + 3√m. Growing to that at once saves up to a tenth.
        likely = min(int(40 + 3 * self._blocks.length**0.5), _LARGEST_GUESS, self._truncation.search_rank)
        room = self._u.shape[1]
        room = max(room + max(room // 2, _LARGEST_BATCH), likely + _SMALLEST_BATCH)
        self._u = _enlarged(self._u, room)
        self._v = _enlarged(self._v, room)
        self._pivot_sizes = _enlarged(self._pivot_sizes, room)

    def _take_back_rounding(self, which: Array) -> None:
        """Tiny pivots that have stopped falling are the entries' own rounding error, which has full rank."""
        if not len(which):
            return
        ranks, sizes = self.ranks[which, None], self._pivot_sizes[which]
        # Cut the pivots into runs of a quarter of the rank. The latest run has age 0.
        ages = (ranks - 1 - np.arange(sizes.shape[1])) // np.maximum(8, ranks // 4)
        latest = np.where(ages == 0, sizes, 0).max(axis=1)
        earlier = np.where(ages == 1, sizes, 0).max(axis=1)
        is_tiny = (earlier > 0) & (earlier < LARGEST_ROUNDING * self._largest_entry[which])
        for index in np.flatnonzero(is_tiny & (2 * latest > earlier)):
            block = which[index]
            rank = self.ranks[block] = np.count_nonzero(ages[index] > 1)
            self._u[block, rank:] = self._v[block, rank:] = self._pivot_sizes[block, rank:] = 0
            self._rounding[block] = max(latest[index], earlier[index])
            self._latest_norm[block] = 0
            self._is_unused[block] = True


def _without_unused(places: Array, which: Array, *tables: Array) -> tuple[Array, ...]:
    """Cut the empty rows and columns from a table of places, and likewise from the other tables."""
    is_used = places != NONE
    blocks, count = is_used[:, 0], is_used.any(axis=0).sum()
    return places[blocks, :count], which[blocks], *(table[blocks, :count] for table in tables)


def _enlarged(array: Array, room: int) -> Array:
    larger = np.zeros((len(array), room, *array.shape[2:]), array.dtype)
    larger[:, : array.shape[1]] = array
    return larger


class ResidualSketch:
    """Sampled with this many random rows and as many columns, or exact if they would be much of a block."""

    def __init__(self, blocks: Blocks, lines: int, threshold: float, rng: np.random.Generator) -> None:
        self._blocks, self._rng = blocks, rng
        # How many terms of each block the tiles have lost so far.
        self._subtracted = np.zeros(blocks.count, np.int64)
        leaves = blocks.length // blocks.source.tree.width
        places = np.arange(blocks.length)
        if leaves == 1 or blocks.length <= max(_EXACT_TILE, 8 * lines):
            side = min(leaves, 2 ** (blocks.length // _EXACT_TILE).bit_length())  # in tiles
            every_pair = np.indices((blocks.count, side, side)).reshape(3, -1)
            self._lines = 0
            self._tiles = [_Tiles(blocks, places.reshape(side, -1), every_pair, rng)]
            return
        near, far = _near_and_far_pairs(blocks, threshold)
        sample, weights = _sample_of_each_node(blocks.length, leaves, rng)
        self._lines = lines
        self._tiles = [
            _Tiles(blocks, places.reshape(leaves, -1), near, rng),
            _Tiles(blocks, sample, far, rng, weights),
        ]

    def measure(self, found: BlockCrosses, which: Array, threshold: float) -> tuple[Array, Array, Array]:
        """Estimate the Frobenius norms of the residuals of some blocks.

        Also return the sketches, of shape (blocks, probes, places), and the row that each place stands for.
        """
        self._subtract_new_terms(found)
        sketches = [tiles.residual(which) for tiles in self._tiles]
        places = [tiles.places.ravel() for tiles in self._tiles]
        # Whole lines are read afresh each time, so they wait until the tiles show nothing.
        if self._lines and len(clean := np.flatnonzero(_norms(sketches) <= threshold)):
            self._add_lines(found, which, clean, sketches[0])
        return _norms(sketches), np.concatenate(sketches, axis=2), np.concatenate(places)

    def _subtract_new_terms(self, found: BlockCrosses) -> None:
        """Subtracting all the terms each time would make a build a fifth slower."""
        if (found.ranks < self._subtracted).any():  # terms were taken back
            self._subtracted[:] = 0
            for tiles in self._tiles:
                tiles.restore()
        if count := (found.ranks - self._subtracted).max():
            terms = self._subtracted[:, None] + np.arange(count)
            places = np.arange(len(terms))[:, None], np.minimum(terms, found.ranks.max() - 1)
            u, v = (factor[places] for factor in found.factors)
            u[terms >= found.ranks[:, None]] = 0
            for tiles in self._tiles:
                tiles.subtract(u, v)
        self._subtracted = found.ranks.copy()

    def _add_lines(self, found: BlockCrosses, which: Array, clean: Array, sketch: Array) -> None:
        """Add random columns and rows, and those of lone points, to a sketch with a place for each row."""
        rng = self._rng
        weight = (_LINE_WEIGHT * self._blocks.length / self._lines) ** 0.5
        lines = self._blocks.draw_lines(which[clean], self._lines, rng)
        for start in range(0, self._lines, _LINES_PER_BATCH):
            rows, columns = lines[:, :, start : start + _LINES_PER_BATCH]
            probes = weight * random_rows(rng, _PROBES, rows.shape[1])
            sketch[clean] += probes @ found.residual_columns(which[clean], columns)
            norms = row_norms(found.residual_rows(which[clean], rows))
            sketch[clean[:, None], :, rows] += norms[:, :, None] * probes.T
        # With many more sites than crosses, the entries are smooth enough for the sample to speak for them.
        apart = self._blocks.rows_apart(which[clean], 2 * found.factors[0].shape[1] + _LINES_PER_BATCH)
        for start in range(0, apart.shape[1], _LINES_PER_BATCH):
            rows = apart[:, start : start + _LINES_PER_BATCH]
            norms = row_norms(found.residual_rows(which[clean], rows))
            sketch[clean[:, None], :, rows] += norms[:, :, None] * random_rows(rng, rows.shape[1], _PROBES)


class _Tiles:
    """The product of some tiles with random vectors.

    ``places`` has a row of places for each node, and a column of ``pairs`` gives a tile's block and its two
    nodes. Without ``weights``, the places are all those of a block in order.
    """

    def __init__(
        self,
        blocks: Blocks,
        places: Array,
        pairs: Array,
        rng: np.random.Generator,
        weights: Array | None = None,
    ) -> None:
        self.places, self._weights = places, weights
        nodes, size = places.shape
        self._probes = random_rows(rng, nodes * _PROBES, size).reshape(nodes, _PROBES, size)
        if weights is not None:
            self._probes *= weights[:, None, None]
        # Sorted by block and then by row, the tiles that add to one node's image are adjacent.
        owners, rows, columns = pairs[:, np.lexsort((pairs[1], pairs[0]))]
        targets = owners * nodes + rows
        total = blocks.count * nodes
        self._sums = _summation(targets, owners * nodes + columns, total)
        images = np.zeros((total, _PROBES * size), blocks.source.dtype)
        step = 1 + _ENTRIES_PER_BATCH // size**2
        for start in range(0, len(targets), step):
            if cancelled():
                break
            some = slice(start, start + step)
            tiles = blocks.read(owners[some], places[rows[some]], places[columns[some]])
            products = (self._probes[columns[some]] @ tiles.swapaxes(1, 2)).reshape(len(tiles), -1)
            starts = np.flatnonzero(np.diff(targets[some], prepend=-1))
            images[targets[some][starts]] += np.add.reduceat(products, starts)
        self._images = self._residual = images.reshape(blocks.count, nodes, _PROBES, size)

    def subtract(self, u: Array, v: Array) -> None:
        """Take ``u[b].T @ v[b]`` from each block b."""
        count, rank, _ = u.shape
        if self._weights is not None:
            u, v = (factor.take(self.places.ravel(), axis=2) for factor in (u, v))
        u, v = (factor.reshape(count, rank, *self.places.shape).swapaxes(1, 2) for factor in (u, v))
        projections = self._probes @ v.swapaxes(2, 3)
        sums = self._sums @ projections.reshape(-1, _PROBES * rank)
        self._residual = self._residual - sums.reshape(projections.shape) @ u

    def restore(self) -> None:
        """Undo every ``subtract``."""
        self._residual = self._images

    def residual(self, which: Array) -> Array:
        """The product with what is left of some blocks, in a new array of shape (blocks, probes, places)."""
        residual = self._residual.swapaxes(1, 2).take(which, axis=0)
        if self._weights is not None:
            residual *= self._weights[:, None]
        return residual.reshape(len(which), _PROBES, -1)


def _near_and_far_pairs(blocks: Blocks, threshold: float) -> tuple[Array, Array]:
    """Cut the blocks along the tree, into tiles of neighbouring leaves and tiles of well separated nodes.

    Leaves are numbered from 0 on each side of a block, and nodes level by level.
    """
    source = blocks.source
    far = []
    # A column is a tile: its block, the node of its rows, and the node of its columns.
    pairs = np.zeros((3, blocks.count), np.int64)
    pairs[0] = np.arange(blocks.count)
    quarters = np.array([[0, 0, 0, 0], [0, 0, 1, 1], [0, 1, 0, 1]])
    for depth in range(source.tree.depth - blocks.level):
        if depth:
            pairs = ((pairs * [[1], [2], [2]])[:, :, None] + quarters[:, None]).reshape(3, -1)
        first_child = 2 * (2**blocks.level + blocks.first + pairs[0])
        these, those = (first_child << depth) + pairs[1], ((first_child + 1) << depth) + pairs[2]
        gaps, diameters = source.gaps_and_diameters(these, those)
        negligible_entry = 0.01 * threshold * 2**depth / blocks.length
        is_near = (diameters > 3 * gaps) | source.falls_steeply(these, those, negligible_entry)
        is_near &= diameters > 0
        if source.tree.size > EXACT_SIZE:
            remoteness = np.where(is_near, gaps, np.inf) / np.where(is_near, diameters, 1.0)
            most = _NEIGHBOURS_PER_NODE * blocks.count * 2**depth
            is_near[np.argsort(remoteness, kind="stable")[most:]] = False
        far.append(pairs[:, ~is_near] + [[0], [2**depth - 1], [2**depth - 1]])
        pairs = pairs[:, is_near]
    return pairs, np.concatenate(far, axis=1)


def _sample_of_each_node(length: int, leaves: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Its two ends and one place from each of equal runs, with the weight that makes up for the rest."""
    nodes = np.arange(1, 2 * leaves)
    runs = _POINTS_PER_SAMPLE - 2
    depths = levels_of(nodes).astype(np.int64)
    sizes = length >> depths
    # The first and the last share lie outside [0, 1], so they are clipped to the ends.
    shares = (np.arange(-1, runs + 1) + rng.random((len(nodes), runs + 2))) / runs
    offsets = np.clip((shares * sizes[:, None]).astype(np.int64), 0, sizes[:, None] - 1)
    return ((nodes - 2**depths) * sizes)[:, None] + offsets, np.sqrt(sizes / _POINTS_PER_SAMPLE)


def _summation(targets: Array, sources: Array, size: int) -> scipy.sparse.csr_array:
    """The matrix that adds each source to its target, for targets in rising order."""
    starts = np.searchsorted(targets, np.arange(size + 1))
    return scipy.sparse.csr_array((np.ones(len(sources)), sources, starts), (size, size))


def _norms(sketches: list[Array]) -> Array:
    return np.sqrt(sum(np.square(row_norms(sketch)).mean(axis=1) for sketch in sketches))
