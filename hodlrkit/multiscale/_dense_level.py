"""A dense level: a Cholesky factor G of the covariance of all the variables of one large level.

It includes the coarse variables, so the levels above need no rows. Its own rows of W⁻¹ are G⁻¹. Computing
them would double the work, so G is kept and solved with. Only its lower triangle is held, in panels of rows.
Cost: N³/3 for N variables.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from hodlrkit.geometry._separation import concatenated_ranges
from hodlrkit.multiscale._basis import Basis
from hodlrkit.multiscale._covariances import BoxLevel, LevelCovariance, PairBlocks, require_definite
from hodlrkit.multiscale._layouts import Rows
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._threads import cancelled, run_tasks

#: The rows of a panel. With so many the BLAS is near its peak, and the slower triangular solves stay small.
PANEL = 256
# A panel gets its covariances with so many earlier variables at a time, which keeps them in the cache.
_STRIP = 1024
# A thread that waits for an earlier panel looks again after this many seconds, a tenth of a panel's corner.
_PAUSE = 1e-4


class _Panel(NamedTuple):
    """Some rows of G: the part to the left of the diagonal, and the lower triangle on it."""

    span: slice
    left: Array
    corner: Array

    def divide(self, block: Array, transposed: bool = False) -> Array:
        """The corner's inverse, or its transpose, times a block."""
        return scipy.linalg.blas.dtrsm(1.0, self.corner, block.T, side=1, lower=1, trans_a=not transposed).T


@dataclass(frozen=True, eq=False)
class DenseLevel:
    """``variables`` lists those of the level that are not pads, which are the rows of G."""

    variables: Array
    panels: list[_Panel]

    @property
    def heights(self) -> Array:
        return np.array([len(self.variables)])

    @property
    def nbytes(self) -> int:
        return self.variables.nbytes + sum(panel.left.nbytes + panel.corner.nbytes for panel in self.panels)

    def pivots(self) -> Array:
        return 1 / np.concatenate([panel.corner.diagonal() for panel in self.panels])

    def apply(self, variables: Array, white: Array, transposed: bool, invert: bool) -> None:
        """As ``_factor_loops.apply_rows``."""
        own = self.variables
        if not invert and not transposed:
            white[:] = _solve(self.panels, variables[own])
        elif not invert:
            variables[own] = _solve_transposed(self.panels, white)
        elif not transposed:
            for span, left, corner in self.panels:
                variables[own[span]] = left @ white[: span.start] + corner @ white[span]
        else:
            for span, left, corner in self.panels:
                white[span] = corner.T @ variables[own[span]]
                white[: span.start] += left.T @ variables[own[span]]

    def rows(self) -> list[Rows]:
        """The rows of G⁻¹, with a group for each panel. This takes as long as G did."""

        def of_panel(index: int) -> Rows:
            span, _, corner = self.panels[index]
            units = np.eye(span.stop, len(corner), -span.start)
            values = _solve_transposed(self.panels[: index + 1], units).T.ravel()
            return Rows(np.array([len(corner)]), np.array([span.stop]), self.variables[: span.stop], values)

        return run_tasks(of_panel, range(len(self.panels)))

    def packed(self) -> Array:
        """The lower triangle of G, row by row."""
        packed = np.empty(_triangle(len(self.variables)))
        for span, left, corner in self.panels:
            packed[_triangle(span.start) : _triangle(span.stop)] = np.hstack([left, corner])[_is_lower(span)]
        return packed

    @classmethod
    def unpacked(cls, variables: Array, packed: Array) -> "DenseLevel":
        panels = []
        for span in _spans(len(variables)):
            rows = np.zeros((span.stop - span.start, span.stop))
            rows[_is_lower(span)] = packed[_triangle(span.start) : _triangle(span.stop)]
            panels.append(_Panel(span, rows[:, : span.start].copy("F"), rows[:, span].copy("F")))
        return cls(variables, panels)


def variables_of(basis: Basis, level: int) -> Array:
    """The indices of a level's variables, without the pads."""
    boxes, width, _ = basis.rotations[level].shape
    return concatenated_ranges(np.arange(boxes) * width, basis.coarse_count(level) + basis.fine_counts(level))


def factorize_dense_level(
    A: KernelMatrix,
    variables: Array,
    level: BoxLevel,
    covariance: LevelCovariance,
    advance: Callable[[float], None],
) -> DenseLevel:
    """By bordering. ``advance`` gets each panel's share of the work.

    Each thread takes the next panel. It needs the earlier ones in their order, so it seldom has to wait.
    """
    panels: list[_Panel] = []
    largest_variances: list[float] = []

    def add_panel(span: slice) -> None:
        own, earlier = variables[span], variables[: span.start]
        square, columns = _covariances(A, level, covariance, own, own), np.empty((len(earlier), len(own)))
        for start in range(0, len(earlier), _STRIP):
            strip = slice(start, start + _STRIP)
            columns[strip] = _covariances(A, level, covariance, earlier[strip], own)
        for index in range(span.start // PANEL):
            while len(panels) <= index and not cancelled():
                time.sleep(_PAUSE)
            if cancelled():
                return
            _eliminate(panels[index], columns)
        largest_variances.append(square.diagonal().max())
        corner, failure = scipy.linalg.lapack.dpotrf(square - columns.T @ columns, lower=True)
        # As in the compiled loops, a variance this small is only rounding.
        is_positive = corner.diagonal().min() ** 2 > 8 * EPS * max(largest_variances)
        require_definite(not failure and is_positive, level.is_exact)
        panels.append(_Panel(span, columns.T, corner))
        advance((span.stop**3 - span.start**3) / len(variables) ** 3)

    run_tasks(add_panel, _spans(len(variables)))
    return DenseLevel(variables, panels)


def _eliminate(panel: _Panel, vectors: Array) -> None:
    """One step of forward substitution."""
    vectors[panel.span] = panel.divide(vectors[panel.span] - panel.left @ vectors[: panel.span.start])


def _solve(panels: list[_Panel], vectors: Array) -> Array:
    """Overwrite the vectors with G⁻¹ times them."""
    for panel in panels:
        _eliminate(panel, vectors)
    return vectors


def _solve_transposed(panels: list[_Panel], vectors: Array) -> Array:
    """Overwrite the vectors with G⁻ᵀ times them, as far as these panels go."""
    for panel in reversed(panels):
        vectors[panel.span] = panel.divide(vectors[panel.span], transposed=True)
        vectors[: panel.span.start] -= panel.left.T @ vectors[panel.span]
    return vectors


def _covariances(
    A: KernelMatrix, level: BoxLevel, covariance: LevelCovariance, rows: Array, columns: Array
) -> Array:
    """Those between two sets of a level's variables, noise included."""
    width = level.sources.weights.shape[2]
    row_boxes, row_places = np.unique(rows // width, return_inverse=True)
    column_boxes, column_places = np.unique(columns // width, return_inverse=True)
    pairs = np.column_stack([row_boxes.repeat(len(column_boxes)), np.tile(column_boxes, len(row_boxes))])
    pair_blocks = PairBlocks(level, A._embedded(), pairs, width)
    blocks = pair_blocks.evaluate(A._as_evaluator(), pair_blocks.known(covariance))
    is_own = pairs[:, 0] == pairs[:, 1]
    blocks[is_own] += covariance.noise[pairs[is_own, 0]]
    # An entry's place among the blocks is a part for its row plus a part for its column.
    row_parts = row_places * len(column_boxes) * width**2 + rows % width * width
    column_parts = column_places * width**2 + columns % width
    return blocks.take(row_parts[:, None] + column_parts)


def _spans(size: int) -> list[slice]:
    return [slice(start, min(start + PANEL, size)) for start in range(0, size, PANEL)]


def _triangle(rows: int) -> int:
    return rows * (rows + 1) // 2


def _is_lower(span: slice) -> Array:
    return np.tri(span.stop - span.start, span.stop, span.start, bool)
