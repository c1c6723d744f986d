"""Truncate a real positive definite matrix R by what each direction costs in KL divergence.

To second order, an error E in one block costs about ½‖M₁^½ E M₂^½‖²_F, where M₁ and M₂ are the diagonal
blocks of R⁻¹ on the block's rows and columns. The inverses of R's own diagonal blocks would not do: given
the points around it, a node's variance can be a thousand times smaller.
"""

from collections.abc import Iterator

import numpy as np

from hodlrkit.hodlr._storage import Level, Storage
from hodlrkit.hodlr._terms import by_node
from hodlrkit.hodlr.construction._recompression import singular_mixers
from hodlrkit.hodlr.factorization._cholesky import Cholesky
from hodlrkit.hodlr.factorization._selected_inverse import SelectedInverse
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._threads import run_tasks


class WhitenedBlocks:
    """The SVD of M₁^½ B M₂^½ for each block B. Its *mixers* turn B's terms into its singular directions."""

    def __init__(self, factors: Cholesky) -> None:
        self._storage, self.inverse = factors.storage, SelectedInverse(factors)
        ranks, starts = factors.layout.ranks, self.inverse.terms.starts
        #: For each direction: its node, its place there, and its squared singular value.
        self.nodes = np.repeat(np.arange(len(ranks)), ranks)
        self.places = np.arange(len(self.nodes)) - starts[self.nodes]
        levels = self._storage.upper
        found = run_tasks(
            lambda task: self._decompose(*task), list(zip(levels, self._weights(), strict=True))
        )
        squares = [
            values[level.owners, level.places] ** 2
            for level, (values, _, _) in zip(levels, found, strict=True)
        ]
        self.squares = np.concatenate([np.empty(0), *squares])
        self._mixers = [mixers for _, *mixers in found]

    def split(self, ranks: Array) -> tuple[Storage, Storage]:
        """R with ``ranks[node]`` directions, and the rest, which serves only for traces off the leaves."""

        def split_level(index: int) -> tuple[Level, Level]:
            level, own = self._storage.upper[index], ranks[2**index : 2 ** (index + 1)].copy()
            is_kept = (np.arange(own.max()) < own[:, None])[:, :, None]
            to_u, to_v = (mixer[:, : own.max()] * is_kept for mixer in self._mixers[index])
            u, v = level.stack(level.first), level.stack(level.second)
            # The rest is found by subtraction, so the two add up however ill-conditioned the mixers are.
            rest = (np.eye(u.shape[1]) - to_v.swapaxes(1, 2) @ to_u) @ u
            rest = rest[level.owners, level.places]
            return Level.from_stacks(own, to_u @ u, to_v @ v), Level(level.ranks, rest, level.second)

        tree, leaves = self._storage.tree, self._storage.leaves
        pairs = run_tasks(split_level, range(tree.depth))
        kept, rest = (Storage.from_sides(tree, leaves, [[pair[part] for pair in pairs]]) for part in (0, 1))
        return kept, rest

    def _weights(self) -> Iterator[tuple[Array, Array]]:
        """For each level, the weights w with M = Σ wᵢ rᵢrᵢᵀ on each block's range: first for M₁, then for M₂.

        The rᵢ are the rows of the selected inverse. On a child, R⁻¹ is the inverse of its own diagonal
        block plus a term for each row of its ancestors, with weight 1 on a first child and σ² on a second.
        On the block's range, that own inverse is Σ ûûᵀ over the parent's canonical directions û. The parent's
        rows are σû / √(1 − σ²) on the first child and û / √(1 − σ²) on the second, so the weights 1/σ² and 1
        give both parts at once.
        """
        terms = self.inverse.terms
        inherited: Array = np.zeros((1, len(self.inverse._rows)))
        for level in self._storage.upper:
            nodes = len(level.ranks) + level.owners
            own = level.owners, terms.layout.tops[nodes] + level.places
            squares = terms.squares[terms.starts[nodes] + level.places]
            first, second = inherited.copy(), inherited.copy()
            first[own], second[own] = 1 / np.maximum(squares, EPS**2), 1.0
            yield first, second
            inherited = np.repeat(inherited[:, None], 2, axis=1)
            inherited[own[0], 0, own[1]], inherited[own[0], 1, own[1]] = 1.0, squares
            inherited = inherited.reshape(2 * len(level.ranks), inherited.shape[2])

    def _decompose(self, level: Level, weights: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        """Give each stored row coordinates in which the inverse's norm is the plain one, and take the SVD."""
        blocks = len(level.ranks)
        height = int(self.inverse.terms.layout.tops[2 * blocks : 4 * blocks].max())
        children, whitened = by_node(self.inverse._rows[:height], blocks.bit_length()), []
        for child, factor in enumerate((level.first, level.second)):
            roots = np.sqrt(weights[child][:, None, :height])
            # Rows that a node does not use were never written, and may hold anything.
            with np.errstate(all="ignore"):
                products = level.stack(factor) @ children[child::2].swapaxes(1, 2)
            whitened.append(np.where(roots > 0, products, 0.0) * roots)
        return singular_mixers(*whitened)
