"""Choose a factorization, and hold its solutions to a small backward error.

A positive definite matrix gets ``Cholesky`` and any other ``LU``. Solutions are checked by their residuals
and refined, and should that stall, the slower ``ULV`` takes over. The check is skipped where the symmetric
factorization is known to be accurate. Errors are measured after ``_scaling``.

Refinement is the generalized conjugate residual method, which converges even where the factorization is too
poor for plain refinement. Cost: one solve and one product a step.

The backward error ‖Hx − b‖ / (n ε ‖H‖ ‖x‖) stays under 30, as LAPACK's own tests ask, or the solve raises.

Eisenstat, Elman and Schultz, "Variational iterative methods for nonsymmetric systems", 1983.
"""

import contextlib
import functools
import math
from typing import NamedTuple

import numpy as np

from hodlrkit.hodlr._apply import RowMap, apply_rows, fixed_probe, power_norm, safe_row_norms, spectral_norm
from hodlrkit.hodlr._scaling import Scaling, find_scaling
from hodlrkit.hodlr._storage import Origin, Storage, row_norms
from hodlrkit.hodlr.factorization._cholesky import Cholesky
from hodlrkit.hodlr.factorization._general import LU, ULV
from hodlrkit.hodlr.factorization._panel import Breakdown
from hodlrkit.support._checks import EPS, Array, all_finite
from hodlrkit.support._errors import NotPositiveDefiniteError, warn
from hodlrkit.support._threads import fork_safe_lock

AnyFactorization = Cholesky | LU | ULV

# Refinement that ends this far above its goal has stalled.
_STALLED = 30
# With a condition number above the inverse of this, a few roundings of H change the solution altogether.
_HOPELESS = 64 * EPS
# A determinant cannot be refined. These errors in its logarithm are worth the ULV, and a warning.
_LOGDET_WORTH_ULV, _LOGDET_WORTH_WARNING = 1e-6, 0.05

_SINGULAR_BLOCK = (
    "H is singular, or a block on its diagonal is (the one of {0.size} rows that holds index {0.index}), and "
    "the factorization cannot pivot across blocks. If H is regular, reorder its rows or build it with a "
    "larger leaf_size. If it is a covariance, add noise."
)
_SINGULAR = "H is singular to working precision{0}. Add to its diagonal: for a covariance, add noise."
_NO_DIGITS = _SINGULAR.format(", so the solution may have hardly a correct digit")

# A restart keeps two vectors a step. With any usable factorization, one or two steps are enough.
_RESTARTS = 8
_STEPS_PER_RESTART = 12


class _TrialErrors(NamedTuple):
    """The errors of unrefined solves with a factorization F."""

    backward: float
    logdet: float  # about ‖F⁻¹H − I‖_F, which is the error of F's log-determinant


class Solver:
    """Factorizes on first need, once, however many threads ask.

    The LU and the ULV are those of the scaled matrix. Scaling would not change a Cholesky factorization.
    """

    def __init__(self, storage: Storage, may_scale: bool = True) -> None:
        self.storage, self._may_scale = storage, may_scale
        self._lock = fork_safe_lock()
        self._cholesky: Cholesky | Breakdown | None = None
        self._lu: LU | None = None
        self._ulv: ULV | None = None
        self._trials: dict[type, _TrialErrors] = {}
        self._measured_norm = 0.0
        size = storage.tree.size
        # The backward error that refinement aims for, and the largest that a solution may have.
        self._goal = EPS * max(4.0, math.sqrt(size))
        self._acceptable = EPS * 10 * size

    def is_definite(self) -> bool:
        return self.storage.hermitian and isinstance(self._tried_cholesky(), Cholesky)

    def cholesky(self, advice: str) -> Cholesky:
        """The symmetric factorization, or an error that says why there is none and ends with ``advice``."""
        if not self.storage.hermitian:
            raise NotPositiveDefiniteError(
                "H is not positive definite: it is not stored as symmetric. Use solve and slogdet, or build "
                "it with symmetric=True."
            )
        if isinstance(outcome := self._tried_cholesky(), Breakdown):
            raise NotPositiveDefiniteError(
                f"H is not positive definite, first in its diagonal block of {outcome.size} rows that holds "
                f"index {outcome.index}. {advice}"
            )
        return outcome

    def factorization(self) -> Cholesky | LU:
        """The quickest one that H has."""
        if self.storage.hermitian and isinstance(factors := self._tried_cholesky(), Cholesky):
            return factors
        with self._lock:
            if self._lu is None:
                try:
                    self._lu = LU(self.scaled)
                except Breakdown as breakdown:
                    raise np.linalg.LinAlgError(_SINGULAR_BLOCK.format(breakdown)) from None
            return self._lu

    def stable_factorization(self) -> ULV:
        with self._lock:
            if self._ulv is None:
                factors = ULV(self.scaled)
                _, logarithm = factors.slogdet
                if not math.isfinite(logarithm):
                    raise np.linalg.LinAlgError(_SINGULAR.format(""))
                self._ulv = factors
            return self._ulv

    @functools.cached_property
    def scaling(self) -> Scaling | None:
        return find_scaling(self.storage) if self._may_scale else None

    @functools.cached_property
    def scaled(self) -> Storage:
        return self.scaling.of_storage(self.storage) if self.scaling else self.storage

    def slogdet(self, origin: Origin) -> tuple[complex, float]:
        """The determinant's sign or phase, and the logarithm of its magnitude."""
        if isinstance(factors := self.factorization(), Cholesky):
            return self.storage.dtype.type(1).item(), factors.checked_logdet(origin)
        sign, total = factors.slogdet
        backward, error = self._trial_errors(factors)
        # Where the LU is backward stable already, the ULV would gain little.
        enough = _LOGDET_WORTH_WARNING if backward <= self._goal else _LOGDET_WORTH_ULV
        if not error <= enough:
            with _skipped_without_memory(error <= _LOGDET_WORTH_WARNING):
                stable = self.stable_factorization()
                error = self._trial_errors(stable).logdet
                sign, total = stable.slogdet
        if not error <= _LOGDET_WORTH_WARNING:
            warn(_SINGULAR.format(f", so its log-determinant may be off by {error:.0e}"))
        if self.scaling:
            total -= float(np.log(np.array(self.scaling)[:, self.storage.tree.slots]).sum())
        return sign, total

    def solve(self, rows: Array) -> Array:
        """Return the solutions. The rows may be overwritten."""
        factors = self.factorization()
        with np.errstate(all="ignore"):
            if isinstance(factors, Cholesky) and self._is_trusted(factors):
                return self._direct_solve(factors, rows)
            solve = functools.partial(self._checked_solve, factors)
            solutions = self.scaling.swapped().of_map(solve)(rows) if self.scaling else solve(rows)
        _require_finite(solutions)
        return solutions

    def _tried_cholesky(self) -> Cholesky | Breakdown:
        with self._lock:
            if self._cholesky is None:
                try:
                    self._cholesky = Cholesky(self.storage)
                except Breakdown as breakdown:
                    # A new one, since the traceback would keep the half-made factors alive.
                    self._cholesky = Breakdown(self.storage.tree, breakdown.node)
            return self._cholesky

    def _is_trusted(self, factors: Cholesky) -> bool:
        """Whether the residual, which costs a product, can go unchecked.

        No vector within a solve is much larger than ‖H‖^½ ‖x‖, so the backward error is a modest multiple
        of ε times the growth. Where that bound is too weak, one trial solve decides for all the others.
        """
        return EPS * factors.growth <= self._goal or self._trial_errors(factors).backward <= self._goal

    def _direct_solve(self, factors: Cholesky, rows: Array) -> Array:
        """Solve with no residual. A solution that is huge beside its row shows that H is singular."""
        roots = self.storage.diagonal_roots
        before = safe_row_norms(rows, 1 / roots)
        solutions = factors.solve(rows)
        _require_finite(after := safe_row_norms(solutions, roots))
        # A correlation matrix has a norm of at most n, which nearly always settles the matter.
        suspects = _HOPELESS * after * self.storage.tree.size > before
        if suspects.any() and (_HOPELESS * after * self._correlation_norm > before).any():
            warn(_NO_DIGITS)
        return solutions

    def _checked_solve(self, factors: AnyFactorization, rows: Array) -> Array:
        """Solve with the scaled matrix, and refine until the residual is small."""
        # A power of two scales exactly, and keeps squared norms in range.
        units = np.ldexp(1.0, np.frexp(np.abs(rows).max(axis=1, keepdims=True))[1] - 1)
        rows /= units
        enough = min(self._acceptable, _STALLED * self._goal)
        solutions, error = self._refined(self._ulv or factors, rows)
        if not error <= enough:
            # The quick estimate can miss a large block, which makes errors look too large.
            self._measured_norm = self._measured_norm or spectral_norm(self.scaled)
            error = self._residuals(rows, solutions)[1].max()
        if not error <= enough:
            with _skipped_without_memory(error <= self._acceptable):
                solutions, error = self._refined(self.stable_factorization(), rows)
        if not error <= self._acceptable:
            raise np.linalg.LinAlgError(_SINGULAR.format(f": solving leaves a backward error of {error:.0e}"))
        if (row_norms(solutions) * (_HOPELESS * self._norm) > row_norms(rows)).any():
            warn(_NO_DIGITS)
        solutions *= units
        return solutions

    @functools.cached_property
    def _correlation_norm(self) -> float:
        scales = 1 / self.storage.diagonal_roots
        multiply = Scaling(scales, scales).of_map(functools.partial(apply_rows, self.storage))
        return power_norm(self.storage.tree, self.storage.dtype, multiply, multiply)

    @property
    def _norm(self) -> float:
        """Measuring ‖H‖ adds a seventh to factorizing and solving, so that waits until a solve seems poor."""
        return self._measured_norm or self.scaled.norm_estimate

    def _multiply(self, rows: Array) -> Array:
        return apply_rows(self.scaled, rows)

    def _scaled_solve(self, factors: AnyFactorization) -> RowMap:
        if isinstance(factors, Cholesky) and self.scaling:
            return self.scaling.undone().swapped().of_map(factors.solve)
        return factors.solve

    def _residuals(self, targets: Array, solutions: Array) -> tuple[Array, Array]:
        """The rows b − Hx, and the backward errors: their norms over ‖H‖‖x‖."""
        residuals = self._multiply(solutions)
        np.subtract(targets, residuals, out=residuals)
        sizes = np.maximum(self._norm * row_norms(solutions), row_norms(targets))
        return residuals, row_norms(residuals) / np.where(sizes == 0, 1.0, sizes)

    def _refined(self, factors: AnyFactorization, targets: Array) -> tuple[Array, float]:
        """The solutions and their largest backward error, which meets the goal unless the steps stall."""
        solve = self._scaled_solve(factors)
        solutions = solve(targets.copy())
        residuals, errors = self._residuals(targets, solutions)
        for _ in range(_RESTARTS):
            poor = np.flatnonzero(errors > self._goal)
            if not len(poor):
                break
            reductions = self._goal / errors[poor]
            trial = solutions[poor] + _correction(self._multiply, solve, residuals[poor], reductions)
            trial_residuals, trial_errors = self._residuals(targets[poor], trial)
            improved = trial_errors < 0.9 * errors[poor]
            if not improved.any():
                break
            rows = poor[improved]
            solutions[rows], residuals[rows] = trial[improved], trial_residuals[improved]
            errors[rows] = trial_errors[improved]
        return solutions, float(errors.max(initial=0.0))

    def _trial_errors(self, factors: AnyFactorization) -> _TrialErrors:
        """Solve for Hz and H²z. Their solutions are small, and low-rank updates cancel most on those."""
        with self._lock, np.errstate(all="ignore"):
            if type(factors) not in self._trials:
                norm = self._norm
                z = fixed_probe(self.storage.tree, self.storage.dtype)
                once = self._multiply(z) / norm
                targets = np.concatenate([once, self._multiply(once) / norm])
                solutions = self._scaled_solve(factors)(targets.copy())
                backward = self._residuals(targets, solutions)[1].max()
                forward = row_norms(solutions[0] * norm - z[0])
                self._trials[type(factors)] = _TrialErrors(float(backward), float(forward))
            return self._trials[type(factors)]


def _require_finite(values: Array) -> None:
    if not all_finite(values):
        raise np.linalg.LinAlgError("The solution is too large for floating point. Rescale H or b.")


def _skipped_without_memory(is_optional: bool) -> contextlib.AbstractContextManager[None]:
    """Where the result so far will do, a lack of memory for a better one is no error."""
    return contextlib.suppress(MemoryError) if is_optional else contextlib.nullcontext()


def _correction(multiply: RowMap, solve: RowMap, residuals: Array, reductions: Array) -> Array:
    """One restart: steps until each residual has shrunk by its factor in ``reductions``."""
    correction = np.zeros_like(residuals)
    goals = 0.25 * reductions * row_norms(residuals)
    history: list[tuple[Array, Array]] = []
    while len(history) < _STEPS_PER_RESTART and (row_norms(residuals) > goals).any():
        direction = solve(residuals.copy())
        image = multiply(direction)
        for old_direction, old_image in history:
            overlap = np.vecdot(old_image, image)[:, None]
            direction -= overlap * old_direction
            image -= overlap * old_image
        norms = row_norms(image)[:, None]
        # Rows that have converged take no further step.
        norms[(norms[:, 0] == 0) | (row_norms(residuals) <= goals)] = np.inf
        direction, image = direction / norms, image / norms
        history.append((direction, image))
        step = np.vecdot(image, residuals)[:, None]
        correction += step * direction
        residuals = residuals - step * image
    return correction
