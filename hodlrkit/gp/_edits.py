"""Predict with a ``kernel_`` that was changed after the fit, as scikit-learn does.

There the cross matrix and the prior follow ``kernel_``, while the covariance of the observations stays as it
was fitted. The usual edit removes or changes the white noise, which leaves the cross matrix as it was, so
the fast predictors still serve.
"""

from typing import Any

import numpy as np

from hodlrkit.gp._adapter import Adapter, Model, SimpleKriging
from hodlrkit.gp._block_kriging import BlockKriging
from hodlrkit.kernels._hyperparameters import without_white_noise
from hodlrkit.support._checks import Array


def equivalent_model(fitted: Model, current: Model) -> Model | None:
    """A model with the fitted covariance and the current cross matrix, if only white noise was changed."""
    if not np.array_equal(fitted.points, current.points):
        return None
    if _are_equal(fitted.kernel, current.kernel):
        return fitted
    signal = without_white_noise(fitted.kernel)
    if signal is None or not _are_equal(signal, without_white_noise(current.kernel)):
        return None
    white = fitted.kernel.diag(fitted.points) - signal.diag(fitted.points)
    return Model(signal, fitted.points, fitted.noise + np.maximum(white, 0))


def added_noise(equivalent: Model, current: Model, new: Array) -> Array:
    """The white noise that the current kernel has at the new points, beyond that of its equivalent."""
    return np.maximum(current.kernel.diag(new) - equivalent.kernel.diag(new), 0)


def edited_kriging(adapter: Adapter, H: Any, fitted: Model, current: Model) -> SimpleKriging:
    """Simple kriging with the current kernel and points, and the fitted covariance."""
    equivalent = equivalent_model(fitted, current)
    if equivalent is fitted:
        return adapter.kriging(fitted, H)
    if equivalent is None:
        return _OtherKernel(current, adapter.kriging(fitted, H), adapter.kriging(current, H))
    return _OtherNoise(current, equivalent, adapter.kriging(equivalent, H))


class _OtherKernel(BlockKriging):
    """Means need no solve, so they stay fast. Each variance takes one with the fitted covariance."""

    def __init__(self, current: Model, fitted: SimpleKriging, edited: SimpleKriging) -> None:
        super().__init__(current, fitted.solve)
        self._edited = edited

    def means(self, new: Array, weights: Array) -> Array:
        return self._edited.means(new, weights)


class _OtherNoise:
    def __init__(self, current: Model, equivalent: Model, kriging: SimpleKriging) -> None:
        self._current, self._equivalent, self._kriging = current, equivalent, kriging
        self.solve, self.means = kriging.solve, kriging.means

    def means_and_variances(self, new: Array, weights: Array) -> tuple[Array, Array]:
        means, variances = self._kriging.means_and_variances(new, weights)
        return means, variances + added_noise(self._equivalent, self._current, new)

    def means_and_covariance(self, new: Array, weights: Array) -> tuple[Array, Array]:
        means, covariance = self._kriging.means_and_covariance(new, weights)
        covariance[np.diag_indices_from(covariance)] += added_noise(self._equivalent, self._current, new)
        return means, covariance


def _are_equal(left: Any, right: Any) -> bool:
    try:
        return bool(left == right)
    except ValueError:  # Length scales of different sizes cannot be compared.
        return False
