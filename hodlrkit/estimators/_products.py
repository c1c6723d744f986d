"""Products with the caller's matrix: which kind to use, counting them, and what else is known of it."""

import copy
import math
from typing import Any

import numpy as np
import scipy.sparse

from hodlrkit.linalg._checked import CheckedOperator, require_symmetric
from hodlrkit.linalg._factored import FactoredCovariance
from hodlrkit.products._kernel_matrix import KernelMatrix, cheapest_product
from hodlrkit.products._tiles import Product
from hodlrkit.support._checks import Array, Reporter
from hodlrkit.support._errors import PerformanceWarning, warn

SYMMETRY_REMEDY = "A matrix function needs a symmetric or Hermitian matrix."
# Beyond this size, exact products with scattered points take minutes each.
_LARGEST_TILED = 200_000

# The least error, relative to ‖A‖_F, that interpolation can be expected to reach.
_FINEST_INTERPOLATION = 1e-13
# So much more error than is wanted is still better than exact products.
_TOLERABLE_EXCESS = 100


class CountedProducts:
    """The products of one batch. With ``check_symmetry``, its first two columns serve for that as well."""

    def __init__(
        self,
        operator: CheckedOperator,
        check_symmetry: bool,
        report: Reporter | None = None,
        most_steps: int = 0,
    ) -> None:
        self._operator = copy.copy(operator)
        self._report = report
        self._most_steps = most_steps
        self._unchecked: list[tuple[Array, Array]] | None = [] if check_symmetry else None
        self._steps = self.matvecs = 0

    def __call__(self, block: Array) -> Array:
        product = self._operator(block)
        self._steps += 1
        self.matvecs += block.shape[1]
        if self._unchecked is not None:
            self._unchecked.append((block, product))
            if self.matvecs >= 2:
                probes, products = map(np.hstack, zip(*self._unchecked, strict=True))
                require_symmetric(probes, products, self._operator.name, SYMMETRY_REMEDY)
                self._unchecked = None
        if self._report is not None:
            self._report("Lanczos steps", self._steps, self._most_steps)
        return product


def is_known_symmetric(A: Any) -> bool:
    """Whether A is a kernel matrix or a format that needs no check of its symmetry."""
    if isinstance(A, KernelMatrix):
        return bool(A._as_evaluator().symmetric)
    return isinstance(A, FactoredCovariance) and bool(getattr(A, "symmetric", False))


def check_symmetry(operator: CheckedOperator) -> int:
    """Raise unless the operator is Hermitian, and return the number of products that this took."""
    # Probes of its own leave the caller's seed to choose the same samples with or without this check.
    probes = np.random.default_rng(0).standard_normal((operator.size, 2))
    return CountedProducts(operator, check_symmetry=True)(probes).shape[1]


def can_interpolate(A: Any) -> bool:
    """Whether A is a kernel matrix whose exact products take O(n²)."""
    return isinstance(A, KernelMatrix) and A._exact_product().name == "tiles"


def choose_product(
    A: KernelMatrix, wanted_error: float, columns: int, passes: int, report: Reporter
) -> Product:
    """The cheapest product within ``wanted_error`` of A in the Frobenius norm, or a coarser one if need be.

    A coarser one is taken where exact products would take too long. So allow for the result's own ``error``.
    """
    size = A.shape[0]
    report("Preparing products with A", 0, 1)
    rows = A.entries(np.linspace(0, size - 1, 5).astype(int), np.arange(size))
    finest = _FINEST_INTERPOLATION * math.sqrt(size) * float(np.median(np.linalg.norm(rows, axis=1)))
    if size <= _LARGEST_TILED and finest > _TOLERABLE_EXCESS * wanted_error:
        return A._exact_product()
    product = cheapest_product(A, max(wanted_error, finest), columns, passes)
    if size > _LARGEST_TILED and product.name == "tiles":
        product = cheapest_product(A, _TOLERABLE_EXCESS * max(wanted_error, finest), columns, passes)
    if product.name == "tiles":
        warn_if_slow(A, "interpolation is not accurate enough for this kernel")
    return product


def warn_if_slow(A: KernelMatrix, reason: str) -> None:
    if A.shape[0] > _LARGEST_TILED:
        warn(
            f"Each product with A evaluates all its {A.shape[0]:,}² entries, because {reason}. Pass "
            "exact_products=True to accept that, and progress=True to follow it.",
            PerformanceWarning,
        )


def eigenvalue_bounds(A: Any) -> tuple[float, float]:
    """An interval that holds the spectrum with room to spare, from the noise or Gershgorin's discs."""
    if isinstance(A, KernelMatrix) and (noise := float(A._total_noise().real.min())) > 0:
        return 0.9 * noise, math.inf
    if not scipy.sparse.issparse(A):
        return -math.inf, math.inf
    centres = A.diagonal().real
    # Not abs(A), which sorts the indices of the caller's matrix.
    magnitudes = scipy.sparse.csr_array((np.abs(A.data), A.indices, A.indptr), A.shape)
    radii = magnitudes @ np.ones(len(centres)) - np.abs(centres)
    low, high = float((centres - radii).min()), float((centres + radii).max())
    rounding = 1e-13 * max(abs(low), abs(high))
    return low - 0.1 * abs(low) - rounding, high + 0.1 * abs(high) + rounding
