"""A large level that is one group: a dense Cholesky factor G of the covariance of all its variables.

Its rows of W⁻¹ are the last rows of G⁻¹. Computing them would double the work, so G is kept and solved with.
Only its lower triangle is held, in panels of rows. Cost: N³/3 for N variables.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from hodlrkit.geometry._separation import concatenated_ranges
from hodlrkit.multiscale._basis import Basis
from hodlrkit.multiscale._covariances import BoxLevel, LevelCovariance, PairBlocks, require_definite
from hodlrkit.multiscale._layouts import Rows, runs_of
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._threads import run_tasks

#: The rows of a panel. With so many, the BLAS is near its peak.
PANEL = 384


class _Panel(NamedTuple):
    """Some rows of G: the part to the left of the diagonal, and the lower triangle on it."""

    span: slice
    left: Array
    corner: Array

    def divide(self, block: Array, transposed: bool = False) -> Array:
        return scipy.linalg.blas.dtrsm(1.0, self.corner, block, lower=True, trans_a=transposed)


@dataclass(frozen=True, eq=False)
class WholeLevel:
    """``order`` lists the level's variables, with the ``given`` coarse ones first. No panel has both."""

    order: Array
    given: int
    panels: list[_Panel]

    @property
    def heights(self) -> Array:
        return np.array([len(self.order) - self.given])

    @property
    def nbytes(self) -> int:
        return self.order.nbytes + sum(panel.left.nbytes + panel.corner.nbytes for panel in self.panels)

    def pivots(self) -> Array:
        return 1 / np.concatenate([panel.corner.diagonal() for panel in self.panels])[self.given :]

    def apply(self, variables: Array, white: Array, transposed: bool, invert: bool) -> None:
        """As ``_factor_loops.apply_rows``."""
        given, order = self.given, self.order
        fine_panels = [panel for panel in self.panels if panel.span.start >= given]
        if transposed:
            vectors = np.zeros((len(order), white.shape[1]))
            if invert:
                for span, left, corner in fine_panels:
                    own = variables[order[span]]
                    vectors[span] += corner.T @ own
                    vectors[given : span.start] += left[:, given:].T @ own
                white[:] = vectors[given:]
            vectors[given:] = -white if invert else white
            variables[order] += _solve_transposed(self.panels, vectors)
        elif invert:
            vectors = _solve(self.panels[: -len(fine_panels)], variables[order])
            vectors[given:] = white
            for span, left, corner in fine_panels:
                variables[order[span]] = left @ vectors[: span.start] + corner @ vectors[span]
        else:
            white[:] = _solve(self.panels, variables[order])[given:]

    def rows(self) -> list[Rows]:
        """The same factor as files hold it, with a group for each panel. This takes as long as G did."""
        runs = []
        for count, (span, _, corner) in enumerate(self.panels, start=1):
            if span.start >= self.given:
                units = np.eye(span.stop, len(corner), -span.start)
                values = _solve_transposed(self.panels[:count], units).T.ravel()
                runs.append(
                    Rows(np.array([len(corner)]), np.array([span.stop]), self.order[: span.stop], values)
                )
        return runs


def factorize_whole_level(
    A: KernelMatrix,
    basis: Basis,
    level: BoxLevel,
    covariance: LevelCovariance,
    advance: Callable[[float], None],
) -> WholeLevel:
    """By bordering, one panel after another. ``advance`` gets the operations of each."""
    boxes, _, width = level.sources.weights.shape
    depth, firsts = boxes.bit_length() - 1, np.arange(boxes) * width
    coarse = (firsts[:, None] + np.arange(basis.coarse_count(depth))).ravel()
    order = np.append(
        coarse, concatenated_ranges(firsts + basis.coarse_count(depth), basis.fine_counts(depth))
    )
    edges = [*range(0, len(coarse), PANEL), *range(len(coarse), len(order), PANEL), len(order)]

    panels: list[_Panel] = []
    largest = 0.0
    for start, stop in itertools.pairwise(edges):
        columns = _covariance_rows(A, level, covariance, order[start:stop], order[:stop]).T.copy()
        largest = max(largest, columns[start:].diagonal().max())
        left = _solve(panels, columns[:start]).T.copy()
        corner, failure = scipy.linalg.lapack.dpotrf(columns[start:] - left @ left.T, lower=True)
        # As in the compiled loops, a variance this small is only rounding.
        require_definite(not failure and corner.diagonal().min() ** 2 > 8 * EPS * largest, level.is_exact)
        panels.append(_Panel(slice(start, stop), left, corner))
        advance((stop**3 - start**3) / 3)
    return WholeLevel(order, len(coarse), panels)


def _solve(panels: list[_Panel], vectors: Array) -> Array:
    """Overwrite the vectors with G⁻¹ times them, as far as these panels go."""
    for panel in panels:
        vectors[panel.span] = panel.divide(vectors[panel.span] - panel.left @ vectors[: panel.span.start])
    return vectors


def _solve_transposed(panels: list[_Panel], vectors: Array) -> Array:
    for panel in reversed(panels):
        vectors[panel.span] = panel.divide(vectors[panel.span], transposed=True)
        vectors[: panel.span.start] -= panel.left.T @ vectors[panel.span]
    return vectors


def _covariance_rows(
    A: KernelMatrix, level: BoxLevel, covariance: LevelCovariance, rows: Array, columns: Array
) -> Array:
    """The covariances between some variables of a level, noise included. ``rows`` is sorted."""
    width = level.sources.weights.shape[2]
    out, partners = np.empty((len(rows), len(columns))), np.arange(columns.max() // width + 1)

    def fill(run: slice) -> None:
        own = np.unique(rows[run] // width)
        pairs = np.column_stack([own.repeat(len(partners)), np.tile(partners, len(own))])
        pair_blocks = PairBlocks(level, A._embedded(), pairs, width)
        blocks = pair_blocks.evaluate(A._as_evaluator(), pair_blocks.known(covariance))
        blocks[pairs[:, 0] == pairs[:, 1]] += covariance.noise[own]
        strip = blocks.reshape(len(own), -1, width, width).swapaxes(1, 2).reshape(len(own) * width, -1)
        out[run] = strip[rows[run] - own[0] * width].take(columns, axis=1)

    run_tasks(fill, runs_of(np.diff(rows // (4 * width), prepend=-1) > 0))
    return out
