"""Products and solves with the exact covariance A, for which an approximation H is only a preconditioner.

The tolerances rest on one bound. With noise variances R, the kriging weights w of anything that is predicted
with deviation σ have wᵀR w ≤ σ². So a residual r moves its mean by wᵀr ≤ σ ‖r / √R‖, whether it is a point, a
component or the average over a region.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from hodlrkit.kernels._evaluators import Evaluator
from hodlrkit.linalg._conjugate_gradients import conjugate_gradients
from hodlrkit.linalg._factored import FactoredCovariance, LinearMap, square_root
from hodlrkit.linalg._lanczos import PowerProduct, whitened
from hodlrkit.products._kernel_matrix import KernelMatrix, cheapest_cross_product, cheapest_product
from hodlrkit.products._tiles import ClusterTiles
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import warn
from hodlrkit.support._memory import available_bytes
from hodlrkit.support._threads import safe_blas, split_range

#: Up to this many observations, a dense factorization is as quick as one solve by conjugate gradients.
SMALL = 2500
#: The most observations for which one is ever made. It then takes 2 GiB.
LARGEST_DENSE = 2**14
#: What conjugate gradients typically take, with a factor at 0.01 nat a point.
EXPECTED_STEPS = 10
# Data may be this many times larger than a draw of the model. More digits than that are not to be had.
_MOST_EXCESS = 1e4
# So many exact rows give a residual's root mean square to about an eighth.
_CHECKED_ROWS = 32
_MOST_LANCZOS_STEPS = 300
# A block of columns takes 64 MB.
_NUMBERS_PER_BLOCK = 2**23
# A triangle is evaluated in strips of so many rows.
_STRIP = 96


class DenseFactor:
    """C = Uᵀ U by Cholesky's method. If C is singular, U covers only some rows, which fix the rest.

    ``upper_triangle`` returns a new C, of which only that part is read.
    """

    def __init__(self, upper_triangle: Callable[[], Array]) -> None:
        from hodlrkit.gp.kriging._dense_loops import cholesky_in_place

        self._upper = upper_triangle()
        self._kept: Array | slice = slice(None)
        self._size = len(self._upper)
        with safe_blas(self._size):
            self.is_singular = self._size > 0 and not cholesky_in_place(self._upper)
        if self.is_singular:
            del self._upper
            covariance = upper_triangle()
            scales = np.sqrt(np.maximum(covariance.diagonal(), np.finfo(float).tiny))
            covariance /= scales
            covariance /= scales[:, None]
            lower, pivots, rank, _ = lapack.dpstrf(covariance.T, tol=8 * EPS, lower=True, overwrite_a=True)
            self._kept = pivots[:rank] - 1
            self._upper = lower.T[:rank, :rank]
            self._upper *= scales[self._kept]

    def whiten(self, rows: Array) -> Array:
        """Return x U⁻¹ for each row x, whose squared length is x C⁻¹ xᵀ. ``rows`` may be overwritten."""
        from hodlrkit.gp.kriging._dense_loops import divide_in_place

        rows = np.require(rows[:, self._kept], np.float64, ["C", "W"])
        if rows.size:
            # Leading zeros stay, which saves two thirds of the work on unit vectors.
            first = 0 if rows[:, 0].any() else rows.any(axis=0).argmax()
            divide_in_place(self._upper[first:, first:], rows[:, first:], False)
        return rows

    def weights(self, rows: Array) -> Array:
        """Return x C⁻¹ from the result of ``whiten``, which is overwritten."""
        from hodlrkit.gp.kriging._dense_loops import divide_in_place

        if rows.size:
            divide_in_place(self._upper, rows, True)
        if not self.is_singular:
            return rows
        weights = np.zeros((len(rows), self._size))
        weights[:, self._kept] = rows
        return weights

    def solve(self, columns: Array) -> Array:
        return self.weights(self.whiten(columns.T.copy())).T


def upper_triangle(evaluator: Evaluator, coordinates: Array) -> Array:
    """The kernel's matrix without noise. What lies below the diagonal is not to be read."""
    size = len(coordinates)
    matrix = np.zeros((size, size))
    for start in range(0, size, _STRIP):
        strip = slice(start, start + _STRIP)
        evaluator.batch(coordinates[None, strip], coordinates[None, start:], matrix[None, strip, start:])
    return matrix


class _KeptProduct(NamedTuple):
    multiply: LinearMap
    #: The bound on its error. Tiles have none.
    error: float
    #: How many products it was chosen for. Only tiles are worth replacing when more are needed.
    products: float


class ExactSolver:
    """Sets up each product and factorization when it is first needed, and keeps it.

    The quality of H sets the speed, and not the accuracy. ``is_exact`` says that it equals A to rounding.
    Means are within the share ``accuracy`` of a deviation, and deviations within that share of themselves.
    Products that go tile by tile, and local conditioning, run on the Dask ``client`` if there is one.
    """

    def __init__(
        self, A: KernelMatrix, H: FactoredCovariance, client: Any, accuracy: float, is_exact: bool
    ) -> None:
        self.A, self.H, self.client, self.accuracy, self.is_exact = A, H, client, accuracy, is_exact
        self.size = A.shape[0]
        self._products: dict[bool, _KeptProduct] = {}
        self._cross_products: dict[tuple[int, bool], _KeptProduct] = {}
        self._cross_points = np.empty(0)

    def solve(self, block: Array) -> Array:
        """A⁻¹ block, so that means are within a quarter of the accuracy."""
        if self._solves_directly:
            return self.dense_factor.solve(block)
        # Columns are solved at unit size, so that no square overflows.
        units = np.where(block.any(axis=0), np.abs(block).max(axis=0), 1.0)
        block = block / units
        # A draw of the model has bᵀA⁻¹b = n. A smaller column, such as a trend's, gets as many digits.
        sizes = np.sqrt(np.abs(np.einsum("ij,ij->j", block, self.H.solve(block))) / self.size)
        excess = np.clip(sizes * units, 1, _MOST_EXCESS)
        # Set up a product that is accurate enough for the largest column. ``solve_within`` then reuses it.
        self.product(block.shape[1], EXPECTED_STEPS, excess.max(initial=1))
        return self.solve_within(block, self.accuracy / 4 * sizes / excess) * units

    def solve_within(self, block: Array, tolerances: Any) -> Array:
        """A⁻¹ block, with ‖r / √R‖ within a tolerance for each column's residual r. One may serve all."""
        if self._solves_directly:
            return self.dense_factor.solve(block)
        multiply = self.product(block.shape[1], EXPECTED_STEPS)
        scales, tolerances = self._residual_scales, np.broadcast_to(tolerances, block.shape[1])
        solution, converged = conjugate_gradients(multiply, self.H.solve, block, scales, tolerances)
        rows = np.unique(np.linspace(0, self.size - 1, _CHECKED_ROWS).astype(int))
        residuals = (block[rows] - self.A._rows_times(rows, solution)) / scales[rows, None]
        # What rounding and the product's error add is random. It moves a mean by its root mean square, not by
        # its norm, and the worst of many means by a few times that.
        if not converged or (2 * np.sqrt(np.mean(residuals**2, axis=0)) > tolerances).any():
            warn(
                "Conjugate gradients did not reach the exact model's weights, so predictions may be off by "
                f"more than accuracy={self.accuracy:g} of a deviation. The covariance is close to singular, "
                "or its approximation is poor. Raise the noise (alpha), or accuracy."
            )
        return solution

    def product(self, columns: int, products: int, excess: float = 1.0) -> LinearMap:
        """A product with A that is accurate enough for data ``excess`` times as large as the model's."""
        error = max(self.product_error / excess, self._rounding)
        key = _needs_own_product(self.A, columns)
        kept = self._products.get(key)
        # The bounds are pessimistic, so one that is a little too large is not worth a new set-up.
        if kept is None or kept.error > 3 * error or 3 * kept.products < products:
            kept = self._products[key] = self._choose_product(self.A, error, columns, products)
        return kept.multiply

    def other_product(self, matrix: KernelMatrix, error: float, columns: int, products: int) -> LinearMap:
        """A product with another matrix of the kernel or of its summands, which is not kept."""
        return self._choose_product(matrix, max(error, self._rounding), columns, products).multiply

    def cross_times(self, matrix: KernelMatrix, new: Array, weights: Array) -> Array:
        """``kernel(new, X) @ weights``, for the kernel of ``matrix``. The last points' set-up is kept."""
        excess = np.sqrt(self.noise_level) * np.abs(weights).mean(axis=0).max(initial=0)
        # No solve follows that would damp this product's error, so it gets a tighter bound.
        error = 0.1 * self.product_error / np.clip(excess, 1, _MOST_EXCESS)
        error = max(error * min(1, matrix._prior_variances().max() / self.noise_level), self._rounding)
        if not np.array_equal(self._cross_points, new):
            self._cross_points, self._cross_products = new.copy(), {}
        key = id(matrix), _needs_own_product(matrix, weights.shape[1])
        kept = self._cross_products.get(key)
        if kept is None or kept.error > 3 * error:
            kept = self._cross_products[key] = self._choose_cross_product(
                matrix, new, error, weights.shape[1]
            )
        return kept.multiply(weights)

    def quadratic_forms(self, rows_at: Callable[[slice], Array], errors: Array) -> Array:
        """bᵀA⁻¹b for each row b of ``rows_at``, exactly or to within its error."""
        forms = np.empty(len(errors))
        runs = column_runs(len(errors), self.size)
        if self.prefers_dense(len(errors)):
            for run in runs:
                forms[run] = np.square(self.whiten(rows_at(run))).sum(axis=1)
            return forms
        multiply = self.product(runs[0].stop, EXPECTED_STEPS * len(runs))
        for run in runs:
            block = rows_at(run).T
            solution = self.solve_within(block, np.sqrt(errors[run]))
            forms[run] = np.einsum("ij,ij->j", solution, 2 * block - multiply(solution))
        return forms

    def whiten(self, rows: Array) -> Array:
        """As ``DenseFactor.whiten``, for A."""
        if self.is_exact:
            return square_root(self.H, "H").whiten(rows.T).T
        return self.dense_factor.whiten(rows)

    def is_quickest_exactly(self, count: int) -> bool:
        """Whether so many exact variances cost too little for local conditioning to be worth a try."""
        # Each takes n² operations, so n/3 of them take as long as the exact factor did.
        return self.size <= SMALL or (self.is_exact and count <= self.size / 3)

    def prefers_dense(self, solves: int) -> bool:
        """Whether a dense factorization is at hand, or costs less than so many solves."""
        # The factorization takes n³/3 operations, and a solve by tiles 2n² for each of its steps.
        return self._is_dense_at_hand or (self.can_be_dense and solves * 2 * EXPECTED_STEPS > self.size / 3)

    @property
    def can_be_dense(self) -> bool:
        return self._is_dense_at_hand or dense_factor_fits(self.size)

    @property
    def is_singular(self) -> bool:
        return not self.is_exact and self.dense_factor.is_singular

    @property
    def _is_dense_at_hand(self) -> bool:
        return self.size <= SMALL or self.is_exact or "dense_factor" in vars(self)

    @property
    def _solves_directly(self) -> bool:
        return self.size <= SMALL and not self.dense_factor.is_singular

    @functools.cached_property
    def dense_factor(self) -> DenseFactor:
        def covariance() -> Array:
            matrix = upper_triangle(self.A._as_evaluator(), self.A._embedded())
            matrix[np.diag_indices(self.size)] += self.A._total_noise()
            return matrix

        return DenseFactor(covariance)

    @functools.cached_property
    def least_ratio(self) -> float:
        return least_ratio(self.product(1, EXPECTED_STEPS), self.H)

    @functools.cached_property
    def noise_level(self) -> float:
        """The harmonic mean of H's eigenvalues: the noise, or what acts like it where there is none."""
        return harmonic_mean_eigenvalue(self.H)

    @functools.cached_property
    def product_error(self) -> float:
        """An error in A of this Frobenius norm uses a tenth of the accuracy, on a draw of the model."""
        return float(0.1 * self.accuracy * self._residual_scales.min() * np.sqrt(self.noise_level))

    @functools.cached_property
    def _residual_scales(self) -> Array:
        """√R, but larger where the noise is far below ``noise_level``.

        Only a point next to such an observation has so small a deviation. It feels that one entry of the
        residual, which is at most about 5/√n of the norm.
        """
        noise, level = self.A._total_noise(), self.noise_level
        return np.sqrt(np.maximum(noise, np.clip(noise * self.size / 25, 1e-4 * level, level)))

    @functools.cached_property
    def _rounding(self) -> float:
        return product_rounding(self.A)

    def _choose_product(
        self, matrix: KernelMatrix, error: float, columns: int, products: int
    ) -> _KeptProduct:
        product = cheapest_product(matrix, error, columns, products)
        if product.name != "tiles":
            return _KeptProduct(product.matmat, error if product.error else 0.0, np.inf)
        if self.client is None:
            return _KeptProduct(product.matmat, 0.0, products)
        tiles = ClusterTiles(self.client, matrix._as_evaluator(), matrix._embedded())
        noise = matrix._total_noise()[:, None]
        return _KeptProduct(lambda block: tiles(block) + noise * block, 0.0, products)

    def _choose_cross_product(
        self, matrix: KernelMatrix, new: Array, error: float, columns: int
    ) -> _KeptProduct:
        product = cheapest_cross_product(matrix, new, error, columns)
        if self.client is None or product.name != "tiles":
            return _KeptProduct(product.matmat, error if product.error else 0.0, np.inf)
        tiles = ClusterTiles(self.client, matrix._as_evaluator(), matrix._embedded(), matrix._embedded(new))
        return _KeptProduct(tiles, 0.0, np.inf)


def dense_factor_fits(size: int) -> bool:
    return size <= LARGEST_DENSE and 8 * size**2 <= available_bytes() / 2


def _needs_own_product(matrix: KernelMatrix, columns: int) -> bool:
    """Products that take a space-time kernel apart cost the same for each column. Others serve any width."""
    # Such a kernel has creases: it is rough wherever two points share a place or a time.
    return matrix._as_evaluator().has_creases and columns >= 16


def least_ratio(multiply: LinearMap, H: FactoredCovariance) -> float:
    """The least eigenvalue of H⁻¹A, for the A of ``multiply``. It can be tiny although the KL is small."""
    size = H.shape[0]
    start = np.random.default_rng(0).standard_normal((size, 1))
    power = PowerProduct(whitened(multiply, square_root(H, "H")), start, -1.0)
    for steps in range(1, _MOST_LANCZOS_STEPS + 1):
        power.advance(steps)
        # Each eigenvector holds about 1/√n of the start, so one that is overlooked leaves that residual.
        if power.residual() <= 0.05 / np.sqrt(size):
            break
    return power.least_ritz_value()


def harmonic_mean_eigenvalue(H: FactoredCovariance) -> float:
    """n / tr H⁻¹, from one probe."""
    probe = np.random.default_rng(0).choice([-1.0, 1.0], H.shape[0])
    return float(len(probe) / (probe @ H.solve(probe)))


def product_rounding(A: KernelMatrix) -> float:
    """The least error that a fast product with A can be asked for, from the sums of a few rows."""
    rows = np.linspace(0, A.shape[0] - 1, 4).astype(int)
    sums = np.abs(A._as_evaluator().cross(A._embedded()[rows], A._embedded())).sum(axis=1)
    return float(1000 * EPS * sums.max()) + np.finfo(float).tiny


def column_runs(count: int, height: int) -> list[slice]:
    """Cut so many columns of this height into blocks of bounded memory."""
    width = min(512, max(1, _NUMBERS_PER_BLOCK // height))
    return [slice(*run) for run in split_range(count, math.ceil(count / width))]
