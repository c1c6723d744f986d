"""The canonical directions of a positive definite matrix, and what they tell about its inverse.

Whitened by its children's factors W₁ and W₂, a node's block is Σₖ σₖ pₖ qₖᵀ with orthonormal pₖ and qₖ. The
σₖ < 1 are the canonical correlations between the two children. Real matrices only.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hodlrkit._checks import Array
from hodlrkit._memory import require_memory
from hodlrkit.matrix._cholesky import Cholesky
from hodlrkit.matrix._panel import sweep
from hodlrkit.matrix._storage import Level, Storage, clear_level_pads


class _Rows:
    """One row for each direction of each node, laid out as the factorization's panel is."""

    def __init__(self, factors: Cholesky, inverse: bool) -> None:
        from hodlrkit.matrix._canonical_loops import find_directions

        self._factors, self._tree, ranks = factors, factors.storage.tree, factors.layout.ranks
        remedy = "Build H with a larger tol or max_kl, or a smaller rank."
        require_memory(factors.panel.nbytes, "Whitening the blocks of H", remedy)
        #: The σ² of all nodes, each node's falling from its start.
        self.squares, self.starts = np.empty(ranks.sum()), np.cumsum(ranks) - ranks
        self._rows = self._tree.empty_rows(len(factors.panel), factors.storage.dtype)
        self._visit(find_directions, factors.roots, factors.panel, factors.cores, inverse)

    def _visit(self, loop: Callable[..., None], *arguments: Any, rank: int = 0) -> None:
        """Run a compiled loop from the root down. ``rank`` is the largest of any other matrix in it."""
        from hodlrkit.compiled._low_rank import work_size

        tree, layout, height = self._tree, self._factors.layout, len(self._rows)
        rank = max(rank, int(layout.ranks.max()))
        size = work_size(rank, 3 * height + tree.slot_count // 2) + (height + tree.width + 1) * (
            tree.width + 1
        )

        def step(node: int, below: bool, _: slice) -> None:
            loop(layout, self.starts, self.squares, self._rows, *arguments, node, below, np.empty(size))

        sweep(step, tree.depth, 4 * tree.slot_count * (height + tree.width) ** 2, upward=False)


class Directions(_Rows):
    """Each block as Σₖ (σₖW₁pₖ)(W₂qₖ)ᵀ. With one block alone, term k is worth −½ log(1 − σₖ²) nats."""

    def __init__(self, factors: Cholesky) -> None:
        super().__init__(factors, inverse=False)

    def leading(self, ranks: Array) -> Storage:
        """The matrix with the first ``ranks[node]`` terms of each block."""
        storage = self._packed(np.zeros_like(ranks), ranks, self._factors.storage.leaves, True)
        return storage.map_levels(lambda level: clear_level_pads(self._tree, level))

    def trailing(self, ranks: Array) -> Storage:
        """What ``leading`` leaves out. It has no leaves and is not in SVD form: it serves for traces."""
        return self._packed(ranks, self._factors.layout.ranks - ranks, self._factors.roots[:0], False)

    def _packed(self, skipped: Array, ranks: Array, leaves: Array, in_svd_form: bool) -> Storage:
        from hodlrkit.matrix._canonical_loops import pack

        levels = []
        for level in range(self._tree.depth):
            own = ranks[2**level : 2 ** (level + 1)].copy()
            shape = (own.sum(), self._tree.node_length(level + 1))
            levels.append(Level(own, np.empty(shape), np.empty(shape)))
        storage = Storage.from_sides(self._tree, leaves, [levels])
        self._visit(pack, skipped, storage.table, in_svd_form)
        return storage


class InverseTerms(_Rows):
    """H⁻¹ as the leaves' inverses plus, for each direction, [[aaᵀ, −abᵀ], [−baᵀ, σ²bbᵀ]].

    Here a = σW₁⁻ᵀp / c and b = W₂⁻ᵀq / c, with c² = 1 − σ².
    """

    def __init__(self, factors: Cholesky) -> None:
        super().__init__(factors, inverse=True)

    def leaves(self) -> Array:
        """The blocks of H⁻¹ at the leaves."""
        from hodlrkit.matrix._canonical_loops import invert_leaves

        roots = self._factors.roots
        require_memory(roots.nbytes, "Inverting the leaves of H", "Lower leaf_size.")
        blocks = np.empty_like(roots)
        self._visit(invert_leaves, roots, blocks)
        return blocks

    def trace_off_leaves(self, other: Storage) -> float:
        """tr(H⁻¹E), where E is what a symmetric matrix on the same tree has outside its leaves."""
        from hodlrkit.matrix._canonical_loops import trace_blocks

        traces = np.zeros(self._tree.leaf_count)
        self._visit(trace_blocks, other.table, traces, rank=int(other.node_ranks.max()))
        return float(traces.sum())

    def explained(self) -> Array:
        """Hᵢᵢ − 1/(H⁻¹)ᵢᵢ, the variance that all other entries explain, to full accuracy however large Hᵢᵢ."""
        from hodlrkit.matrix._canonical_loops import excess_precisions

        tree, storage = self._tree, self._factors.storage
        excess = np.empty((tree.leaf_count, tree.width))
        self._visit(excess_precisions, self._factors.roots, excess)
        variances = storage.leaves.diagonal(axis1=1, axis2=2).ravel()[tree.slots]
        ratios = variances * excess.ravel()[tree.slots]
        return variances * ratios / (1 + ratios)
