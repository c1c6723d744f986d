"""Kernels that scikit-learn lacks, in its interface."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import (
    Hyperparameter,
    Kernel,
    NormalizedKernelMixin,
    StationaryKernelMixin,
)

__all__ = ["OscillatoryExponential"]


class OscillatoryExponential(StationaryKernelMixin, NormalizedKernelMixin, Kernel):
    """The kernel exp(−r/ℓ)·cos(2πνr) of the distance r.

    It is positive definite in 1-D. In 2-D it is so only where 2πνℓ ≤ 1.

    Parameters
    ----------
    length_scale : float
        ℓ, the distance over which the correlation decays.
    frequency : float
        ν, in cycles per unit of distance.
    length_scale_bounds, frequency_bounds : pair of floats or "fixed"
        The range that fitting may search.
    """

    def __init__(
        self,
        length_scale: float = 1.0,
        frequency: float = 1.0,
        length_scale_bounds: Any = (1e-5, 1e5),
        frequency_bounds: Any = (1e-5, 1e5),
    ) -> None:
        self.length_scale = length_scale
        self.frequency = frequency
        self.length_scale_bounds = length_scale_bounds
        self.frequency_bounds = frequency_bounds

    @property
    def hyperparameter_frequency(self) -> Hyperparameter:
        return Hyperparameter("frequency", "numeric", self.frequency_bounds)

    @property
    def hyperparameter_length_scale(self) -> Hyperparameter:
        return Hyperparameter("length_scale", "numeric", self.length_scale_bounds)

    def __call__(self, X: Any, Y: Any = None, eval_gradient: bool = False) -> Any:
        """Return k(X, Y) and, on request, its gradient in the logarithms of the free hyperparameters."""
        if eval_gradient and Y is not None:
            raise ValueError("The gradient is defined only when Y is None.")
        distance = cdist(np.atleast_2d(X), np.atleast_2d(X if Y is None else Y))
        scaled, phase = distance / self.length_scale, 2 * np.pi * self.frequency * distance
        envelope = np.exp(-scaled)
        values = envelope * np.cos(phase)
        if not eval_gradient:
            return values
        slopes = {"frequency": -envelope * phase * np.sin(phase), "length_scale": values * scaled}
        free = [slopes[parameter.name] for parameter in self.hyperparameters if not parameter.fixed]
        return values, np.stack(free, axis=-1) if free else np.empty((*values.shape, 0))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(length_scale={self.length_scale:.3g}, frequency={self.frequency:.3g})"
