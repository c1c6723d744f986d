"""The factor W of H = W Wᵀ. Its inverse is sparse: it changes basis, then takes each regression's residual.

Solves with W are sparse products, and products with W are triangular solves that go from the root down.
Cost: two operations for each stored number and vector.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hodlrkit.multiscale._basis import Basis
from hodlrkit.multiscale._factor_rows import Rows
from hodlrkit.support._checks import Array
from hodlrkit.support._threads import run_tasks, split_range, worker_count

# A task takes at most this many vectors: more would only crowd the cache.
_VECTORS_PER_TASK = 32


@dataclass(frozen=True, eq=False)
class SparseFactor:
    """``levels`` has the rows of each level in a few runs, root first. White noise is in that order too."""

    basis: Basis
    levels: list[list[Rows]]

    @property
    def nbytes(self) -> int:
        arrays = [array for level in self.levels for rows in level for array in rows]
        return sum(array.nbytes for array in (*arrays, *self.basis.rotations, self.basis.scales))

    def logdet(self) -> float:
        """log det H."""
        pivots = sum(np.log(rows.pivots()).sum() for level in self.levels for rows in level)
        return float(2 * (np.log(self.basis.scales).sum() - pivots))

    def solve(self, columns: Array, transposed: bool) -> Array:
        """W⁻¹ or W⁻ᵀ times an (n, k) block."""
        if transposed:
            return _in_tasks(lambda white: self._down(white, False) / self.basis.scales[:, None], columns)
        return _in_tasks(lambda values: self._up(values / self.basis.scales[:, None], False), columns)

    def multiply(self, columns: Array, transposed: bool) -> Array:
        """W or Wᵀ times an (n, k) block."""
        if transposed:
            return _in_tasks(lambda values: self._up(values * self.basis.scales[:, None], True), columns)
        return _in_tasks(lambda white: self._down(white, True) * self.basis.scales[:, None], columns)

    def _up(self, values: Array, invert: bool) -> Array:
        """From the points to the root, which gives white noise."""
        white, variables = np.empty(values.shape), self.basis.to_leaves(values)
        end = len(white)
        for level in reversed(range(len(self.levels))):
            for rows in reversed(self.levels[level]):
                start = end - rows.heights.sum()
                _apply(rows, variables, white[start:end], transposed=invert, invert=invert)
                end = start
            variables = self.basis.to_parents(variables, level) if level else variables
        return white

    def _down(self, white: Array, invert: bool) -> Array:
        """From the root to the points."""
        white = np.array(white, order="C")
        variables, start = np.empty((0, 0, white.shape[1])), 0
        for level in range(len(self.levels)):
            variables = self.basis.from_parents(variables, level)
            for rows in self.levels[level]:
                end = start + rows.heights.sum()
                _apply(rows, variables, white[start:end], transposed=not invert, invert=invert)
                start = end
        return self.basis.from_leaves(variables)


def _apply(rows: Rows, variables: Array, white: Array, transposed: bool, invert: bool) -> None:
    from hodlrkit.multiscale._factor_loops import apply_rows

    count = white.shape[1]
    apply_rows(
        rows, variables.reshape(-1, count), white, transposed, invert, np.empty(rows.widths.max() * count)
    )


def _in_tasks(operation: Callable[[Array], Array], columns: Array) -> Array:
    out, count = np.empty(columns.shape), columns.shape[1]

    def task(run: tuple[int, int]) -> None:
        out[:, slice(*run)] = operation(columns[:, slice(*run)])

    workers = worker_count() if columns.size > 2**13 else 1
    run_tasks(task, split_range(count, workers * -(-count // (workers * _VECTORS_PER_TASK))) if count else [])
    return out
