"""Universal kriging: simple kriging of the residuals, plus the trend and the uncertainty of its coefficients.

With a basis B of the trend, the coefficients have covariance C = (BᵀA⁻¹B)⁻¹. At new points, where the basis
is B* and the cross matrix K, they add R C Rᵀ to the covariance, with R = B* − K A⁻¹B. Cost: one more solve,
and one more column in the cross product, for each coefficient.

Rasmussen and Williams, "Gaussian Processes for Machine Learning", Section 2.7.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from hodlrkit.gp._adapter import SimpleKriging
from hodlrkit.support._checks import Array


@dataclass(frozen=True)
class LeastSquares:
    """Generalized least squares, with one column of coefficients and of weights for each target."""

    coefficients: Array
    #: A⁻¹ times the residuals.
    weights: Array
    #: S with S Sᵀ = C.
    root: Array
    #: A⁻¹B S.
    trend_weights: Array


def generalized_least_squares(solve: Callable[[Array], Array], basis: Array, targets: Array) -> LeastSquares:
    """``basis`` is orthonormal, and ``solve`` is called once."""
    size = basis.shape[1]
    if size == 0:
        return LeastSquares(np.empty((0, targets.shape[1])), solve(targets), np.empty((0, 0)), basis)
    # Ordinary least squares goes first, so that an iterative solve's tolerance is not spent on a large mean.
    ordinary = basis.T @ targets
    residuals = targets - basis @ ordinary
    solved = solve(np.hstack([basis, residuals]))
    gram = basis.T @ solved[:, :size]
    root = np.linalg.inv(scipy.linalg.cholesky((gram + gram.T) / 2))
    trend_weights = solved[:, :size] @ root
    change = (basis @ root).T @ solved[:, size:]
    return LeastSquares(
        ordinary + root @ change, solved[:, size:] - trend_weights @ change, root, trend_weights
    )


@dataclass(frozen=True)
class Posterior:
    """The residuals' means at new points, and the spread of trend and residual together."""

    kriging: SimpleKriging
    new: Array
    #: A⁻¹ times the residuals.
    weights: Array
    #: B* S and A⁻¹B S.
    trend_spread: Array
    trend_weights: Array

    def means(self) -> Array:
        return self.kriging.means(self.new, self.weights)

    def means_and_variances(self) -> tuple[Array, Array]:
        products, variances = self.kriging.means_and_variances(self.new, self._all_weights())
        means, factor = self._split(products)
        return means, variances + np.square(factor).sum(axis=1)

    def means_and_covariance(self) -> tuple[Array, Array]:
        products, covariance = self.kriging.means_and_covariance(self.new, self._all_weights())
        means, factor = self._split(products)
        if factor.size:
            covariance += factor @ factor.T
        return means, covariance

    def trend_errors(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of what the coefficients add to the error of simple kriging. The two are independent."""
        if not self.trend_spread.size:
            return np.zeros((len(self.new), count))
        factor = self.trend_spread - self.kriging.means(self.new, self.trend_weights)
        return factor @ rng.standard_normal((factor.shape[1], count))

    def _all_weights(self) -> Array:
        return np.hstack([self.weights, self.trend_weights]) if self.trend_spread.size else self.weights

    def _split(self, products: Array) -> tuple[Array, Array]:
        """The means, and R S."""
        count = self.weights.shape[1]
        return products[:, :count], self.trend_spread - products[:, count:]


def leave_one_out(
    inverse_parts: Callable[[Array], tuple[Array, Array]], basis: Array, targets: Array
) -> tuple[Array, Array]:
    """Each observation's means and variance given the others, with the trend estimated afresh without it.

    Both follow from the diagonal of A⁻¹ − A⁻¹B C BᵀA⁻¹ (Dubrule, Mathematical Geology 15, 1983).
    """
    diagonal = np.empty(len(targets))

    def solve(columns: Array) -> Array:
        solved, diagonal[:] = inverse_parts(columns)
        return solved

    fit = generalized_least_squares(solve, basis, targets)
    precisions = diagonal - np.square(fit.trend_weights).sum(axis=1)
    if (alone := np.flatnonzero(np.square(basis).sum(axis=1) > 1 - 1e-9)).size:
        raise ValueError(
            f"Without observation {alone[0]} the trend's design matrix is rank deficient, so it cannot be "
            "left out. Use a simpler trend."
        )
    return targets - fit.weights / precisions[:, None], 1 / precisions
