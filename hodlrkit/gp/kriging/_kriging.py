"""Predictions of the exact model, for which an approximate covariance H serves only as a preconditioner.

A small KL divergence does not protect k(x, X) H⁻¹ y, because the exact cross-covariance magnifies H's errors.
So weights come from conjugate gradients on A itself, variances from local conditioning, and draws from
Matheron's rule: a draw of the prior, less its own kriging prediction, is a draw of the kriging error.

The tolerances rest on one bound. If s² is the noise variance, the kriging weights w of a point with deviation
σ have ‖w‖ ≤ σ / s. A residual r therefore moves its mean by at most σ ‖r‖ / s. The code takes for s² the
harmonic mean of H's eigenvalues, so the bound is only a guide.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from hodlrkit.gp.kriging._prior_draws import loose_factor, prior_draws
from hodlrkit.gp.kriging._variances import ROUNDING, LocalKriging
from hodlrkit.linalg._conjugate_gradients import conjugate_gradients
from hodlrkit.linalg._factored import FactoredCovariance
from hodlrkit.products._cheapest import Product, cheapest_cross_product, cheapest_product
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.products._tiles import ClusterTiles, tiled_product
from hodlrkit.support._checks import EPS, Array, as_points, as_vectors
from hodlrkit.support._cluster import require_client
from hodlrkit.support._errors import NotPositiveDefiniteError, warn
from hodlrkit.support._memory import require_dense
from hodlrkit.support._threads import split_range

# Residuals, as a root mean square in units of s. Even at 10⁸ points the means are then within 1% of σ.
_RESIDUAL = 1e-6
# Rounding and the product's error may leave a residual this many times its tolerance without a warning.
_MARGIN = 1e4
# The error of a product with A, in units of s².
_PRODUCT_ERROR = 1e-3
_EXPECTED_STEPS = 8
_CHECKED_ROWS = 32
_WATCHED_DRAWS = 4
# Up to this many points, dense linear algebra is the quickest.
_DENSE = 3000
# Up to this many variances that do not settle take a solve each.
_MOST_SOLVED = 256
_NUMBERS_PER_BLOCK = 2**23


class Kriging:
    """Conditions a zero-mean Gaussian process on observations with covariance A.

    As in scikit-learn, predictions include the white noise that is part of the kernel, and not ``A.noise``.
    New points are the user's own, of shape (m, d).

    Parameters
    ----------
    A : KernelMatrix
        The covariance of the observations.
    H : FactoredCovariance
        An approximation of A. Its quality sets the speed, and not the accuracy.
    client : distributed.Client, optional
        Run the variances, and products that go tile by tile, on this Dask cluster. A pickle drops it.
    """

    def __init__(
        self, A: KernelMatrix, H: FactoredCovariance, client: Any = None, accuracy: float = 0.01
    ) -> None:
        if client is not None:
            require_client(client)
        self._A, self._H, self._client, self._size = A, H, client, A.shape[0]
        self._accuracy = accuracy
        self._products: dict[float, tuple[int, Callable[[Array], Array]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Kriging, (self._A, self._H, None, self._accuracy)

    def solve(self, columns: Any) -> Array:
        """Return A⁻¹ columns, for shape (n,) or (n, k)."""
        given = as_vectors(columns, self._size, "columns")
        block = given.reshape(self._size, -1)
        # Columns are solved at unit size, so that no square overflows.
        units = np.where(block.any(axis=0), np.abs(block).max(axis=0), 1.0)
        block = block / units
        # A draw of the model has bᵀA⁻¹b = n. A column in excess of that needs more digits.
        sizes = np.sqrt(np.abs(np.einsum("ij,ij->j", block, self._H.solve(block))))
        excess = np.clip(sizes * units / np.sqrt(self._size), 1, 1e4)
        tolerances = self._accuracy * min(1e-4, 0.25 / np.sqrt(self._size)) * sizes / excess
        multiply = self._kept_product(block.shape[1], _EXPECTED_STEPS, excess.max())
        return (self._solve(multiply, block, tolerances) * units).reshape(given.shape)

    def product(self, columns: int, products: int) -> Callable[[Array], Array]:
        """Return a function that multiplies by A, for about so many products with so many columns."""
        return self._kept_product(columns, products + _EXPECTED_STEPS, 1.0)

    def _kept_product(self, columns: int, products: int, excess: float) -> Callable[[Array], Array]:
        excess = 10 ** np.floor(np.log10(3 * excess))
        if not any(kept >= excess for kept in self._products):
            self._products = {
                excess: (products, self._product(self._A, columns, products, self._noise_level / excess))
            }
        return next(iter(self._products.values()))[1]

    def _target(self, target: Any) -> KernelMatrix:
        return self._A if target is None else KernelMatrix(target, self._A.points)

    def means(self, new: Any, weights: Any, target: Any = None) -> Array:
        """Return K(new, X) @ weights, for weights of shape (n,) or (n, k) from ``solve``."""
        given = as_vectors(weights, self._size, "weights")
        block = given.reshape(self._size, -1)
        return self._cross_product(self._target(target), self._as_new(new), block.shape[1])(block).reshape(
            -1, *given.shape[1:]
        )

    def variances(self, new: Any, target: Any = None) -> Array:
        """Return the kriging variances, whose square roots are within 1% of exact."""
        points, T = self._as_new(new), self._target(target)
        prior = _prior_variances(T, points)
        if self._is_field(T):
            variances, unsettled = self._local.variances(points, prior, self._client, None)
        else:
            return self._solved_covariance(T, points, np.sqrt(1e-4 * prior)).diagonal().copy()

        def cross(these: Array) -> Array:
            return T._cross(points[these]).T

        if self._can_solve_for(unsettled, f"Ask for at most {_MOST_SOLVED} points at a time, or use"):
            errors = 1e-3 * np.sqrt(np.maximum(variances, ROUNDING * prior))
            variances[unsettled] = prior[unsettled] - self._quadratic_forms(cross, unsettled, errors)
        if (variances < -1e-8 * prior).any():
            raise NotPositiveDefiniteError(
                f"A kriging variance is {variances.min():.3g}, so the kernel is not positive definite on "
                "these points, or the covariance is singular to rounding. Check the kernel, and raise the "
                "noise (alpha)."
            )
        return np.maximum(variances, 0)

    def leave_one_out_variances(self) -> Array:
        """Return 1 / diag(A⁻¹): the variance of each observation, noise included, given all the others."""
        variances, unsettled = self._local.leave_one_out_variances(self._client)

        def unit_vectors(these: Array) -> Array:
            return np.equal.outer(np.arange(self._size), these).astype(float)

        if self._can_solve_for(unsettled, "Use"):
            errors = 1e-4 / np.sqrt(self._A.diagonal())
            variances[unsettled] = 1 / self._quadratic_forms(unit_vectors, unsettled, errors)
        return variances

    def covariance(self, new: Any, target: Any = None) -> Array:
        """Return the (m, m) covariance of the kriging errors. With a large A, each row takes a solve."""
        points, T = self._as_new(new), self._target(target)
        deviations = np.sqrt(ROUNDING * _prior_variances(T, points))
        if self._size > _DENSE:
            deviations = np.maximum(np.sqrt(self.variances(points, target)), deviations)
        return self._solved_covariance(T, points, deviations)

    def _solved_covariance(self, T: KernelMatrix, points: Array, deviations: Array) -> Array:
        A, count, evaluator, coordinates = self._A, len(points), T._evaluator, T._evaluator.embed(points)
        require_dense((count, count), np.dtype(float), "Use return_std, or fewer points at a time.", copies=3)
        covariance = evaluator.cross(coordinates, coordinates)
        covariance[np.diag_indices(count)] += evaluator.white_noise(coordinates)
        if self._size <= _DENSE:
            factor, failed = scipy.linalg.lapack.dpotrf(A.toarray().T, lower=True, overwrite_a=True)
            if not failed:
                whitened = scipy.linalg.solve_triangular(factor, T._cross(points).T, lower=True)
                return np.asarray(covariance - whitened.T @ whitened)

        runs = self._column_runs(count)
        multiply = self._product(A, count // len(runs), _EXPECTED_STEPS * len(runs))
        for run in runs:
            rest = slice(run.start, None)
            weights = self._solve(multiply, T._cross(points[run]).T, 1e-5 * deviations[run])
            covariance[rest, run] -= tiled_product(evaluator, coordinates[rest], T._coordinates, weights)
        return np.tril(covariance) + np.tril(covariance, -1).T

    def _is_field(self, T: KernelMatrix) -> bool:
        some = self._A.points[:: -(-self._size // 8)]
        return T is self._A or np.allclose(T._cross(some), self._A._cross(some), rtol=1e-13, atol=0)

    def sample(self, new: Any, count: int, rng: Any, target: Any = None) -> Array:
        """Return (m, count) draws of the kriging error, which has mean zero.

        ``rng`` is a NumPy ``Generator`` or ``RandomState``.
        """
        points, T = self._as_new(new), self._target(target)
        evaluator = T._evaluator
        copies = np.arange(len(points))
        if not evaluator.white_noise(evaluator.embed(points)).any():
            points, copies = np.unique(points, axis=0, return_inverse=True)
        is_small = len(points) <= _DENSE and (self._size <= _DENSE or len(points) <= max(4 * count, 32))
        if is_small or not self._is_field(T):
            values, vectors = np.linalg.eigh(self.covariance(points, target))
            # The symmetric root does not depend on the signs of the eigenvectors.
            normals = vectors.T @ rng.standard_normal((len(points), count))
            return np.asarray((vectors * np.sqrt(np.maximum(values, 0))) @ normals)[copies.ravel()]

        # These variances only set the scale of the tolerances, so the first round's will do.
        prior = _prior_variances(T, points)
        variances = self._local.variances(points, prior, self._client, rounds=1)[0]
        draws, is_uncertain = np.zeros((len(points), count)), variances > ROUNDING * prior
        if is_uncertain.any() and count:
            draws[is_uncertain] = self._matheron(T, points[is_uncertain], variances[is_uncertain], count, rng)
        return draws[copies.ravel()]

    def _matheron(self, T: KernelMatrix, points: Array, variances: Array, count: int, rng: Any) -> Array:
        A, size = self._A, self._size
        coordinates = A._evaluator.embed(points)
        white = T._evaluator.white_noise(T._evaluator.embed(points))
        # More noise here makes the factor cheaper, and the root take more steps. The draws do not hold it.
        padding = np.maximum(np.clip(np.median(A._nugget), variances / 16, 16 * variances), white)
        padding = np.maximum(padding, 1e-9 * A._evaluator.diagonal(coordinates))
        padded = A._joint(points, padding)
        W = loose_factor(padded)

        runs = self._column_runs(count, 16 * padded.shape[0])
        width, products = count // len(runs), _EXPECTED_STEPS * len(runs)
        multiply_joint = self._product(A._joint(points, white), width, 3 * products, padding.min())

        def from_observed(block: Array) -> Array:
            return multiply_joint(np.pad(block, ((0, len(points)), (0, 0))))

        # A product of A's own repays its set-up only if it is much the smaller.
        is_shared = len(points) <= size
        multiply = (
            (lambda block: from_observed(block)[:size]) if is_shared else self._product(A, width, products)
        )

        def kriging_errors(prior: Array, residual: float) -> Array:
            weights = self._solve(multiply, prior[:size], np.full(prior.shape[1], residual * np.sqrt(size)))
            return prior[size:] - from_observed(weights)[size:]

        def effect(change: Array) -> float:
            errors = kriging_errors(change[:, :_WATCHED_DRAWS], 1000 * _RESIDUAL)
            return float(np.sqrt(np.mean(errors**2 / np.maximum(variances, padding / 16)[:, None])))

        draws = np.empty((len(points), count))
        for run in runs:
            normals = rng.standard_normal((run.stop - run.start, padded.shape[0])).T
            draws[:, run] = kriging_errors(prior_draws(multiply_joint, W, normals, effect), 10 * _RESIDUAL)
        return draws

    def _solve(self, multiply: Callable[[Array], Array], block: Array, tolerances: Array) -> Array:
        """Conjugate gradients, checked on exact rows of A."""
        A, scales = self._A, np.sqrt(np.maximum(self._A._nugget, self._noise_level))
        solution = conjugate_gradients(multiply, self._H.solve, block, scales, tolerances)
        rows = np.unique(np.linspace(0, self._size - 1, _CHECKED_ROWS).astype(int))
        product = tiled_product(A._evaluator, A._coordinates[rows], A._coordinates, solution)
        residuals = (block[rows] - product - A._nugget[rows, None] * solution[rows]) / scales[rows, None]
        if (
            np.sqrt(self._size * np.mean(residuals**2, axis=0))
            > _MARGIN * np.minimum(tolerances, 1e-6 * np.sqrt(self._size))
        ).any():
            warn(
                "Conjugate gradients did not reach the exact model's weights, so predictions may be off by "
                "more than 1% of a deviation. The covariance is close to singular, or its approximation is "
                "poor. Raise the noise (alpha), or lower max_kl."
            )
        return solution

    def _can_solve_for(self, unsettled: Array, remedy: str) -> bool:
        if len(unsettled) > _MOST_SOLVED:
            warn(
                f"The variances at {len(unsettled):,} points did not settle, and may be off by more than "
                "2%: distant observations matter too much, as with a periodic kernel or in many dimensions. "
                f"{remedy} method='hodlr'."
            )
        return 0 < len(unsettled) <= _MOST_SOLVED

    def _quadratic_forms(self, columns_at: Callable[[Array], Array], indices: Array, errors: Array) -> Array:
        """bᵀA⁻¹b for each b of ``columns_at(indices)``, to within the square of ``errors[indices]``."""
        runs, forms = self._column_runs(len(indices)), np.empty(len(indices))
        multiply = self._product(self._A, len(indices) // len(runs), _EXPECTED_STEPS * len(runs))
        for run in runs:
            block = columns_at(indices[run])
            solution = self._solve(multiply, block, errors[indices[run]])
            forms[run] = np.einsum("ij,ij->j", solution, 2 * block - multiply(solution))
        return forms

    def _product(
        self, A: KernelMatrix, columns: int, products: int, least_noise: float = np.inf
    ) -> Callable[[Array], Array]:
        error = _PRODUCT_ERROR * min(self._noise_level, least_noise)
        product = cheapest_product(A, max(error, self._rounding), columns, products)
        if self._client is None or product.name != "tiles":
            return product.matmat
        tiles = ClusterTiles(self._client, A._evaluator, A._coordinates)
        return lambda block: tiles(block, False) + A._nugget[:, None] * block

    def _cross_product(self, A: KernelMatrix, points: Array, columns: int) -> Callable[[Array], Array]:
        coordinates = A._evaluator.embed(points)
        if len(points) * self._size > 300 * (len(points) + self._size):
            on_grid = A._joint(points, 0.0)._fft_product
            if on_grid is not None:
                return lambda block: on_grid(np.pad(block, ((0, len(points)), (0, 0))))[self._size :]
        # No solve follows that would damp this product's error, so it gets a tighter bound.
        error = max(0.1 * _PRODUCT_ERROR * float(np.quantile(self._A._nugget, 0.1)), self._rounding)
        product: Product = cheapest_cross_product(A, points, error, columns)
        if self._client is None or product.name != "tiles":
            return product.matmat
        return ClusterTiles(self._client, A._evaluator, A._coordinates, targets=coordinates)

    def _column_runs(self, count: int, height: int | None = None) -> list[slice]:
        width = min(256, max(1, _NUMBERS_PER_BLOCK * (4 if height else 1) // (height or self._size)))
        return [slice(*run) for run in split_range(count, -(-count // width))]

    def _as_new(self, new: Any) -> Array:
        points, dimension = as_points(new, "new"), self._A.points.shape[1]
        if points.shape[1] != dimension:
            raise ValueError(f"new has {points.shape[1]} columns, but the observations have {dimension}.")
        return points

    @functools.cached_property
    def _local(self) -> LocalKriging:
        return LocalKriging(self._A)

    @functools.cached_property
    def _noise_level(self) -> float:
        """s²: the harmonic mean of H's eigenvalues, which is also sound where there is no noise."""
        probe = np.random.default_rng(0).choice([-1.0, 1.0], self._size)
        return float(self._size / (probe @ self._H.solve(probe)))

    @functools.cached_property
    def _rounding(self) -> float:
        """The error that rounding alone leaves in a product, from the sums of a few rows."""
        A, rows = self._A, np.linspace(0, self._size - 1, 4).astype(int)
        sums = np.abs(A._evaluator.cross(A._coordinates[rows], A._coordinates)).sum(axis=1)
        return float(1000 * EPS * sums.max()) + np.finfo(float).tiny


def _prior_variances(T: KernelMatrix, points: Array) -> Array:
    coordinates = T._evaluator.embed(points)
    return T._evaluator.diagonal(coordinates) + T._evaluator.white_noise(coordinates)
