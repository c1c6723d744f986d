"""What cross approximation has missed, as the residual's product with a few random vectors.

A block is cut into tiles, and each tile's product is computed once. An exact sketch reads every tile, at a
cost of m² entries for an m × m block. A sampled one reads O(m) entries: the tiles of neighbouring leaves in
full, since a residual can hide in one entry there, a few entries of each distant tile, and a few random rows
and columns. It suffices where the entries fall smoothly with distance.
"""

from typing import Protocol

import numpy as np
import scipy.sparse

from hodlrkit.hodlr._storage import row_norms
from hodlrkit.hodlr.construction._sketch import random_rows
from hodlrkit.hodlr.construction._sources import Blocks
from hodlrkit.support._checks import Array
from hodlrkit.support._threads import cancelled

# Eight probes understate a norm threefold about once in 10³ times, and tenfold about once in 10⁷.
_PROBES = 8
_POINTS_PER_SAMPLE = 8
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


class Approximation(Protocol):
    """Block b is taken to be ``u[b].T @ v[b]``, for the two factors, which have zeros beyond its rank."""

    ranks: Array

    @property
    def factors(self) -> tuple[Array, Array]: ...

    def residual_rows(self, which: Array, rows: Array) -> Array: ...

    def residual_columns(self, which: Array, columns: Array) -> Array: ...


class ResidualSketch:
    """Sampled with this many random rows and as many columns, or exact if they would be much of a block."""

    def __init__(self, blocks: Blocks, lines: int, threshold: float, rng: np.random.Generator) -> None:
        self._blocks, self._rng, width = blocks, rng, blocks.source.tree.width
        # How many terms of each block the tiles have lost so far.
        self._subtracted = np.zeros(blocks.count, np.int64)
        leaves = blocks.length // width
        if leaves == 1 or blocks.length <= max(_EXACT_TILE, 8 * lines):
            runs = min(leaves, 2 ** (blocks.length // _EXACT_TILE).bit_length())
            every_pair = np.indices((blocks.count, runs, runs)).reshape(3, -1)
            self._lines, self._tiles = 0, [_Tiles(blocks, _all_places(blocks, runs), every_pair, rng)]
            return
        near, far = _near_and_far_pairs(blocks, threshold)
        places, weights = _sample_of_each_node(blocks.length, leaves, rng)
        self._lines = lines
        self._tiles = [
            _Tiles(blocks, _all_places(blocks, leaves), near, rng),
            _Tiles(blocks, places, far, rng, weights),
        ]

    def measure(self, found: Approximation, which: Array, threshold: float) -> tuple[Array, Array, Array]:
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

    def _subtract_new_terms(self, found: Approximation) -> None:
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

    def _add_lines(self, found: Approximation, which: Array, clean: Array, sketch: Array) -> None:
        """Add random columns and rows, and those of lone points, to a sketch with a place for each row."""
        rng, weight = self._rng, (_LINE_WEIGHT * self._blocks.length / self._lines) ** 0.5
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
        self.places, self._weights, (nodes, size) = places, weights, places.shape
        self._probes = random_rows(rng, nodes * _PROBES, size).reshape(nodes, _PROBES, size)
        if weights is not None:
            self._probes *= weights[:, None, None]
        owners, rows, columns = pairs[:, np.lexsort(pairs[1::-1])]
        targets, total = owners * nodes + rows, blocks.count * nodes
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
            images[targets[some][starts]] += (
                products if len(starts) == len(tiles) else np.add.reduceat(products, starts)
            )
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
    source, pairs, far = blocks.source, np.zeros((3, blocks.count), np.int64), []
    pairs[0] = np.arange(blocks.count)
    quarters = np.array([[0, 0, 0, 0], [0, 0, 1, 1], [0, 1, 0, 1]])
    for depth in range(source.tree.depth - blocks.level):
        if depth:
            pairs = ((pairs * [[1], [2], [2]])[:, :, None] + quarters[:, None]).reshape(3, -1)
        first_child = 2 * (2**blocks.level + blocks.first + pairs[0])
        these, those = (first_child << depth) + pairs[1], ((first_child + 1) << depth) + pairs[2]
        gaps, diameters = source.gaps_and_diameters(these, those)
        is_near = (diameters > 3 * gaps) | source.falls_steeply(
            these, those, 0.01 * threshold * 2**depth / blocks.length
        )
        is_near &= diameters > 0
        if source.tree.size > EXACT_SIZE:
            remoteness = np.where(is_near, gaps, np.inf) / np.where(is_near, diameters, 1.0)
            most = _NEIGHBOURS_PER_NODE * blocks.count * 2**depth
            is_near[np.argsort(remoteness, kind="stable")[most:]] = False
        far.append(pairs[:, ~is_near] + [[0], [2**depth - 1], [2**depth - 1]])
        pairs = pairs[:, is_near]
    return pairs, np.concatenate(far, axis=1)


def _all_places(blocks: Blocks, runs: int) -> Array:
    return np.arange(blocks.length).reshape(runs, -1)


def _sample_of_each_node(length: int, leaves: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Its two ends and one place from each of equal runs, with the weight that makes up for the rest."""
    nodes, runs = np.arange(1, 2 * leaves), _POINTS_PER_SAMPLE - 2
    depths = np.frexp(nodes)[1] - 1
    sizes, shares = (
        length >> depths.astype(np.int64),
        (np.arange(-1, runs + 1) + rng.random((len(nodes), runs + 2))) / runs,
    )
    offsets = np.clip((shares * sizes[:, None]).astype(np.int64), 0, sizes[:, None] - 1)
    return ((nodes - 2**depths) * sizes)[:, None] + offsets, np.sqrt(sizes / _POINTS_PER_SAMPLE)


def _summation(targets: Array, sources: Array, size: int) -> scipy.sparse.csr_array:
    """The matrix that adds each source to its target, for targets in rising order."""
    starts = np.searchsorted(targets, np.arange(size + 1))
    return scipy.sparse.csr_array((np.ones(len(sources)), sources, starts), (size, size))


def _norms(sketches: list[Array]) -> Array:
    return np.sqrt(sum(np.square(row_norms(sketch)).mean(axis=1) for sketch in sketches))
