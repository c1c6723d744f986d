"""The cheapest product with a ``KernelMatrix`` that is accurate enough. ``_plans`` lists the candidates."""

import functools
from typing import Any

import numpy as np

from hodlrkit.kernels._evaluators import Evaluator
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.products._multipole import CannotInterpolate
from hodlrkit.products._plans import Job, as_product, first_success, plans
from hodlrkit.products._tiles import Product, tiled_product
from hodlrkit.support._checks import Array, as_points

# Shorter jobs would not repay compiling the interpolation.
_LEAST_COST = 5e8
# Looking for a grid and setting up its FFT costs about as much as this many entries a point.
_FFT_SET_UP = 300


def exact_product(A: KernelMatrix) -> Product:
    return A._exact_product()


def cheapest_product(A: KernelMatrix, absolute_error: float, columns: int, products: int = 1) -> Product:
    """A, noise included, to within ``absolute_error`` in the spectral norm.

    The cost is that of about ``products`` calls with ``columns`` columns each. There is never a warning.
    """
    exact = exact_product(A)
    if exact.name == "FFT":
        return exact
    product = _beating_tiles(A, A.shape[0] ** 2, Job(absolute_error, columns, products))
    # The matrix's own tiles evaluate twice as many entries as the planned ones, but can use its cluster.
    return exact if product is None or (product.name == "tiles" and A._cluster is not None) else product


def cheapest_cross_product(
    A: KernelMatrix, points: Any, absolute_error: float, columns: int, products: int = 1
) -> Product:
    """The same for ``kernel(points, A.points)``, which has no noise.

    All ways but tiles treat it as a block of the kernel matrix on both sets of points together.
    """
    points = as_points(points)
    shape = len(points), A.shape[0]
    joint, entries = A._joint(points, 0.0), shape[0] * shape[1]
    if entries * products > _FFT_SET_UP * sum(shape) and exact_product(joint).name == "FFT":
        whole: Product | None = exact_product(joint)
    else:
        whole = _beating_tiles(joint, entries, Job(absolute_error, columns, products))
    if whole is None:
        known, new = np.split(joint._coordinates, [shape[1]])
        return Product(functools.partial(_tiled_block, A._evaluator, new, known), shape, A.dtype, "tiles")
    return Product(functools.partial(_joint_block, whole, shape[1]), shape, A.dtype, whole.name, whole.error)


def _beating_tiles(A: KernelMatrix, tiled_entries: int, job: Job) -> Product | None:
    """The cheapest product that succeeds, if it is cheaper than tiles of so many entries."""
    tiled_cost = job.cost(A._evaluator, tiled_entries)
    if tiled_cost < _LEAST_COST:
        return None
    cheaper = [plan for plan in plans(A._evaluator, A._coordinates, job) if plan.cost < tiled_cost]
    try:
        return as_product(*first_success(cheaper), A._nugget, A.dtype)
    except CannotInterpolate:
        return None


def _tiled_block(evaluator: Evaluator, new: Array, known: Array, vectors: Array, adjoint: bool) -> Array:
    left, right = (known, new) if adjoint else (new, known)
    return tiled_product(evaluator, left, right, vectors, adjoint)


def _joint_block(joint: Product, known_count: int, vectors: Array, adjoint: bool) -> Array:
    known, new = slice(known_count), slice(known_count, None)
    padded = np.zeros((joint.shape[0], vectors.shape[1]), vectors.dtype)
    padded[new if adjoint else known] = vectors
    return joint._matmat(padded, adjoint)[known if adjoint else new].copy()
