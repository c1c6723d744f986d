"""Choose the cheapest product with a kernel matrix that is accurate enough: FFT, tiles or interpolation.

Costs are counted in the time that one entry of a compiled kernel takes, which is about a nanosecond.
"""

import functools
from typing import Any

import numpy as np

from hodlrkit.kernels._evaluators import CompiledKernel, Evaluator
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.products._multipole import CannotInterpolate, Interpolation
from hodlrkit.products._tiles import Product, tiled_product
from hodlrkit.support._checks import Array, as_points
from hodlrkit.support._progress import logger

_CALLED_ENTRY_COST = 15.0
# What each column adds to an entry.
_COLUMN_COST = 0.03
# Shorter jobs would not repay compiling the interpolation.
_LEAST_COST = 5e8
# The set-up, for each entry that a product applies: entries to evaluate, and other work.
_SKETCHED_ENTRIES, _DECOMPOSITION_COST = 3.0, 4.0


def exact_product(A: KernelMatrix) -> Product:
    return A._exact_product()


def cheapest_product(A: KernelMatrix, absolute_error: float, columns: int, products: int = 1) -> Product:
    """A, noise included, to within ``absolute_error`` in the spectral norm.

    The cost is that of about ``products`` calls with ``columns`` columns each. There is never a warning.
    """
    exact = exact_product(A)
    if exact.name == "FFT":
        return exact
    geometry = A._evaluator, A._coordinates, A._positions()
    return _if_cheaper(*geometry, A._nugget, A.shape[0] ** 2, absolute_error, columns, products) or exact


def cheapest_cross_product(
    A: KernelMatrix, points: Any, absolute_error: float, columns: int, products: int = 1
) -> Product:
    """The same for ``kernel(points, A.points)``, which has no noise.

    Interpolation treats it as a block of the kernel matrix on both sets of points together.
    """
    points = as_points(points)
    evaluator, new, known = A._evaluator, A._evaluator.embed(points), A._coordinates
    shape = len(new), len(known)
    both = np.asfortranarray(np.vstack([new, known])), np.vstack([A._positions(points), A._positions()])
    joint = _if_cheaper(
        evaluator, *both, np.zeros(sum(shape)), shape[0] * shape[1], absolute_error, columns, products
    )
    if joint is None:
        return Product(functools.partial(_tiled_block, evaluator, new, known), shape, A.dtype, "tiles")
    return Product(functools.partial(_joint_block, joint, len(new)), shape, A.dtype, joint.name, joint.error)


def _if_cheaper(
    evaluator: Evaluator,
    coordinates: Array,
    positions: Array,
    nugget: Array,
    tiled_entries: int,
    error: float,
    columns: int,
    products: int,
) -> Product | None:
    """The interpolated product, if it is within ``error`` and cheaper than tiles of so many entries."""
    entry = 1.0 if isinstance(evaluator, CompiledKernel) else _CALLED_ENTRY_COST
    all_uses = products * (entry + _COLUMN_COST * columns)
    if error <= 0 or tiled_entries * all_uses < _LEAST_COST:
        return None
    try:
        plan = Interpolation(evaluator, coordinates, positions)
        set_up = plan.entries * (_SKETCHED_ENTRIES * entry + _DECOMPOSITION_COST)
        check = (plan.entries + plan.checked_rows * len(coordinates)) * entry
        if set_up + check + plan.entries * all_uses > tiled_entries * all_uses:
            return None
        return plan.product(nugget, error, relative=False, products=all_uses)
    except CannotInterpolate as reason:
        logger.info("Products are exact, because %s", str(reason) or "the matrix is small.")
        return None


def _tiled_block(evaluator: Evaluator, new: Array, known: Array, vectors: Array, adjoint: bool) -> Array:
    left, right = (known, new) if adjoint else (new, known)
    return tiled_product(evaluator, left, right, vectors, adjoint)


def _joint_block(joint: Product, new_count: int, vectors: Array, adjoint: bool) -> Array:
    new, known = slice(new_count), slice(new_count, None)
    padded = np.zeros((joint.shape[0], vectors.shape[1]), vectors.dtype)
    padded[new if adjoint else known] = vectors
    return joint._matmat(padded, adjoint)[known if adjoint else new].copy()
