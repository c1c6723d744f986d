"""Block kriging: the mean and the variance of a weighted sum of the process over new points.

For weights w, the sum's covariance with the observations is k = Kᵀw, and its prior variance is wᵀK**w. The
rest is kriging at one point: a solve gives λ = A⁻¹k, and the variance is wᵀK**w − λᵀk plus the trend's share.
Cost: two fast products and one solve for each region.

The two terms of the variance nearly cancel over a large region. So the products' error is checked against
the result, and they are made tighter if it could matter.

Cressie, "Statistics for Spatial Data", Section 3.2.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from hodlrkit.gp._backend import Model
from hodlrkit.gp._inputs import as_table
from hodlrkit.gp._trend import UniversalKriging
from hodlrkit.gp.kriging import product_rounding
from hodlrkit.kernels._dense import kernel_values
from hodlrkit.products._kernel_matrix import KernelMatrix, cheapest_cross_product, cheapest_product
from hodlrkit.support._checks import Array, as_numbers

# An array of this many numbers takes 32 MB. Smaller kernel matrices are formed, which compiles nothing.
_NUMBERS_PER_BLOCK = 2**22
# The products' first error, per unit of ``accuracy`` and of noise variance. It seldom needs tightening.
_FIRST_ERROR = 1e-4


class _Products(NamedTuple):
    """With the target's matrices Kᵀ and K**, each to within ``error`` in the spectral norm."""

    to_observed: Callable[[Array], Array]
    to_new: Callable[[Array], Array]
    error: float


def as_regions(weights: Any, size: int) -> Any:
    """The argument of ``average`` as a dense or a sparse matrix, with one column for each region."""
    if weights is None:
        return np.full((size, 1), 1 / size)
    is_sparse = scipy.sparse.issparse(weights)
    regions = weights if is_sparse else as_numbers(as_table(weights, "weights"), "weights")
    if regions.ndim not in (1, 2) or regions.shape[0] != size or 0 in regions.shape:
        raise ValueError(
            f"weights must have shape ({size},), or ({size}, r) for r regions, as X has {size} rows. It has "
            f"shape {regions.shape}."
        )
    if not is_sparse:
        return regions.reshape(size, -1)
    regions = scipy.sparse.csc_array(regions.reshape((size, -1)))
    as_numbers(regions.data, "weights")
    return regions.astype(float)


def block_kriging(
    predictor: UniversalKriging, model: Model, regions: Any, accuracy: float
) -> tuple[Array, Array]:
    """The means, of shape (r, targets), and the variances."""
    fit, count = predictor.fit, regions.shape[1]
    basis = regions.T @ predictor.basis
    means, spread, variances = basis @ fit.coefficients, basis @ fit.root, np.zeros(count)
    if predictor.target is None:
        return means, np.square(spread).sum(axis=1)

    width = int(np.clip(_NUMBERS_PER_BLOCK // max(len(model.points), len(predictor.new)), 1, count))
    largest_weights = float(np.linalg.norm(fit.weights, axis=0).max())
    products = _products(predictor, model, None, accuracy, width, count)
    for start in range(0, count, width):
        run = slice(start, start + width)
        block = regions[:, run].toarray() if scipy.sparse.issparse(regions) else regions[:, run]
        while True:
            cross = products.to_observed(block)
            solved = predictor.simple.solve(cross)
            variances[run] = (block * products.to_new(block)).sum(axis=0) - (solved * cross).sum(axis=0)
            variances[run] += np.square(spread[run] - cross.T @ fit.trend_weights).sum(axis=1)
            allowed = accuracy * _harmless_error(block, solved, variances[run], largest_weights)
            if products.error <= allowed:
                break
            products = _products(predictor, model, allowed / 4, accuracy, width, count)
        means[run] += cross.T @ fit.weights
    return means, variances


def _harmless_error(block: Array, solved: Array, variances: Array, largest_weights: float) -> float:
    """The error of the products that could move a mean by a deviation, or a variance by itself."""
    sizes, variances = np.linalg.norm(block, axis=0), np.maximum(variances, 0)
    is_used = sizes > 0
    with np.errstate(divide="ignore", invalid="ignore"):
        for_variances = variances / (sizes * (sizes + 2 * np.linalg.norm(solved, axis=0)))
        for_means = np.sqrt(variances) / (sizes * largest_weights)
    return float(np.fmin(for_variances, for_means)[is_used].min(initial=np.inf))


def _products(
    predictor: UniversalKriging, model: Model, error: float | None, accuracy: float, width: int, count: int
) -> _Products:
    """Products within ``error``, or within a first guess. An error at rounding is reported as none."""
    target, new, observed = predictor.target, predictor.new, model.points
    if len(new) * (len(new) + len(observed)) <= _NUMBERS_PER_BLOCK:
        return _Products(kernel_values(target, observed, new).dot, kernel_values(target, new).dot, 0.0)
    T = KernelMatrix(target, new)
    if error is None:
        error = _FIRST_ERROR * accuracy * float(np.median(model.matrix()._total_noise()))
    rounding = product_rounding(T)
    job = max(error, rounding), width, math.ceil(count / width)
    cross, own = cheapest_cross_product(T, observed, *job), cheapest_product(T, *job)
    reached = min(error, max(cross.error, own.error))
    return _Products(cross.matmat, own.matmat, reached if error > rounding else 0.0)
