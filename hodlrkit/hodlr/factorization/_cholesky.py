"""The symmetric factorization H = W Wᴴ of a positive definite matrix."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from hodlrkit.hodlr._storage import Storage, row_norms
from hodlrkit.hodlr.factorization._panel import Breakdown, lay_out, sweep
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._memory import require_memory

# The typical ratio of a diagonal entry to its pivot beyond which the pivots do not tell the conditioning.
_SMALL_PIVOTS = 300


class Cholesky:
    """Raises Breakdown at a diagonal block that is not positive definite. Methods overwrite their rows."""

    def __init__(self, storage: Storage) -> None:
        from hodlrkit.compiled._low_rank import work_size
        from hodlrkit.hodlr.factorization._cholesky_loops import factorize

        self.storage = storage
        tree, dtype = storage.tree, storage.dtype
        self.layout = layout = lay_out(storage, storage.node_ranks)
        height, self._max_rank = int(layout.tops.max()), int(layout.ranks.max())
        needed = storage.leaves.nbytes + (height * tree.slot_count + layout.cores[-1]) * dtype.itemsize
        require_memory(needed, "Factorizing H", "Build H with a larger tol or max_kl, or a smaller rank.")
        self.roots = np.empty_like(storage.leaves)
        self.panel = tree.empty_rows(height, dtype)
        self.cores = np.empty(layout.cores[-1], dtype)
        self._flops_per_vector = tree.slot_count * (2 * tree.width + 6 * height)

        def step(node: int, below: bool, _: slice) -> None:
            work = np.empty(work_size(self._max_rank, 2 * height), dtype)
            arrays = (storage.table, storage.leaves, tree.padded_leaves, *self.arrays)
            if failed := factorize(*arrays, node, below, work):
                raise Breakdown(tree, failed)

        sweep(step, tree.depth, self._flops_per_vector * (height + tree.width), upward=True)

    @property
    def arrays(self) -> tuple[Any, Array, Array, Array]:
        return self.layout, self.roots, self.panel, self.cores

    @functools.cached_property
    def logdet(self) -> float:
        return 2 * float(sum(np.log(pivots).sum() for pivots in self._pivots))

    @functools.cached_property
    def logdet_rounding(self) -> float:
        """Roughly how far the entries' rounding moves the log-determinant: ε‖H⁻¹‖_F, suitably scaled."""
        norm = self._pivot_ratio * self.storage.tree.size**0.5
        if self._pivot_ratio > _SMALL_PIVOTS:
            scales = np.sqrt(self.storage.leaf_diagonals.real.reshape(1, -1))
            probe = np.random.default_rng(0).standard_normal(scales.shape) * scales
            norm = max(norm, float(row_norms(self.solve(probe.astype(self.storage.dtype)) * scales)[0]))
        return EPS * norm

    def rounding_exceeds(self, limit: float) -> bool:
        """Whether ``logdet_rounding`` does. Its solve is spared where the pivots rule that out."""
        # A smooth kernel's eigenvalues can be about as small as the cube of its pivots.
        is_possible = self._pivot_ratio > (limit / 30 / EPS / self.storage.tree.size**0.5) ** (1 / 3)
        return is_possible and self.logdet_rounding > limit

    @functools.cached_property
    def _pivots(self) -> tuple[Array, Array]:
        """The diagonals of the leaves' factors and of the cores."""
        leaves = self.roots.diagonal(axis1=1, axis2=2).real.copy()
        return leaves, self.cores[self.layout.core_diagonals()].real

    @functools.cached_property
    def _pivot_ratio(self) -> float:
        """The root mean square of the diagonal entries over their squared pivots."""
        leaves, cores = self._pivots
        squares = np.square(self.storage.leaf_diagonals.real / leaves**2).sum() + np.square(cores**-2).sum()
        return float(np.sqrt(squares / self.storage.tree.size))

    def solve(self, rows: Array, first_level: int = 0) -> Array:
        """Solve with the matrix, or with its diagonal blocks at ``first_level``."""
        return self.solve_factor(self.solve_factor(rows, False, first_level), True, first_level)

    def solve_factor(self, rows: Array, adjoint: bool, first_level: int = 0) -> Array:
        from hodlrkit.hodlr.factorization._cholesky_loops import solve

        return self._sweep(solve, rows, (adjoint, 2**first_level), upward=not adjoint)

    def multiply_factor(self, rows: Array, adjoint: bool) -> Array:
        from hodlrkit.hodlr.factorization._cholesky_loops import multiply

        return self._sweep(multiply, rows, (adjoint,), upward=adjoint)

    def _sweep(self, loop: Callable[..., None], rows: Array, options: tuple[Any, ...], upward: bool) -> Array:
        def step(node: int, below: bool, vectors: slice) -> None:
            work = np.empty(2 * len(rows[vectors]) * self._max_rank, rows.dtype)
            loop(*self.arrays, rows[vectors], *options, node, below, work)

        if len(rows):
            flops = self._flops_per_vector * (len(rows) + 8)
            sweep(step, self.storage.tree.depth, flops, upward=upward, vectors=len(rows))
            rows[:, self.storage.tree.pads] = 0
        return rows
