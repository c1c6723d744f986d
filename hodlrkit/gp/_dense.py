"""The dense back end: a Cholesky factorization, for small problems or many dimensions. It compiles nothing.

H is kept as its lower factor L. Cost: n³/3 for a likelihood, n³ with its gradient, and 2n³ more for each
hyperparameter's standard error. Each mean takes n kernel values, and each variance a triangular solve.

Rasmussen and Williams, "Gaussian Processes for Machine Learning", Algorithm 2.1.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from hodlrkit.estimators._estimate import Estimate
from hodlrkit.gp._backend import Backend, Model, NoisyFactor, Prior, Sums, exactly, whitened_sums
from hodlrkit.gp.kriging import Kriging, dense_draws
from hodlrkit.hodlr._matrix import HODLR
from hodlrkit.hodlr.construction._constructors import compress
from hodlrkit.kernels._dense import kernel_and_derivatives, kernel_values
from hodlrkit.support._checks import EPS, Array, Reporter
from hodlrkit.support._errors import NotPositiveDefiniteError, warn
from hodlrkit.support._memory import require_dense
from hodlrkit.support._threads import safe_blas

#: Up to this many new points, draws come from their dense covariance, which takes about a second.
DENSE_SAMPLE_SIZE = 2000
# Beyond this much rounding in the log-determinant, a likelihood is not good to 0.01 nat.
_ROUNDING_LIMIT = 3e-4
# A block of the cross matrix takes 32 MB.
_ENTRIES_PER_BLOCK = 2**22


class DenseBackend(Backend):
    solves_per_refit = 128

    def sums(self, model: Model, columns: Array, with_gradient: bool) -> Sums:
        if not with_gradient:
            L = cholesky_factor(model)
            return whitened_sums(_logdet(L), _whiten(L, columns))
        _require_room(model, copies=6)
        covariance, derivatives = kernel_and_derivatives(model.kernel, model.points)
        L = cholesky(covariance, model.noise)
        sums, solved = whitened_sums(_logdet(L), _whiten(L, columns)), _solve(L, columns)
        # Only the lower triangle is filled, so it counts twice and the diagonal once.
        inverse = _lower_inverse(L).T
        inverse.flat[:: len(L) + 1] /= 2
        traces = np.array([2 * np.einsum("ij,ij->", inverse, each) for each in derivatives])
        images = [blas.dgemm(1.0, each.T, solved) for each in derivatives]
        return sums.with_gradient(traces, solved, images, lambda image: _whiten(L, image))

    def matrix(self, model: Model) -> HODLR:
        return compress(model.matrix(), leaf_size=len(model.points))

    def prior(self, model: Model, least_noise: float, error: float) -> Prior:
        _require_room(model, copies=4)
        K = kernel_values(model.kernel, model.points)
        K.flat[:: len(K) + 1] += model.noise

        def factorize(noise: Array) -> NoisyFactor:
            L = cholesky(K.copy(), noise)
            return NoisyFactor(lambda columns: _solve(L, columns), _logdet(L), lambda: _inverse_diagonal(L))

        return Prior(lambda columns: blas.dgemm(1.0, K.T, columns), factorize)

    def kriging(self, model: Model, report: Reporter, H: Array | None = None) -> "DenseKriging":
        if H is None:
            H = cholesky_factor(model)
            checked_logdet_rounding(lambda columns: _solve(H, columns), np.einsum("ij,ij->i", H, H))
        return DenseKriging(model, H)


class KrigingBySolves:
    """Predictions from the cross matrix itself, taken in blocks of rows that fit in memory.

    ``solve`` applies A⁻¹. ``whiten`` applies W⁻¹ for W Wᵀ = A, which is quicker and more accurate.
    """

    is_exact = True

    def __init__(
        self, model: Model, solve: Callable[[Array], Array], whiten: Callable[[Array], Array] | None = None
    ) -> None:
        self._model, self._solve, self._whiten = model, solve, whiten

    def solve(self, columns: Array) -> Array:
        return self._solve(columns)

    def means(self, new: Array, weights: Array, target: Any) -> Array:
        return np.concatenate([cross @ weights for _, cross in self._blocks(new, target)])

    def means_and_variances(self, new: Array, weights: Array, target: Any) -> tuple[Array, Array]:
        means, explained = np.empty((len(new), weights.shape[1])), np.empty(len(new))
        for rows, cross in self._blocks(new, target):
            explained[rows] = np.einsum("ij,ij->j", *self._halves(cross))
            means[rows] = cross @ weights
        return means, target.diag(new) - explained

    def covariance(self, new: Array, target: Any) -> Array:
        size = len(new)
        require_dense((size, size), np.dtype(float), "Use return_std, or fewer points at a time.", copies=4)
        covariance = kernel_values(target, new)
        if size * len(self._model.points) <= max(_ENTRIES_PER_BLOCK, size**2):
            left, right = self._halves(self._crossing(target)(new))
            return covariance - left.T @ right
        for rows, cross in self._blocks(new, target):
            covariance[:, rows] -= self.means(new, self.solve(cross.T), target)
        return (covariance + covariance.T) / 2

    def sample(self, new: Array, count: int, rng: np.random.Generator, target: Any) -> Array:
        if len(new) <= DENSE_SAMPLE_SIZE:
            return dense_draws(self.covariance(new, target), target.diag(new).max(), count, rng)
        return Kriging(self._model.matrix(), self._preconditioner()).sample(new, count, rng, target)

    def _preconditioner(self) -> HODLR:
        return DenseBackend().matrix(self._model)

    def _crossing(self, target: Any) -> Callable[[Array], Array]:
        """The function from new points to their rows of K."""
        return lambda new: kernel_values(target, new, self._model.points)

    def _blocks(self, new: Array, target: Any) -> Iterator[tuple[slice, Array]]:
        cross, step = self._crossing(target), max(16, _ENTRIES_PER_BLOCK // len(self._model.points))
        for start in range(0, len(new), step):
            yield slice(start, start + step), cross(new[start : start + step])

    def _halves(self, cross: Array) -> tuple[Array, Array]:
        """Two matrices with ``left.T @ right`` = K A⁻¹ Kᵀ."""
        if self._whiten is None:
            return cross.T, self.solve(cross.T)
        whitened = self._whiten(cross.T)
        return whitened, whitened


class DenseKriging(KrigingBySolves):
    def __init__(self, model: Model, L: Array) -> None:
        super().__init__(model, lambda columns: _solve(L, columns), lambda columns: _whiten(L, columns))
        self.H = L

    def logdet(self) -> Estimate:
        return exactly(_logdet(self.H))

    def kl(self) -> float:
        return 0.0

    def information(self, ignored: Array) -> Array:
        """½ tr(Mᵢ Mⱼ) for the whitened derivatives Mᵢ = L⁻¹ Aᵢ L⁻ᵀ, projected off the ignored columns."""
        L, derivatives = self.H, kernel_and_derivatives(self._model.kernel, self._model.points)[1]
        whitened = [_whiten(L, _whiten(L, each.T).T) for each in derivatives]
        if ignored.size:
            basis = np.linalg.qr(_whiten(L, ignored))[0]
            for each in whitened:
                each -= basis @ (basis.T @ each)
                each -= (each @ basis) @ basis.T
        return np.array([[np.einsum("ij,ij->", left, right) / 2 for left in whitened] for right in whitened])

    def leave_one_out_variances(self) -> Array:
        return 1 / _inverse_diagonal(self.H)


def cholesky_factor(model: Model) -> Array:
    _require_room(model, copies=2)
    return cholesky(kernel_values(model.kernel, model.points), model.noise)


def _require_room(model: Model, copies: int) -> None:
    size = len(model.points)
    require_dense((size, size), np.dtype(float), 'Pass method="auto", or fewer points.', copies=copies)


def cholesky(covariance: Array, noise: Any) -> Array:
    """The lower factor of ``covariance`` + diag(``noise``), which overwrites ``covariance``."""
    covariance.flat[:: len(covariance) + 1] += noise
    with safe_blas(len(covariance)):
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


def _inverse_diagonal(L: Array) -> Array:
    inverse = lapack.dtrtri(L, lower=True)[0]
    return np.einsum("ij,ij->j", inverse, inverse)


def _lower_inverse(L: Array) -> Array:
    with safe_blas(len(L)):
        return lapack.dpotri(L, lower=True)[0]


def _logdet(L: Array) -> float:
    return 2 * float(np.log(L.diagonal()).sum())


def checked_logdet_rounding(solve: Callable[[Array], Array], variances: Array) -> float:
    """How far rounding may have moved log det A, with a warning if that matters. ``solve`` applies A⁻¹.

    It typically does so by ε‖A⁻¹‖_F at a unit diagonal, which one probe estimates.
    """
    scales = np.sqrt(variances)[:, None]
    probe = np.random.default_rng(0).standard_normal(scales.shape)
    typical = EPS * float(np.linalg.norm(scales * solve(scales * probe)))
    most = 30 * typical
    if typical > _ROUNDING_LIMIT:
        warn(
            "The covariance is so near singular that rounding may have moved its log-determinant by "
            f"{most:.0e}. Raise the noise variance (noise or alpha)."
        )
    return most
