"""Regression by a dense Cholesky factorization, for small problems. It compiles nothing.

H is kept as its lower factor L. Cost: n³/3 for a likelihood, n³ with its gradient, and 2n³ more for each
hyperparameter's Fisher information.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from hodlrkit.gp._adapter import Model, Sums, inner_products, whitened_sums
from hodlrkit.gp._block_kriging import BlockKriging
from hodlrkit.kernels._dense import kernel_and_derivatives, kernel_values
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import NotPositiveDefiniteError, warn

# Beyond this much rounding in the log-determinant, a likelihood is not good to 0.01 nat.
_ROUNDING_LIMIT = 3e-4


@dataclass(frozen=True)
class DenseAdapter:
    #: Whether a gradient comes with the Fisher information.
    with_fisher: bool = False

    def sums(self, model: Model, columns: Array, with_gradient: bool) -> Sums:
        if not with_gradient:
            return _sums(_cholesky(kernel_values(model.kernel, model.points), model.noise), columns)
        covariance, derivatives = kernel_and_derivatives(model.kernel, model.points)
        L = _cholesky(covariance, model.noise)
        sums, solved = _sums(L, columns), _solve(L, columns)
        # Only the lower triangle is filled, so it counts twice and the diagonal once.
        inverse = lapack.dpotri(L, lower=True)[0].T
        inverse.flat[:: len(L) + 1] /= 2
        traces = [2 * np.einsum("ij,ij->", inverse, each) for each in derivatives]
        grams = [-inner_products(solved, blas.dgemm(1.0, each.T, solved)) for each in derivatives]
        fisher = _information(L, derivatives, columns[:, :0]) if self.with_fisher else None
        shape = (len(derivatives), *sums.gram.shape)
        return Sums(sums.logdet, sums.gram, np.array(traces), np.reshape(grams, shape), fisher)

    def factorize(self, model: Model, columns: Array) -> tuple[Array, Sums]:
        L = _cholesky(kernel_values(model.kernel, model.points), model.noise)
        _warn_if_near_singular(L)
        return L, _sums(L, columns)

    def kriging(self, model: Model, H: Array) -> BlockKriging:
        return BlockKriging(model, functools.partial(_solve, H), functools.partial(_whiten, H))

    def inverse_parts(self, model: Model, H: Array, columns: Array) -> tuple[Array, Array]:
        return _solve(H, columns), lapack.dpotri(H, lower=True)[0].diagonal()

    def information(self, model: Model, H: Array, ignored: Array) -> Array:
        return _information(H, kernel_and_derivatives(model.kernel, model.points)[1], ignored)


def _cholesky(covariance: Array, noise: Array) -> Array:
    covariance.flat[:: len(covariance) + 1] += noise
    L, failed_row = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
    if failed_row:
        raise NotPositiveDefiniteError(
            f"The covariance is not positive definite, first at index {failed_row - 1}: it is indefinite, or "
            "singular to rounding. Check the kernel, or raise the noise variance."
        )
    if not math.isfinite(L.trace()):
        raise NotPositiveDefiniteError(
            "The covariance has a NaN or an infinity. Check X, and the kernel at zero distance."
        )
    return L


def _whiten(L: Array, columns: Array) -> Array:
    return blas.dtrsm(1.0, L, columns, lower=True)


def _solve(L: Array, columns: Array) -> Array:
    return lapack.dpotrs(L, columns, lower=True)[0]


def _sums(L: Array, columns: Array) -> Sums:
    return whitened_sums(2 * float(np.log(L.diagonal()).sum()), _whiten(L, columns))


def _information(L: Array, derivatives: list[Array], ignored: Array) -> Array:
    """½ tr(Mᵢ Mⱼ) for the whitened derivatives Mᵢ = L⁻¹ Aᵢ L⁻ᵀ, projected off the ignored columns."""
    whitened = [_whiten(L, _whiten(L, each.T).T) for each in derivatives]
    if ignored.size:
        basis = np.linalg.qr(_whiten(L, ignored))[0]
        for each in whitened:
            each -= basis @ (basis.T @ each)
            each -= (each @ basis) @ basis.T
    return np.array([[np.einsum("ij,ij->", left, right) / 2 for left in whitened] for right in whitened])


def _warn_if_near_singular(L: Array) -> None:
    """Rounding moves the log-determinant by about ε‖A⁻¹‖_F at a unit diagonal, which one probe estimates."""
    scales = np.sqrt(np.einsum("ij,ij->i", L, L))[:, None]
    probe = np.random.default_rng(0).standard_normal(scales.shape)
    rounding = EPS * float(np.linalg.norm(scales * _solve(L, scales * probe)))
    if rounding > _ROUNDING_LIMIT:
        warn(
            "The covariance is so near singular that rounding may have moved its log-determinant by "
            f"{30 * rounding:.0e}. Raise the noise variance, alpha."
        )
