"""Regress each group's fine variables on its pattern (see ``_pattern``), by a Cholesky factorization.

For the covariance C = G Gᵀ of a group's variables, the last rows of G⁻¹ turn them into the white residuals of
that regression. Together those rows are the sparse factor of the precision that has the least KL divergence
for its pattern. The groups are independent. Cost: N³/3 for a group of N variables.

Schäfer, Katzfuss and Owhadi, "Sparse Cholesky factorization by Kullback–Leibler minimization" (2021).
"""

import numpy as np
import scipy.sparse

from hodlrkit.geometry._separation import concatenated_ranges
from hodlrkit.kernels._evaluators import Evaluator
from hodlrkit.multiscale._covariances import BoxLevel, PairBlocks
from hodlrkit.multiscale._factor_rows import Rows, run_sums
from hodlrkit.multiscale._pattern import Segments, TileLayout
from hodlrkit.support._checks import Array
from hodlrkit.support._errors import NotPositiveDefiniteError


def condition(tile: "Tile", evaluator: Evaluator, known: Array, noise: Array) -> tuple[Rows, Array]:
    """Return the groups' rows of W⁻¹, and how much KL each segment removes, given the earlier ones."""
    from hodlrkit.multiscale._conditionals_loops import condition_groups

    segments = tile.layout.segments
    values, gains = np.empty(segments.widths @ segments.heights), np.empty(segments.widths.sum())
    blocks, work = tile.pairs.evaluate(evaluator, known), np.zeros(square_size(segments))
    require_definite(condition_groups(tile.layout, blocks, noise, values, gains, work))
    return Rows(segments.heights, segments.widths, tile.indices(), values), run_sums(gains, segments.lengths)


class Tile:
    """Some groups of one level with their halo, the neighbours outside them. Its boxes are numbered anew."""

    def __init__(self, level: BoxLevel, coordinates: Array, segments: Segments) -> None:
        self.boxes, renumbered = np.unique(segments.boxes, return_inverse=True)
        self.width = level.sources.weights.shape[2]
        # Two boxes need their block if some group has both.
        incidence = scipy.sparse.csr_array((np.ones(len(renumbered), bool), renumbered, segments.starts))
        together = (incidence.T.tocsr() @ incidence).tocsc()
        rows, partners = np.repeat(np.arange(len(self.boxes)), np.diff(together.indptr)), together.indices
        rows, partners = rows[rows <= partners], partners[rows <= partners].astype(np.int64)
        starts = np.searchsorted(rows, np.arange(len(self.boxes) + 1))
        self.layout = TileLayout(segments._replace(boxes=renumbered), starts, partners)
        self.pairs = PairBlocks(level, coordinates, self.boxes[np.column_stack([rows, partners])], self.width)

    def indices(self) -> Array:
        """Each group's variables in turn, as indices into those of the whole level."""
        segments = self.layout.segments
        return concatenated_ranges(
            self.boxes[segments.boxes] * self.width + segments.firsts, segments.lengths
        )


def square_size(segments: Segments) -> int:
    """The room for the covariance of the largest group."""
    return int(segments.widths.max() + 16) ** 2


def require_definite(succeeded: bool) -> None:
    if not succeeded:
        raise NotPositiveDefiniteError(
            "A is singular to rounding, or indefinite: given its neighbours, some variable has no variance "
            "left. Repeated points do that, as does a smooth kernel with too little noise. Raise the noise "
            "variance, or check the kernel."
        )
