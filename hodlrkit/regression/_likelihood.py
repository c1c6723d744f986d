"""The log marginal likelihood and its gradient, ½(αᵀK′α − tr K⁻¹K′) with α = K⁻¹y."""

import math
from collections.abc import Iterator

import numpy as np

from hodlrkit.hodlr._apply import apply_rows
from hodlrkit.hodlr._matrix import HODLR
from hodlrkit.hodlr.construction._accuracy import Scale
from hodlrkit.hodlr.factorization._selected_inverse import SelectedInverse
from hodlrkit.operators._derivatives import derivative
from hodlrkit.operators._evaluators import CompiledKernel
from hodlrkit.operators._kernel_matrix import KernelMatrix
from hodlrkit.regression._compressor import Compressor
from hodlrkit.support._checks import Array


def log_likelihood(H: HODLR, targets: Array) -> float:
    """The sum over the columns of ``targets``."""
    white = H._cholesky().solve_factor(H._storage.tree.to_rows(targets), adjoint=False)
    constant = H._cholesky().logdet + len(targets) * math.log(2 * math.pi)
    return -(_inner(white, white) + len(white) * constant) / 2


def gradient(A: KernelMatrix, H: HODLR, scale: Scale, targets: Array, compressor: Compressor) -> Array:
    """In the kernel's ``theta``, for the H that was compressed from A."""
    return np.fromiter(_doubled_gradient(A, H, scale, targets, compressor), float) / 2


def _doubled_gradient(
    A: KernelMatrix, H: HODLR, scale: Scale, targets: Array, compressor: Compressor
) -> Iterator[float]:
    tree, count, points, own = H._storage.tree, targets.shape[1], A._coordinates, A._evaluator
    rows, inverse = tree.to_rows(targets), SelectedInverse(H._cholesky())
    alpha, blocks = H._cholesky().solve(rows.copy()), inverse.leaves()
    per_noise = (np.square(alpha).sum(axis=0) - count * blocks.diagonal(axis1=1, axis2=2).ravel())[tree.slots]
    for index in range(A.kernel.n_dims):
        kernel, white = derivative(A.kernel, index, points)
        if isinstance(kernel, CompiledKernel) and kernel.is_zero:
            yield _inner(per_noise, white)
        elif (
            isinstance(kernel, CompiledKernel)
            and isinstance(own, CompiledKernel)
            and np.array_equal(kernel.table, own.table)
        ):
            # The derivative in an overall variance is the covariance itself, less its noise.
            yield _inner(alpha, rows) - targets.size + _inner(per_noise, white - A._nugget)
        else:
            storage = compressor.slope(KernelMatrix(kernel, points), tree, scale)
            trace = _inner(blocks, storage.leaves) + inverse.trace_off_leaves(storage)
            yield _inner(alpha, apply_rows(storage, alpha)) - count * trace + _inner(per_noise, white)


def _inner(left: Array, right: Array) -> float:
    # Not by the BLAS, whose threads would go on spinning beside ours.
    return float(np.einsum("i,i->", left.ravel(), right.ravel()))
