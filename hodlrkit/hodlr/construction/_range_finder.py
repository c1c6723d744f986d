"""The adaptive randomized range finder, which gets all the blocks of a level from products with them.

Products with random vectors extend an orthonormal basis Q of each block B, until fresh ones lie within it.
Products with the adjoint then give B ≈ Q (BᴴQ)ᴴ. Cost: about 2k + 10 products for rank k.
``FromArray`` applies it to an array or a sparse matrix. That reads every stored entry, so none is missed.

Halko, Martinsson and Tropp, Finding structure with randomness, arXiv:0909.4061, Algorithm 4.2.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from hodlrkit.geometry._tree import Tree
from hodlrkit.hodlr._scaling import scaled, scales_from_diagonal, unscale
from hodlrkit.hodlr._storage import (
    Level,
    Storage,
    adjoints,
    by_node,
    clear_leaf_pads,
    clear_level_pads,
    cut_levels,
    row_norms,
    symmetrize,
)
from hodlrkit.hodlr.construction._builder import Accuracy, Builder, Built, Limits, Options, Scale
from hodlrkit.linalg._checked import CheckedOperator
from hodlrkit.linalg._decomposition import LARGEST_ROUNDING, truncate_blocks
from hodlrkit.linalg._lanczos import norm_lower_bound
from hodlrkit.support._checks import EPS, Array

# Fewer fresh probes would too often underestimate a residual.
_FRESH_PROBES = 5
# Wider batches are no quicker for each probe, and take more memory.
_LARGEST_BATCH = 128
# Directions this far below the threshold are not worth a product in the second pass.
_NEGLIGIBLE = 0.1

# The rounding error of a product with a block, per unit of its Frobenius norm.
_PRODUCT_ROUNDING = 8 * EPS
# The test of symmetry takes so many rows at a time, so that it needs no copy of A.
_STRIP = 256


class BlockProducts(NamedTuple):
    """Products with a level's blocks and with their adjoints. A row has one run of entries per block."""

    multiply: Callable[[Array], Array]
    multiply_adjoint: Callable[[Array], Array]
    dtype: np.dtype


class Sketcher:
    """Sketches one level after another. Each starts from about the rank that the last one found.

    That makes the batches of products fewer and wider, and ``peel`` a quarter quicker.
    """

    def __init__(self, tree: Tree, accuracy: Accuracy, rng: np.random.Generator, limits: Limits) -> None:
        self._tree, self._accuracy, self._rng, self._limits = tree, accuracy, rng, limits
        self._guess = 0

    def sketch(
        self, products: BlockProducts, level: int, threshold: float, rounding: float
    ) -> tuple[Level, float]:
        """Return the level, untruncated, and its largest residual. ``rounding`` is a product's error."""
        bases, residual, floor = self._find_bases(products, level, max(threshold, rounding), rounding)
        if not len(bases):
            return Level.zero(2**level, self._tree.node_length(level + 1), products.dtype), residual
        first, second = by_node(bases, level), by_node(products.multiply_adjoint(bases), level)
        ranks = truncate_blocks(first, second, floor)
        self._guess = 2 * int(ranks.max()) // 3
        found = Level.from_stacks(ranks, first, second)
        clear_level_pads(self._tree, found)
        return found, residual

    def _find_bases(
        self, products: BlockProducts, level: int, threshold: float, rounding: float
    ) -> tuple[Array, float, float]:
        """Grow a basis for each block until fresh probes agree with it.

        Also return the residual, and the singular value below which a term is worthless.
        """
        from hodlrkit.hodlr.construction._range_finder_loops import extend_bases

        blocks = 2**level
        length = self._tree.node_length(level + 1)
        dtype = products.dtype
        limit = self._accuracy.truncation(threshold, length).search_rank
        floor = float(max(_NEGLIGIBLE * threshold, rounding))
        ranks, residuals = np.zeros(blocks, np.int64), np.zeros(blocks)
        bases = np.zeros((0, blocks * length), dtype)
        history = []
        rank = 0
        count = max(self._guess, _FRESH_PROBES)
        while True:
            count = min(count, _LARGEST_BATCH, max(limit - rank, 3))
            if rank + count > len(bases):
                self._limits.allow_rank(level, int(ranks.mean()))
                larger = np.zeros((3 * (rank + count) // 2 + _FRESH_PROBES, blocks * length), dtype)
                larger[:rank] = bases[:rank]
                bases = larger
            probes = random_rows(self._rng, count, blocks * length).astype(dtype, copy=False)
            work = np.empty(count * (rank + count), dtype)
            before = ranks.sum()
            extend_bases(bases, ranks, products.multiply(probes), floor, limit, residuals, work)
            residual = float(residuals[ranks < limit].max(initial=0.0))
            history.append((rank, residual))
            rank = int(ranks.max())
            if residual <= threshold:
                return bases[:rank], residual, _NEGLIGIBLE * floor
            # A round that adds nothing has met only rounding error.
            if ranks.sum() == before or _stagnates(history):
                return bases[:rank], residual, 3 * residual / length**0.5
            count = max(_FRESH_PROBES, rank // 6)


def _stagnates(history: list[tuple[int, float]]) -> bool:
    """Whether a tiny residual has stopped falling with the rank, as the entries' own rounding error does."""
    rank, residual = history[-1]
    earlier = [value for before, value in history if before + max(10, before // 3) <= rank]
    return bool(earlier) and earlier[-1] < min(1.5 * residual, LARGEST_ROUNDING * history[0][1])


def random_rows(rng: np.random.Generator, count: int, length: int) -> Array:
    """Uniform entries of unit variance: as good as Gaussian ones here, and several times quicker."""
    rows = rng.random((count, length))
    rows -= 0.5
    rows *= 12**0.5
    return rows


class FromArray(Builder):
    """Cuts a dense or sparse matrix into the blocks of each level, and sketches them."""

    def __init__(self, A: Any, options: Options) -> None:
        self.operator = operator = CheckedOperator(A)
        self._matrix, self.options = operator.source, options
        self._is_sparse = scipy.sparse.issparse(self._matrix)
        self.tree = options.tree_for(operator.size, options.checked_points(operator.size))
        self.limits = Limits(self.tree, self._matrix.dtype.itemsize, options.max_bytes)
        start = random_rows(options.rng, 1, operator.size).T
        norm = norm_lower_bound(operator, operator.adjoint, operator(start))
        self.scale = Scale(norm)
        if (scales := scales_from_diagonal(self._matrix.diagonal(), self._rows)) is not None:
            multiply, adjoint = scaled(operator, scales), scaled(operator.adjoint, scales)
            scaled_norm = norm_lower_bound(multiply, adjoint, multiply(start))
            self.scale = Scale(scaled_norm, rows=scales, unscaled_norm=norm)
        self.hermitian = options.is_hermitian(self._asymmetry)
        if self._is_sparse:
            entries = self._matrix.tocoo()
            self._entries = self.tree.slots[entries.row], self.tree.slots[entries.col], entries.data

    def build(self, accuracy: Accuracy) -> Built:
        tree, options = self.tree, self.options
        thresholds = accuracy.thresholds(tree.depth, self.scale)
        sketcher = Sketcher(tree, accuracy, options.rng, self.limits)
        sides: list[list[Level]] = [[]] if self.hermitian else [[], []]
        missed = np.zeros(tree.depth)
        blocks_of = self._sparse_blocks if self._is_sparse else self._dense_blocks
        for level in range(tree.depth):
            for side, levels in enumerate(sides):
                products, norm = blocks_of(level, side)
                found, residual = sketcher.sketch(
                    products, level, thresholds[level], _PRODUCT_ROUNDING * norm
                )
                levels.append(found)
                missed[level] = max(missed[level], residual)
            options.report("compress: levels", level + 1, tree.depth)
        dropped, capped = cut_levels(sides, thresholds, accuracy.rank)
        unscale(tree, sides, self.scale.rows)
        return Built(Storage.from_sides(tree, self._leaves(), sides), np.hypot(missed, dropped), capped)

    def _rows(self, indices: Array) -> Array:
        rows = self._matrix[indices]
        return rows.toarray() if self._is_sparse else rows

    def _leaves(self) -> Array:
        tree = self.tree
        if self._is_sparse:
            rows, columns, values = self._entries
            inside = rows // tree.width == columns // tree.width
            places = (rows[inside], columns[inside] % tree.width)
            leaves = scipy.sparse.coo_array((values[inside], places), (tree.slot_count, tree.width)).toarray()
            leaves = leaves.reshape(tree.leaf_count, tree.width, tree.width)
        else:
            members = tree.sources.reshape(tree.leaf_count, -1)
            leaves = np.ascontiguousarray(self._matrix[members[:, :, None], members[:, None, :]])
            clear_leaf_pads(tree, leaves)
        if self.hermitian:
            symmetrize(leaves)
        return leaves

    def _dense_blocks(self, level: int, side: int) -> tuple[BlockProducts, float]:
        """Products with a level's scaled blocks, and their largest Frobenius norm. Side 1 is the adjoint."""
        tree, count = self.tree, 2**level
        members = tree.sources.reshape(count, 2, -1)
        blocks = (self._matrix.T if side else self._matrix)[members[:, 0, :, None], members[:, 1, None, :]]
        blocks = blocks.conj() if side else blocks
        if (scales := self.scale.rows) is not None:
            blocks *= scales[members[:, 0, :, None]]
            blocks *= scales[members[:, 1, None, :]]
        node, child, place = np.unravel_index(tree.pads, members.shape)
        blocks[node[child == 0], place[child == 0], :] = 0
        blocks[node[child == 1], :, place[child == 1]] = 0

        def times(rows: Array, matrices: Array) -> Array:
            stacked = rows.reshape(len(rows), count, -1).swapaxes(0, 1)
            return np.ascontiguousarray((stacked @ matrices).swapaxes(0, 1)).reshape(rows.shape)

        products = BlockProducts(
            lambda rows: times(rows, blocks.swapaxes(1, 2)),
            lambda rows: times(rows.conj(), blocks).conj(),
            blocks.dtype,
        )
        return products, float(row_norms(blocks.reshape(count, -1)).max())

    def _sparse_blocks(self, level: int, side: int) -> tuple[BlockProducts, float]:
        rows, columns, values = self._entries
        if side:
            rows, columns, values = columns, rows, values.conj()
        if (scales := self.scale.rows) is not None:
            values = values * scales[self.tree.sources[rows]] * scales[self.tree.sources[columns]]
        length = self.tree.node_length(level + 1)
        inside = (rows // length % 2 == 0) & (rows // length + 1 == columns // length)
        nodes, values = rows[inside] // (2 * length), values[inside]
        places = tuple(nodes * length + slots[inside] % length for slots in (rows, columns))
        blocks = scipy.sparse.csr_array((values, places), (self.tree.slot_count // 2,) * 2)
        products = BlockProducts(
            lambda rows: np.ascontiguousarray((blocks @ rows.T).T),
            lambda rows: np.ascontiguousarray((blocks.conj().T @ rows.T).T),
            blocks.dtype,
        )
        return products, float(np.bincount(nodes, np.abs(values) ** 2).max(initial=0.0)) ** 0.5

    def _asymmetry(self) -> float:
        matrix = self._matrix
        if self._is_sparse:
            gap, peak = (np.abs(part.data).max(initial=0.0) for part in (matrix - matrix.conj().T, matrix))
        else:
            strips = [slice(top, top + _STRIP) for top in range(0, len(matrix), _STRIP)]
            gap = max(np.abs(matrix[strip] - adjoints(matrix[:, strip])).max() for strip in strips)
            peak = max(np.abs(matrix[strip]).max() for strip in strips)
        return float(gap / peak) if peak else 0.0
