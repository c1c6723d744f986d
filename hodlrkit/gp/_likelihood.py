"""The log-likelihood and its gradient, with the trend profiled out or, under REML, integrated out.

For a design F with q columns and the residual r = y − F β of generalized least squares,

    −2 log L = log det H + rᵀH⁻¹r + n log 2π,

and REML adds log det FᵀH⁻¹F − q log 2π. Both are functions of log det H and of the Gram matrix of [F y] in
H⁻¹, so any format that gives those sums and their derivatives will do. Cost: that of the sums.

Guinness, "Gaussian process learning via Fisher scoring of Vecchia's approximation", arXiv 1905.08374.
"""

import math
from dataclasses import dataclass

import numpy as np

from hodlrkit.gp._adapter import Sums, inner_products
from hodlrkit.support._checks import Array


@dataclass(frozen=True)
class Likelihood:
    """The sum over independent targets, each with trend coefficients of its own."""

    #: An orthonormal basis of the trend, and then the targets.
    columns: Array
    trend_size: int
    target_count: int
    reml: bool
    #: log det FᵀF, which the basis has lost.
    log_volume: float

    @classmethod
    def of(cls, targets: Array, basis: Array, reml: bool, log_volume: float = 0.0) -> "Likelihood":
        count = targets.shape[1]
        # A large mean would otherwise cancel in the Gram matrix.
        residuals = targets - basis @ inner_products(basis, targets) if basis.size else targets
        if count > len(targets):
            # Only residuals @ residuals.T matters, and n columns can carry that.
            residuals = np.transpose(np.linalg.qr(residuals.T, mode="r"))
        return cls(np.hstack([basis, residuals]), basis.shape[1], count, reml and basis.size > 0, log_volume)

    def on_subset(self, rows: Array) -> "Likelihood":
        """The likelihood of some observations, without the parts of the trend that vanish there."""
        basis, values = np.linalg.svd(self.columns[rows, : self.trend_size], full_matrices=False)[:2]
        return self.of(self.residuals[rows], basis[:, values > 1e-8], self.reml)

    @property
    def residuals(self) -> Array:
        """The targets after ordinary least squares."""
        return self.columns[:, self.trend_size :]

    def value(self, sums: Sums) -> float:
        size, trend = len(self.columns), slice(self.trend_size)
        each = sums.logdet + size * math.log(2 * math.pi)
        if self.reml:
            each += np.linalg.slogdet(sums.gram[trend, trend])[1] + self.log_volume
            each -= self.trend_size * math.log(2 * math.pi)
        return -float(self.target_count * each + (self._weights(sums) * sums.gram).sum()) / 2

    def gradient(self, sums: Sums) -> Array:
        # The coefficients minimize the quadratic form, so their own derivatives drop out.
        weights, trend = self._weights(sums), slice(self.trend_size)
        if self.reml:
            weights[trend, trend] += self.target_count * np.linalg.inv(sums.gram[trend, trend])
        return -(self.target_count * sums.logdet_gradient + (sums.gram_gradient * weights).sum((1, 2))) / 2

    def _weights(self, sums: Sums) -> Array:
        """V Vᵀ, where ``columns @ V`` are the residuals of generalized least squares."""
        q = self.trend_size
        if q == 0:
            return np.eye(len(sums.gram))
        coefficients = np.linalg.solve(sums.gram[:q, :q], sums.gram[:q, q:])
        combination = np.vstack([-coefficients, np.eye(len(sums.gram) - q)])
        return combination @ combination.T
