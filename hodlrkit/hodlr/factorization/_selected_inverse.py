"""The selected inverse: the parts of H⁻¹ that gradients and variances need, without forming it.

H is real and positive definite. Divided by its children's factors W₁ and W₂, a node's block is Σ σ p qᵀ with
orthonormal p and q, and canonical correlations σ < 1. Let c² = 1 − σ², a = σW₁⁻ᵀp / c and b = W₂⁻ᵀq / c.
Then H⁻¹ is the sum of the leaves' inverses and of one term [[aaᵀ, −abᵀ], [−baᵀ, σ²bbᵀ]] for each σ.
One walk down the tree finds every a and b. Cost, for rank r: O(n r² log² n), as for the factorization.

After Erisman and Tinney, "On computing certain elements of the inverse of a sparse matrix", 1975.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hodlrkit.hodlr._storage import Storage
from hodlrkit.hodlr.factorization._cholesky import Cholesky
from hodlrkit.hodlr.factorization._panel import SMALLER_H, InverseTerms, sweep
from hodlrkit.support._checks import Array
from hodlrkit.support._memory import require_memory


class SelectedInverse:
    """The terms of H⁻¹. ``rows`` holds each a and b in slot order, where the panel has p and q."""

    def __init__(self, factors: Cholesky) -> None:
        from hodlrkit.hodlr.factorization._selected_inverse_loops import find_terms

        self._factors, self._tree = factors, factors.storage.tree
        height, ranks = len(factors.panel), factors.layout.ranks
        needed = 8 * height * self._tree.slot_count + (factors.panel.nbytes if factors.is_shrunk else 0)
        require_memory(needed, "Inverting H", SMALLER_H)
        self.terms = InverseTerms(factors.layout, np.cumsum(ranks) - ranks, np.empty(ranks.sum()))
        self.rows = self._tree.empty_rows(height, factors.storage.dtype)
        coordinates = factors.empty_coordinates(height) if factors.is_shrunk else self.rows
        self._visit(find_terms, coordinates, *factors.arrays)

    def leaves(self) -> Array:
        """The blocks of H⁻¹ at the leaves."""
        from hodlrkit.hodlr.factorization._selected_inverse_loops import invert_leaves

        leaves = self._factors.storage.leaves
        require_memory(leaves.nbytes, "Inverting the leaves of H", "Lower leaf_size.")
        blocks = np.empty_like(leaves)
        self._visit(invert_leaves, self._factors.triangles, blocks)
        return blocks

    def trace_off_leaves(self, other: Storage) -> float:
        """tr(H⁻¹E), where E is what a symmetric matrix on the same tree has outside its leaves."""
        from hodlrkit.hodlr.factorization._selected_inverse_loops import trace_blocks

        traces = np.zeros(self._tree.leaf_count)
        self._visit(trace_blocks, other.table, traces, rank=int(other.node_ranks.max()))
        return float(traces.sum())

    def explained(self) -> Array:
        """Hᵢᵢ − 1/(H⁻¹)ᵢᵢ, the variance that all other entries explain, accurate however large Hᵢᵢ is."""
        from hodlrkit.hodlr.factorization._selected_inverse_loops import excess_precisions

        tree, storage = self._tree, self._factors.storage
        excess = np.empty((tree.leaf_count, tree.width))
        self._visit(excess_precisions, self._factors.triangles, excess)
        variances = storage.diagonal()
        ratios = variances * excess.ravel()[tree.slots]
        return variances * ratios / (1 + ratios)

    def _visit(self, loop: Callable[..., None], *arguments: Any, rank: int = 0) -> None:
        """Run a compiled loop from the root down. ``rank`` is the largest of any other matrix in it."""
        from hodlrkit.compiled._low_rank import work_size

        tree, height = self._tree, len(self.rows)
        rank = max(rank, int(self.terms.layout.ranks.max()))
        for_a_leaf = (height + 2 * tree.width) * (tree.width + 1)
        size = work_size(rank, 4 * height + tree.slot_count // 2) + for_a_leaf

        def step(node: int, below: bool, _: slice) -> None:
            loop(self.terms, self.rows, *arguments, node, below, np.empty(size))

        sweep(step, tree.depth, 4 * tree.slot_count * (height + tree.width) ** 2, upward=False)
