"""Build from an array or a sparse matrix, reading every stored entry, so that none can be missed."""

from typing import Any

import numpy as np
import scipy.sparse

from hodlrkit.hodlr._storage import Level, Storage, adjoints, clear_leaf_pads, row_norms
from hodlrkit.hodlr.construction._accuracy import Accuracy, Scale
from hodlrkit.hodlr.construction._builder import Builder, Built, Options, symmetrize, truncate_levels
from hodlrkit.hodlr.construction._limits import Limits
from hodlrkit.hodlr.construction._scaling import scaled, scales_from_diagonal, unscale
from hodlrkit.hodlr.construction._sketch import BlockProducts, Sketcher, random_rows
from hodlrkit.linalg._checked import CheckedOperator
from hodlrkit.linalg._power_method import norm_lower_bound
from hodlrkit.support._checks import EPS, Array

# The rounding error of a product with a block, per unit of its Frobenius norm.
_NOISE = 8 * EPS
_STRIP = 256


class FromArray(Builder):
    def __init__(self, A: Any, options: Options) -> None:
        self.operator = operator = CheckedOperator(A)
        self._matrix, self.options = operator.source, options
        self._is_sparse = scipy.sparse.issparse(self._matrix)
        self.tree = options.tree(operator.size, options.checked_points(operator.size))
        self.limits = Limits(self.tree, self._matrix.dtype.itemsize, options.max_bytes)
        start = random_rows(options.rng, 1, operator.size).T
        norm = norm_lower_bound(operator, operator.adjoint, operator(start))
        self.scale = Scale(norm)
        if (scales := scales_from_diagonal(self._matrix.diagonal(), self._rows)) is not None:
            multiply, adjoint = scaled(operator, scales), scaled(operator.adjoint, scales)
            self.scale = Scale(norm_lower_bound(multiply, adjoint, multiply(start)), 0.0, 0.0, scales, norm)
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
        for level in range(tree.depth):
            for side, levels in enumerate(sides):
                products, norm = (self._sparse_blocks if self._is_sparse else self._dense_blocks)(level, side)
                found, residual = sketcher.sketch(products, level, thresholds[level], _NOISE * norm)
                levels.append(found)
                missed[level] = max(missed[level], residual)
            options.report("compress: levels", level + 1, tree.depth)
        dropped, capped = truncate_levels(sides, thresholds, accuracy.rank)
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
        rows, columns, values = (columns, rows, values.conj()) if side else (rows, columns, values)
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
