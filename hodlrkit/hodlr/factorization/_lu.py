"""The factorization of a general or indefinite matrix, by LU at the leaves and Woodbury's formula above.

Divided by its children's diagonal blocks, a node's block is I + [[0, U₁V₂ᴴ], [U₂V₁ᴴ, 0]]. Woodbury's formula
inverts that through the LU of the small core [[I, V₂ᴴU₂], [V₁ᴴU₁, I]]. So rows are pivoted within a leaf or
a core, and never across blocks. Cost, for rank r: O(n r² log² n) to factorize, and O(n r log n) to solve.

Ambikasaran and Darve, "An O(N log N) fast direct solver for partial hierarchically semi-separable matrices",
2013.
"""

import functools

import numpy as np

from hodlrkit.hodlr._storage import RANK, Storage
from hodlrkit.hodlr.factorization._panel import Breakdown, PivotedFactors, lay_out, sweep
from hodlrkit.support._checks import Array
from hodlrkit.support._memory import require_memory


class LU:
    """The factors of one matrix. Making them raises ``Breakdown`` at a diagonal block that is singular."""

    def __init__(self, storage: Storage) -> None:
        from hodlrkit.compiled._low_rank import work_size
        from hodlrkit.hodlr.factorization._lu_loops import factorize

        self.storage = storage
        tree, dtype = storage.tree, storage.dtype
        self._core_sizes = sizes = storage.table[0, :, RANK] + storage.table[-1, :, RANK]
        self._layout = layout = lay_out(storage, sizes)
        height, self._max_rank = int(layout.tops.max()), int(layout.ranks.max())
        needed = storage.leaves.nbytes + (2 * height * tree.slot_count + layout.cores[-1]) * dtype.itemsize
        require_memory(needed, "Factorizing H", "Build H with a larger tol or a smaller rank.")
        self._factors = PivotedFactors(
            leaves=np.empty_like(storage.leaves),
            leaf_pivots=np.empty(tree.slot_count, np.int32),
            columns=np.empty((height, tree.slot_count), dtype),
            rows=np.empty((height, tree.slot_count), dtype),
            cores=np.empty(layout.cores[-1], dtype),
            core_pivots=np.empty(sizes.sum(), np.int32),
            pivot_starts=np.cumsum(sizes) - sizes,
        )
        self._flops_per_vector = tree.slot_count * (2 * tree.width + 4 * height) * (dtype.itemsize // 8) ** 2

        def step(node: int, below: bool, _: slice) -> None:
            work = np.empty(work_size(self._max_rank, 2 * height), dtype)
            arrays = (storage.table, storage.leaves, tree.padded_leaves, layout, self._factors)
            if failed := factorize(*arrays, node, below, work):
                raise Breakdown(tree, failed)

        sweep(step, tree.depth, self._flops_per_vector * (height + tree.width), upward=True)

    @functools.cached_property
    def slogdet(self) -> tuple[complex, float]:
        factors, tree, sizes = self._factors, self.storage.tree, self._core_sizes
        # For each row of each core: its node, and its place within the core.
        nodes = np.repeat(np.arange(len(sizes)), sizes)
        places = np.arange(len(nodes)) - factors.pivot_starts[nodes]
        in_cores = factors.cores[self._layout.cores[nodes] + places * (sizes[nodes] + 1)]
        pivots = np.concatenate([factors.leaves.diagonal(axis1=1, axis2=2).ravel(), in_cores])
        # LAPACK counts rows from 1.
        swaps = np.count_nonzero(factors.leaf_pivots != np.arange(tree.slot_count) % tree.width + 1)
        swaps += np.count_nonzero(factors.core_pivots != places + 1)
        sign = np.prod(pivots / np.abs(pivots)) * (-1) ** int(swaps)
        return (sign / abs(sign)).item(), float(np.log(np.abs(pivots)).sum())

    def solve(self, rows: Array, first_level: int = 0) -> Array:
        """Overwrite the rows with the solution for the diagonal blocks at ``first_level``."""
        from hodlrkit.hodlr.factorization._lu_loops import solve

        def step(node: int, below: bool, vectors: slice) -> None:
            x, arrays = rows[vectors], (self.storage.table, self._layout, self._factors)
            solve(*arrays, x, 2**first_level, node, below, np.empty(2 * len(x) * self._max_rank, x.dtype))

        if len(rows):
            flops = self._flops_per_vector * (len(rows) + 8)
            sweep(step, self.storage.tree.depth, flops, upward=True, vectors=len(rows))
            rows[:, self.storage.tree.pads] = 0
        return rows
