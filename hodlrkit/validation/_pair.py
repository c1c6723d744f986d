"""Two covariances to compare, and the whitened difference X = W⁻¹ (A − H) W⁻ᵀ for H = W Wᵀ.

I + X is symmetric and has the eigenvalues of H⁻¹A. Working with X itself keeps the digits of a close pair.
The measures of a pair share its passes over A, and a ``Workspace`` keeps their probes within a memory limit.
"""

import copy
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hodlrkit.estimators._estimate import Estimate
from hodlrkit.estimators._products import can_interpolate, choose_product, warn_if_slow
from hodlrkit.linalg._lanczos import least_variance
from hodlrkit.linalg._tasks import Result, Task, run_task, through, together
from hodlrkit.support._checks import Array, as_count, as_positive
from hodlrkit.support._errors import NotPositiveDefiniteError
from hodlrkit.support._memory import as_limit, available_bytes, require_dense, require_memory
from hodlrkit.support._progress import Progress, as_reporter, logger
from hodlrkit.support._threads import split_range
from hodlrkit.validation._factorizations import Factorization, factorize
from hodlrkit.validation._inputs import Operand, PrecisionFactor

# The vectors of length n that one probe keeps alive: Lanczos blocks, and the stages of a product with X.
_VECTORS_PER_PROBE = 12
# More at once than this would hardly be quicker.
_DEFAULT_BYTES = 5 * 2**30
# Wider blocks would only make the quadrature's eigenproblems dearer.
_WIDEST_BLOCK = 32
# Rounding errors are measured within a block, which takes several columns.
_FEWEST_COLUMNS = 4
# Beyond this many entries in a measure's bases, Lanczos orthogonalizes against the last two blocks only.
_LARGEST_BASIS = 2**23


class Workspace:
    """Room for ``columns`` probes of length ``size``. Tasks that do not fit wait for their turn."""

    def __init__(self, size: int, max_bytes: float | None) -> None:
        self._size, self._used, probe = size, 0, 8.0 * _VECTORS_PER_PROBE * size
        least = min(size, _FEWEST_COLUMNS)
        require_memory(least * probe, f"A block of {least} probes", "Raise max_bytes.", max_bytes)
        self.bytes = min(_DEFAULT_BYTES, available_bytes() / 2) if max_bytes is None else as_limit(max_bytes)
        # A tenth is left for the Lanczos bases.
        self.columns = int(max(least, min(0.9 * self.bytes / probe, 2**20)))

    def admit(self, columns: int, task: Task[Result]) -> Task[Result]:
        """Start a task of so many probes once there is room for it."""
        while self._used and self._used + columns > self.columns:
            yield None
        self._used += columns
        result = yield from task
        self._used -= columns
        return result

    def block_widths(self, probes: int) -> list[int]:
        """Cut the probes into blocks that fit."""
        # In a small matrix one block has less variance than several, and soon spans the whole space.
        widest = 4 * _WIDEST_BLOCK if self._size <= 4 * probes else _WIDEST_BLOCK
        return [
            end - start for start, end in split_range(probes, math.ceil(probes / min(widest, self.columns)))
        ]

    def keeps_basis(self, probes: int, steps: int) -> bool:
        entries = self._size * min(self._size, probes * steps)
        return entries <= _LARGEST_BASIS and 8 * entries <= self.bytes / 30


PROBES = 96
STEPS = 40
# Stored matrices up to this size are compared exactly, in about the time that an estimate would take.
_LARGEST_EXACT = 2048
# An inexact product should resolve this KL, or this share of the KL that B expects, if that is more.
_RESOLVED_KL, _RESOLVED_SHARE = 1e-8, 1e-5


class _CoarseProductError(Exception):
    """In some direction A has so little variance that the error of its product matters."""


class Pair:
    """The checked arguments of a comparison. ``A`` is only multiplied; ``B`` is factorized on first need."""

    def __init__(
        self,
        A: Operand,
        B: Operand,
        probes: int | None = None,
        steps: int = STEPS,
        confidence: float = 0.95,
        progress: Progress = None,
        exact_products: bool = True,
        max_bytes: float | None = None,
    ) -> None:
        if A.size != B.size:
            raise ValueError(f"{A.name} has {A.size:,} rows but {B.name} has {B.size:,}. Pass equal sizes.")
        self.A, self.B, self.size = A, B, A.size
        if probes is None:
            probes = self.size if A.is_stored and B.is_stored and self.size <= _LARGEST_EXACT else PROBES
        self.probes = min(as_count(probes, "probes", min(8, self.size)), self.size)
        self.is_exact = self.probes == self.size
        self.steps = as_count(steps, "steps")
        self.confidence = as_positive(confidence, "confidence", below=1)
        self.report = as_reporter(progress)
        self._exact_products, self._max_bytes = exact_products or self.is_exact, max_bytes
        self.workspace = Workspace(self.size, max_bytes)
        #: The least KL that rounding and the product's error let one tell from 0, once the KL is measured.
        self.kl_resolution: float | None = None
        #: Whether the estimate of W2² had to bound a part of its integral from above.
        self.w2_is_upper_bound = False

    @functools.cached_property
    def factors(self) -> Factorization:
        return factorize(self.B)

    @functools.cached_property
    def least_variance(self) -> float:
        """Roughly the least eigenvalue of B."""
        return least_variance(self.factors, self.size)

    @property
    def whitened_error(self) -> float:
        """A bound on the Frobenius norm of what an inexact product with A changes in X."""
        return self.A.product_error and self.A.product_error / self.least_variance

    def swapped(self) -> "Pair":
        """The pair in the other order. Call it before B is factorized."""
        other = copy.copy(self)
        other.A, other.B = self.B, self.A
        return other

    def require_real(self, remedy: str = "") -> None:
        for matrix in (self.A, self.B):
            if matrix.is_complex:
                raise TypeError(f"{matrix.name} is complex, but divergences need real covariances.{remedy}")

    def require_dense(self, copies: int) -> None:
        remedy = "Lower probes, or raise max_bytes."
        require_dense((self.size,) * 2, np.dtype(np.float64), remedy, self._max_bytes, copies)

    def with_cheapest_product(self, measure: Callable[[], Result], is_definite: bool = True) -> Result:
        """Call ``measure`` with the cheapest product for A. If that is too coarse, use exact ones."""
        if self._exact_products or not can_interpolate(self.A.matrix):
            return measure()
        expected_kl = min(10.0, getattr(self.B.matrix, "kl", None) or 0.0)
        # An error Δ in A moves the root of the KL by about ½‖W⁻¹ΔW⁻ᵀ‖_F.
        root_kl = math.sqrt(max(_RESOLVED_KL, _RESOLVED_SHARE * expected_kl))
        error = 2 * root_kl * self.least_variance if is_definite else self._negligible_in_a()
        self.A.source = choose_product(self.A.matrix, error, self.probes, 3, self.report)
        try:
            return measure()
        except _CoarseProductError:
            reason = "in some direction A has too little variance for interpolation"
            logger.info("Starting again with exact products, because %s.", reason)
            warn_if_slow(self.A.matrix, reason)
        self.A.source, self.workspace = self.A.matrix, Workspace(self.size, self._max_bytes)
        return measure()

    def _negligible_in_a(self) -> float:
        """The error to allow where B has no least variance to compare with: 12 digits of each entry."""
        return 1e-12 * self.size * float(np.median(np.abs(self.A.subblocks.diagonal())))

    def run(self, tasks: Mapping[str, Task[Any]]) -> dict[str, Any]:
        """Run tasks that share their passes over A, and return their results by name."""
        passes = 0

        def multiply(block: Array) -> Array:
            nonlocal passes
            self.report("Passes over A", passes, max(self.steps, passes + 1))
            passes += 1
            return self.A(block)

        results = run_task(together([_counted(task) for task in tasks.values()]), multiply)
        if passes:
            self.report("Passes over A", passes, passes)
        return dict(zip(tasks, results, strict=True))

    def difference(self, block: Array) -> Task[Array]:
        """(A − B) times the block."""
        product = yield block
        product -= self.B(block)
        return product

    def whitened(self, block: Array) -> Task[Array]:
        """X times the block."""
        factors = self.factors
        if isinstance(self.B.matrix, PrecisionFactor):
            # A product with B would take solves, and this needs none.
            return factors.whiten((yield factors.whiten_adjoint(block))) - block
        return factors.whiten((yield from self.difference(factors.whiten_adjoint(block))))

    def whole_whitened(self) -> Task[Array]:
        """X itself, with the asymmetry that rounding gave it."""
        self.require_dense(copies=6)
        return (yield from self.whitened(np.eye(self.size)))

    def is_singular(self, least: float, rounding: float) -> bool:
        """Whether X's ``least`` eigenvalue, known up to ``rounding``, is −1. Raise if it is lower still."""
        was_chosen = self.whitened_error > 0 and self.A.source is not self.A.matrix
        if was_chosen and 1 + least < min(0.1, 10 * self.whitened_error):
            raise _CoarseProductError
        error = rounding + self.factors.error + self.whitened_error
        if 1 + least < -8 * error - 1e-8:
            raise NotPositiveDefiniteError(
                f"{self.A.name} has a negative eigenvalue, so it is not a covariance: in one direction its "
                f"variance is {1 + least:.2g} times that of {self.B.name}. Check its kernel, or add noise."
            )
        return 1 + least <= rounding + self.factors.error


def _counted(task: Task[Any]) -> Task[Any]:
    """The same task. If its result is an Estimate, that gets the number of vectors multiplied for it."""
    columns = 0

    def multiply(block: Array) -> Task[Array]:
        nonlocal columns
        columns += block.shape[1]
        return (yield block)

    result = yield from through(multiply, task)
    return replace(result, matvecs=columns) if isinstance(result, Estimate) else result
