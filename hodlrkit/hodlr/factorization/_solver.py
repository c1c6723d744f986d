"""Choose a factorization, and hold its solutions to a small backward error."""

import contextlib
import math

import numpy as np

from hodlrkit.hodlr._apply import apply_rows
from hodlrkit.hodlr._norms import spectral_norm
from hodlrkit.hodlr._storage import Storage, row_norms
from hodlrkit.hodlr.factorization._cholesky import Cholesky
from hodlrkit.hodlr.factorization._lu import LU
from hodlrkit.hodlr.factorization._panel import Breakdown
from hodlrkit.hodlr.factorization._ulv import ULV
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import warn
from hodlrkit.support._fork import fork_safe_lock

Factors = Cholesky | LU | ULV

_RESTARTS = 8
_STEPS_PER_RESTART = 12
# Refinement that ends this far above its goal has stalled.
_STALLED = 30
# Beyond the inverse of this condition number, a few roundings of H change the solution altogether.
_HOPELESS = 64 * EPS
# A determinant cannot be refined. Beyond the first error it is worth a stable factorization, and beyond
# the second a warning.
_LOGDET_ERRORS = (1e-6, 0.05)

_SINGULAR_BLOCK = (
    "H is singular, or a block on its diagonal is (the one of {0.size} rows that holds index {0.index}), and "
    "the factorization cannot pivot across blocks. If H is regular, reorder its rows or build it with a "
    "larger leaf_size. If it is a covariance, add noise."
)
_SINGULAR = "H is singular to working precision{0}. Add to its diagonal: for a covariance, add noise."


class Solver:
    """Factorizes on first need, once, however many threads ask."""

    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        self._lock = fork_safe_lock()
        self._cholesky: Cholesky | Breakdown | None = None
        self._lu: LU | None = None
        self._ulv: ULV | None = None
        self._probed: dict[type, tuple[float, float]] = {}
        self._has_solved = False
        self._measured_norm = 0.0
        size = storage.tree.size
        self._goal, self._acceptable = EPS * max(4.0, math.sqrt(size)), EPS * 10 * size

    def cholesky(self) -> Cholesky | Breakdown:
        """The factorization of a Hermitian matrix, or where it failed."""
        with self._lock:
            if self._cholesky is None:
                try:
                    self._cholesky = Cholesky(self._storage)
                except Breakdown as breakdown:
                    self._cholesky = Breakdown(self._storage.tree, breakdown.node)
            return self._cholesky

    def factorization(self) -> Cholesky | LU:
        if self._storage.hermitian and isinstance(factors := self.cholesky(), Cholesky):
            return factors
        with self._lock:
            if self._lu is None:
                try:
                    self._lu = LU(self._storage)
                except Breakdown as breakdown:
                    raise np.linalg.LinAlgError(_SINGULAR_BLOCK.format(breakdown)) from None
            return self._lu

    def stable_factorization(self) -> ULV:
        with self._lock:
            if self._ulv is None:
                factors = ULV(self._storage)
                if not math.isfinite(factors.slogdet[1]):
                    raise np.linalg.LinAlgError(_SINGULAR.format(""))
                self._ulv = factors
            return self._ulv

    def slogdet(self) -> tuple[complex, float]:
        factors: Factors = self.factorization()
        if isinstance(factors, Cholesky):
            return 1.0, factors.logdet
        backward, error = self._probe(factors)
        if not (backward <= self._goal or error <= _LOGDET_ERRORS[0]):
            with _skipped_without_memory(error <= _LOGDET_ERRORS[1]):
                factors = self.stable_factorization()
                error = self._probe(factors)[1]
        if not error <= _LOGDET_ERRORS[1]:
            warn(_SINGULAR.format(f", so its log-determinant may be off by {error:.0e}"))
        return factors.slogdet

    def solve(self, rows: Array) -> Array:
        """Return the solutions. The rows may be overwritten."""
        factors = self.factorization()
        # A residual costs a product. The first solve pays it; later ones do only if a hard probe says so.
        is_trusted = (
            self._has_solved and isinstance(factors, Cholesky) and self._probe(factors)[0] <= self._goal
        )
        self._has_solved = True
        if is_trusted:
            return factors.solve(rows)
        # A power of two scales exactly, and keeps squared norms in range.
        scales = np.ldexp(1.0, np.frexp(np.abs(rows).max(axis=1, keepdims=True))[1] - 1)
        rows /= scales
        with np.errstate(all="ignore"):
            solutions, error = self._refined(self._ulv or factors, rows)
            if not error <= min(self._acceptable, _STALLED * self._goal):
                # The quick estimate can miss a large block, which makes errors look too large.
                self._measured_norm = self._measured_norm or spectral_norm(self._storage)
                error = self._residuals(rows, solutions)[1].max()
            if not error <= min(self._acceptable, _STALLED * self._goal):
                with _skipped_without_memory(error <= self._acceptable):
                    solutions, error = self._refined(self.stable_factorization(), rows)
        if not error <= self._acceptable:
            raise np.linalg.LinAlgError(_SINGULAR.format(f": solving leaves a backward error of {error:.0e}"))
        if (row_norms(solutions) * (_HOPELESS * self._norm) > row_norms(rows)).any():
            warn(_SINGULAR.format(", so the solution may have hardly a correct digit"))
        solutions *= scales
        return solutions

    @property
    def _norm(self) -> float:
        return self._measured_norm or self._storage.norm_estimate

    def _refined(self, factors: Factors, targets: Array) -> tuple[Array, float]:
        """Return the solutions and their largest backward error."""
        solutions = factors.solve(targets.copy())
        residuals, errors = self._residuals(targets, solutions)
        for _ in range(_RESTARTS):
            poor = np.flatnonzero(errors > self._goal)
            if not len(poor):
                break
            trial = solutions[poor] + self._correction(factors, residuals[poor], self._goal / errors[poor])
            trial_residuals, trial_errors = self._residuals(targets[poor], trial)
            improved = trial_errors < 0.9 * errors[poor]
            if not improved.any():
                break
            rows = poor[improved]
            solutions[rows], residuals[rows] = trial[improved], trial_residuals[improved]
            errors[rows] = trial_errors[improved]
        return solutions, float(errors.max(initial=0.0))

    def _correction(self, factors: Factors, residuals: Array, reductions: Array) -> Array:
        """Minimize each residual over a growing space, which converges where plain refinement need not."""
        correction, goals = np.zeros_like(residuals), 0.25 * reductions * row_norms(residuals)
        history: list[tuple[Array, Array]] = []
        while len(history) < _STEPS_PER_RESTART and (row_norms(residuals) > goals).any():
            direction = factors.solve(residuals.copy())
            image = apply_rows(self._storage, direction)
            for old_direction, old_image in history:
                overlap = np.vecdot(old_image, image)[:, None]
                direction -= overlap * old_direction
                image -= overlap * old_image
            norms = row_norms(image)[:, None]
            # Rows that have converged stand still.
            norms[(norms[:, 0] == 0) | (row_norms(residuals) <= goals)] = np.inf
            history.append((direction / norms, image / norms))
            step = np.vecdot(history[-1][1], residuals)[:, None]
            correction += step * history[-1][0]
            residuals = residuals - step * history[-1][1]
        return correction

    def _residuals(self, targets: Array, solutions: Array) -> tuple[Array, Array]:
        residuals = apply_rows(self._storage, solutions)
        np.subtract(targets, residuals, out=residuals)
        sizes = np.maximum(self._norm * row_norms(solutions), row_norms(targets))
        return residuals, row_norms(residuals) / np.where(sizes == 0, 1.0, sizes)

    def _probe(self, factors: Factors) -> tuple[float, float]:
        """Two errors of unrefined solves, for small solutions, which is where low-rank updates cancel most.

        They are the backward error, and about ‖F⁻¹H − I‖_F, which is the error of F's log-determinant.
        """
        with self._lock, np.errstate(all="ignore"):
            if type(factors) not in self._probed:
                storage, norm = self._storage, self._norm
                noise = np.random.default_rng(0).standard_normal((storage.tree.size, 1))
                exact = storage.tree.to_rows(noise.astype(storage.dtype))
                once = apply_rows(storage, exact) / norm
                targets = np.concatenate([once, apply_rows(storage, once) / norm])
                solutions = factors.solve(targets.copy())
                backward = self._residuals(targets, solutions)[1].max()
                self._probed[type(factors)] = (
                    float(backward),
                    float(row_norms(solutions[0] * norm - exact[0])),
                )
            return self._probed[type(factors)]


def _skipped_without_memory(is_optional: bool) -> contextlib.AbstractContextManager[None]:
    return contextlib.suppress(MemoryError) if is_optional else contextlib.nullcontext()
