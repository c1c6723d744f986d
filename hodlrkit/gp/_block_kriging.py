"""Simple kriging from the cross matrix itself, taken in blocks of rows that fit in memory.

Cost: n kernel values for each mean, and one solve for each variance.

Rasmussen and Williams, "Gaussian Processes for Machine Learning", Algorithm 2.1.
"""

from collections.abc import Callable, Iterator

import numpy as np

from hodlrkit.gp._adapter import Model
from hodlrkit.kernels._dense import kernel_values
from hodlrkit.support._checks import Array
from hodlrkit.support._memory import require_dense

_ENTRIES_PER_BLOCK = 2**22


class BlockKriging:
    """``solve`` applies A⁻¹. ``whiten`` applies W⁻¹ for W Wᵀ = A, which is quicker and more accurate."""

    def __init__(
        self, model: Model, solve: Callable[[Array], Array], whiten: Callable[[Array], Array] | None = None
    ) -> None:
        self._model, self.solve, self._whiten = model, solve, whiten

    def means(self, new: Array, weights: Array) -> Array:
        return np.concatenate([cross @ weights for _, cross in self._blocks(new)])

    def means_and_variances(self, new: Array, weights: Array) -> tuple[Array, Array]:
        means, explained = np.empty((len(new), weights.shape[1])), np.empty(len(new))
        for rows, cross in self._blocks(new):
            explained[rows] = np.einsum("ij,ij->j", *self._halves(cross))
            means[rows] = cross @ weights
        return means, self._model.kernel.diag(new) - explained

    def means_and_covariance(self, new: Array, weights: Array) -> tuple[Array, Array]:
        size = len(new)
        require_dense((size, size), np.dtype(float), "Use return_std, or fewer points at a time.", copies=4)
        covariance = kernel_values(self._model.kernel, new)
        if size * len(self._model.points) <= max(_ENTRIES_PER_BLOCK, size**2):
            cross = self._cross(new)
            left, right = self._halves(cross)
            covariance -= left.T @ right
            return cross @ weights, covariance
        for rows, cross in self._blocks(new):
            covariance[:, rows] -= self.means(new, self.solve(cross.T))
        return self.means(new, weights), (covariance + covariance.T) / 2

    def _cross(self, new: Array) -> Array:
        return kernel_values(self._model.kernel, new, self._model.points)

    def _blocks(self, new: Array) -> Iterator[tuple[slice, Array]]:
        step = max(16, _ENTRIES_PER_BLOCK // len(self._model.points))
        for start in range(0, len(new), step):
            yield slice(start, start + step), self._cross(new[start : start + step])

    def _halves(self, cross: Array) -> tuple[Array, Array]:
        """Two matrices with ``left.T @ right`` = K A⁻¹ Kᵀ."""
        if self._whiten is None:
            return cross.T, self.solve(cross.T)
        whitened = self._whiten(cross.T)
        return whitened, whitened
