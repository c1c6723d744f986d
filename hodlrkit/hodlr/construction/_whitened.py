"""Truncate a real positive definite matrix R by what each direction costs in KL divergence.

To second order, an error E in one block costs about ½‖M₁^½ E M₂^½‖²_F, where M₁ and M₂ are the diagonal
blocks of R⁻¹ on the block's rows and columns. The inverses of R's own diagonal blocks would not do: given
the points around it, a node's variance can be a thousand times smaller.
"""

import numpy as np

from hodlrkit.hodlr._storage import Level, Storage
from hodlrkit.hodlr.factorization._cholesky import Cholesky
from hodlrkit.hodlr.factorization._selected_inverse import SelectedInverse
from hodlrkit.support._checks import Array


class WhitenedBlocks:
    """The singular value decomposition of each block in those two norms."""

    def __init__(self, factors: Cholesky) -> None:
        from hodlrkit.hodlr.construction._whitened_loops import decompose

        self._storage, self.precision = factors.storage, SelectedInverse(factors)
        ranks, starts = factors.layout.ranks, self.precision.terms.starts
        #: For each direction: its node, its place there, and its squared singular value.
        self.nodes = np.repeat(np.arange(len(ranks)), ranks)
        self.places = np.arange(len(self.nodes)) - starts[self.nodes]
        self.squares = np.empty(len(self.nodes))
        self._mixers = np.empty_like(factors.cores), np.empty_like(factors.cores)
        self.precision.visit(decompose, self._storage.table, self.squares, *self._mixers)

    def split(self, ranks: Array) -> tuple[Storage, Storage]:
        """R with ``ranks[node]`` directions, and the rest, which serves only for traces off the leaves."""
        from hodlrkit.hodlr.construction._whitened_loops import split_blocks

        def unfilled(level: Level) -> Level:
            own = ranks[len(level.ranks) : 2 * len(level.ranks)].copy()
            return Level(own, *np.empty((2, own.sum(), level.first.shape[1])))

        whole = self._storage
        kept = whole.map_levels(unfilled)
        rest = whole.map_levels(lambda level: Level(level.ranks, np.empty_like(level.first), level.second))
        self.precision.visit(split_blocks, whole.table, kept.table, rest.table, *self._mixers)
        return kept, rest
