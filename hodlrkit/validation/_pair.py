"""Two covariances to compare, and the whitened difference X = W⁻¹ (A − H) W⁻ᵀ for H = W Wᵀ.

I + X is symmetric and has the eigenvalues of H⁻¹A. Working with X itself keeps the digits of a close pair.
The measures of a pair share its passes over A, and a ``Workspace`` keeps their probes within a memory limit.

Rounding in A − H sets a floor of the order of (ε κ)² under the KL, for a condition number κ. It is measured
in each run, and near it only a figure's order of magnitude has meaning. An error Δ in the product with A
moves the root of the KL by about ½‖Δ‖_F / λ, for the least eigenvalue λ of H. Both go into the intervals.
"""

import copy
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hodlrkit.estimators._estimate import TRUSTED_PROBES, Estimate, SampledTrace
from hodlrkit.estimators._products import can_interpolate, choose_product, warn_if_slow
from hodlrkit.linalg._lanczos import least_variance
from hodlrkit.linalg._tasks import Result, Task, run_task, through, together
from hodlrkit.support._checks import Array, Progress, as_count, as_positive, as_reporter
from hodlrkit.support._errors import NotPositiveDefiniteError, logger, warn
from hodlrkit.support._memory import as_limit, available_bytes, require_dense, require_memory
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
FEWEST_COLUMNS = 4
# Beyond this many entries in a measure's bases, Lanczos orthogonalizes against the last two blocks only.
_LARGEST_BASIS = 2**23
PROBES = 96
STEPS = 40
SPECTRUM_WIDTH = 16
# With rtol: enough probes for 6% even if all the error lies in one direction.
_MOST_PROBES = 4096
# The factors by which a round may multiply the probes. A forecast further ahead would often overshoot.
_GROWTHS = np.geomspace(1.2, 4, 12)
# An X of this norm is far above the rounding in any factor that can be used at all.
_FAR_FROM_ROUNDING = 0.01
# With rtol, the share of it that an inexact product may take.
_PRODUCT_SHARE = 0.15
# Stored matrices up to this size are compared exactly, in about the time that an estimate would take.
_LARGEST_EXACT = 2048
# An inexact product should resolve this KL, or this share of the KL that H expects, if that is more.
_RESOLVED_KL, _RESOLVED_SHARE = 1e-8, 1e-5


class Workspace:
    """Room for ``columns`` probes of length ``size``. Tasks that do not fit wait for their turn."""

    def __init__(self, size: int, max_bytes: float | None) -> None:
        self._size = size
        self._used = 0
        probe_bytes = 8.0 * _VECTORS_PER_PROBE * size
        least = min(size, FEWEST_COLUMNS)
        require_memory(least * probe_bytes, f"A block of {least} probes", "Raise max_bytes.", max_bytes)
        self.bytes = min(_DEFAULT_BYTES, available_bytes() / 2) if max_bytes is None else as_limit(max_bytes)
        # A tenth is left for the Lanczos bases.
        self.columns = int(max(least, min(0.9 * self.bytes / probe_bytes, 2**20)))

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


class _CoarseProductError(Exception):
    """In some direction A has so little variance that the error of its product matters."""


class Pair:
    """The checked arguments of a comparison. ``A`` is only multiplied; ``H`` is factorized on first need."""

    def __init__(
        self,
        A: Operand,
        H: Operand,
        *,
        probes: int | None = None,
        rtol: float | None = None,
        steps: int = STEPS,
        confidence: float = 0.95,
        progress: Progress = None,
        exact_products: bool = True,
        max_bytes: float | None = None,
    ) -> None:
        if A.size != H.size:
            raise ValueError(f"{A.name} has {A.size:,} rows but {H.name} has {H.size:,}. Pass equal sizes.")
        self.A, self.H, self.size = A, H, A.size
        if probes is None:
            probes = self.size if A.is_stored and H.is_stored and self.size <= _LARGEST_EXACT else PROBES
        self.probes = min(as_count(probes, "probes", min(8, self.size)), self.size)
        self.is_exact = self.probes == self.size
        self.rtol = None if rtol is None else as_positive(rtol, "rtol")
        self._most_probes = max(self.probes, _MOST_PROBES)
        if self.rtol is not None and not self.is_exact:
            self.probes = min(TRUSTED_PROBES, self.size)
        self.steps = as_count(steps, "steps")
        self.confidence = as_positive(confidence, "confidence", below=1)
        self.report = as_reporter(progress)
        self._exact_products = exact_products or self.is_exact
        self._max_bytes = max_bytes
        self.workspace = Workspace(self.size, max_bytes)
        #: What the measures found beside their estimates, by the names of the report's fields.
        self.findings: dict[str, Any] = {}
        # Subtracting H before whitening keeps the most digits, but takes a product with H. That is saved once
        # X is known to be far from rounding, and for a precision factor, whose product takes solves.
        self._has_exact_factor = H.is_factored and getattr(H.matrix, "_is_pure", False)
        is_far = self._has_exact_factor and self.expected_kl > _FAR_FROM_ROUNDING**2
        self._subtracts_h = not (is_far or isinstance(H.matrix, PrecisionFactor))

    @functools.cached_property
    def factors(self) -> Factorization:
        # A typical run takes four steps for the KL and for the spectrum.
        return factorize(self.H, 4 * (self.probes + SPECTRUM_WIDTH), self.workspace.bytes)

    @functools.cached_property
    def least_variance(self) -> float:
        """Roughly the least eigenvalue of H."""
        return least_variance(self.factors, self.size)

    @property
    def whitened_error(self) -> float:
        """A bound on the Frobenius norm of what an inexact product with A changes in X."""
        # Exact products save the Lanczos run behind the least variance.
        return self.A.product_error / self.least_variance if self.A.product_error else 0.0

    def swapped(self) -> "Pair":
        """The pair in the other order. Call it before H is factorized."""
        other = copy.copy(self)
        other.A, other.H = self.H, self.A
        return other

    def require_real(self, remedy: str = "") -> None:
        for matrix in (self.A, self.H):
            if matrix.is_complex:
                raise TypeError(f"{matrix.name} is complex, but divergences need real covariances.{remedy}")

    def require_dense(self, copies: int) -> None:
        remedy = "Lower probes, or raise max_bytes."
        require_dense((self.size,) * 2, np.dtype(np.float64), remedy, self._max_bytes, copies)

    @property
    def expected_kl(self) -> float:
        """The KL that H's constructor believes it spent, or 0."""
        return getattr(self.H.matrix, "kl", None) or 0.0

    def measured(self, measure: Callable[[], Result], is_definite: bool = True) -> Result:
        """Call ``measure`` with the cheapest products, and again with exact ones if those do not serve."""
        if not self._exact_products and can_interpolate(self.A.matrix):
            error = self._allowed_product_error(is_definite)
            self.A.source = choose_product(self.A.matrix, error, self.probes, 3, self.report)
        try:
            return measure()
        except _CoarseProductError:
            reason = "in some direction A has too little variance for interpolation"
        logger.info("Starting again with exact products, because %s.", reason)
        warn_if_slow(self.A.matrix, reason)
        self.A.source = self.A.matrix
        self.workspace = Workspace(self.size, self._max_bytes)
        return measure()

    def _allowed_product_error(self, is_definite: bool) -> float:
        if not is_definite:
            # H has no least variance to compare with, so keep 12 digits of each entry.
            return 1e-12 * self.size * float(np.median(np.abs(self.A.subblocks.diagonal())))
        share = _RESOLVED_SHARE if self.rtol is None else (_PRODUCT_SHARE * min(self.rtol, 0.2) / 2) ** 2
        resolved_kl = max(_RESOLVED_KL, share * min(10.0, self.expected_kl))
        # An error Δ in A moves the root of the KL by about ½‖W⁻¹ΔW⁻ᵀ‖_F.
        return 2 * math.sqrt(resolved_kl) * self.least_variance

    def narrowed(
        self,
        name: str,
        trace: SampledTrace,
        with_more_probes: Callable[[int], Task[SampledTrace]],
        probes: int,
    ) -> Task[Estimate | None]:
        """Multiply the ``probes`` behind a trace until its interval meets rtol, or warn that it cannot.

        Return None where the exact answer, from n products, is the cheaper way there.

        Stopping does not spoil the coverage. If the probes scatter widely, the interval's relative width
        depends on their number alone. If they agree, it is a tail bound that is far from sharp.
        """
        while self.rtol is not None and trace.resolved:
            allowed = self.rtol * trace.value
            width = trace.half_width(self.confidence)
            # No share of a value that cannot be told from 0 has a meaning.
            if width <= allowed or trace.estimate(self.confidence).low == 0:
                break
            least_width = trace.half_width(self.confidence, growth=1e8)
            enough = [each for each in _GROWTHS if trace.half_width(self.confidence, each) <= allowed]
            growth = min(min(enough, default=_GROWTHS[-1]), self._most_probes / probes)
            is_stuck = least_width >= allowed and width <= 2 * least_width
            # The exact W2² holds eight n×n arrays.
            can_be_exact = self.size <= self._most_probes and 64 * self.size**2 <= self.workspace.bytes
            if can_be_exact and (is_stuck or growth * probes >= self.size):
                return None
            if is_stuck or growth <= 1:
                cause = "More probes would not help: raise rtol" if is_stuck else "Raise rtol or probes"
                remedy = ", or pass exact_products=True" if is_stuck and self.A.product_error else ""
                warn(
                    f"rtol={self.rtol:g} was not reached: after {probes:,} probes, {name} is known to "
                    f"{width / trace.value:.2g} of its value. {cause}{remedy}."
                )
                return replace(trace.estimate(self.confidence), converged=False)
            probes = math.ceil(growth * probes)
            trace = yield from with_more_probes(probes)
        return trace.estimate(self.confidence)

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
        """(A − H) times the block."""
        product = yield block
        product -= self.H(block)
        return product

    def whitened(self, block: Array) -> Task[Array]:
        """X times the block."""
        factors = self.factors
        if not self._subtracts_h:
            return factors.whiten((yield factors.whiten_adjoint(block))) - block
        product = factors.whiten((yield from self.difference(factors.whiten_adjoint(block))))
        if self._has_exact_factor and np.linalg.norm(product) > _FAR_FROM_ROUNDING * np.linalg.norm(block):
            self._subtracts_h = False
        return product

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
                f"variance is {1 + least:.2g} times that of {self.H.name}. Check its kernel, or add noise."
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
