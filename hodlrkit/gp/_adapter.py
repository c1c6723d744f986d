"""What regression needs of a matrix format. Each format has one adapter, which alone knows its internals.

A is the covariance of the observations, H its approximation in the format, and K the kernel between new
points and observed ones.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import Array


@dataclass(frozen=True)
class Model:
    """A = kernel(points) + diag(noise). Unlike a ``KernelMatrix``, it costs nothing to make."""

    kernel: Any
    points: Array
    noise: Array

    def matrix(self) -> KernelMatrix:
        return KernelMatrix(self.kernel, self.points, self.noise)


@dataclass(frozen=True)
class Sums:
    """All that the likelihood needs to know of H, for some columns Z. Derivatives are in ``kernel.theta``."""

    logdet: float
    gram: Array  # ZᵀH⁻¹Z, of shape (c, c)
    logdet_gradient: Any = None  # (p,)
    gram_gradient: Any = None  # (p, c, c)
    fisher: Any = None  # ½ tr(H⁻¹ Hᵢ H⁻¹ Hⱼ), of shape (p, p), where it comes with the gradient


class SimpleKriging(Protocol):
    """Prediction under the exact model with a known mean of zero."""

    def solve(self, columns: Array) -> Array:
        """A⁻¹ columns."""

    def means(self, new: Array, weights: Array) -> Array:
        """K weights."""

    def means_and_variances(self, new: Array, weights: Array) -> tuple[Array, Array]:
        """K weights, and the diagonal of kernel(new) − K A⁻¹ Kᵀ."""

    def means_and_covariance(self, new: Array, weights: Array) -> tuple[Array, Array]:
        """K weights, and kernel(new) − K A⁻¹ Kᵀ."""


class Adapter(Protocol):
    """The methods that build H raise NotPositiveDefiniteError if it is not positive definite."""

    def sums(self, model: Model, columns: Array, with_gradient: bool) -> Sums:
        """The sums at one trial value of the hyperparameters."""

    def factorize(self, model: Model, columns: Array) -> tuple[Any, Sums]:
        """H as the fitted estimator keeps it, and its sums without derivatives."""

    def kriging(self, model: Model, H: Any) -> SimpleKriging:
        """The predictor that goes with the fitted H."""

    def inverse_parts(self, model: Model, H: Any, columns: Array) -> tuple[Array, Array]:
        """The inverse covariance times the columns, and its diagonal."""

    def information(self, model: Model, H: Any, ignored: Array) -> Array:
        """The Fisher information in one target, without its part in the span of the columns ``ignored``."""


def whitened_sums(logdet: float, whitened: Array) -> Sums:
    """The sums without derivatives, from W⁻¹Z for a factor with W Wᵀ = H."""
    return Sums(logdet, inner_products(whitened, whitened))


def inner_products(left: Array, right: Array) -> Array:
    """``left.T @ right``."""
    if left.shape[1] > 8:
        return left.T @ right
    # NumPy's BLAS threads would go on spinning, and slow both our own threads and those of SciPy's BLAS.
    return np.einsum("ia,ib->ab", left, right)
