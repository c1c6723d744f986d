"""Choose a factorization, and hold its solutions to a small backward error."""

import math
import threading

import numpy as np

from hodlrkit._checks import EPS, Array
from hodlrkit._errors import warn
from hodlrkit.matrix._apply import apply_rows
from hodlrkit.matrix._cholesky import Cholesky
from hodlrkit.matrix._lu import LU
from hodlrkit.matrix._panel import Breakdown
from hodlrkit.matrix._storage import Storage, row_norms

_RESTARTS = 8
_STEPS_PER_RESTART = 12
# A determinant cannot be refined, so its factorization must be this good by itself.
_DETERMINANT_BACKWARD_ERROR = 1e-9

_UNSTABLE = (
    "H is singular, or a block on its diagonal is{detail}, and the factorization cannot pivot across blocks. "
    "If H is regular, reorder its rows or build it with a larger leaf_size. If it is a covariance, add noise."
)


class Solver:
    """Factorizes on first need, once, however many threads ask."""

    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        self._lock = threading.RLock()
        self._cholesky: Cholesky | Breakdown | None = None
        self._lu: LU | None = None
        self._probe_error: float | None = None
        self._has_solved = False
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
                    detail = f" (the one of {breakdown.size} rows that holds index {breakdown.index})"
                    raise np.linalg.LinAlgError(_UNSTABLE.format(detail=detail)) from None
            return self._lu

    def slogdet(self) -> tuple[complex, float]:
        factors = self.factorization()
        if isinstance(factors, Cholesky):
            return 1.0, factors.logdet
        if not (error := self._backward_error_of_probe()) <= _DETERMINANT_BACKWARD_ERROR:
            detail = f" so nearly that the determinant is unreliable (backward error {error:.0e})"
            if not error <= 1e-4:
                raise np.linalg.LinAlgError(_UNSTABLE.format(detail=detail))
            warn(_UNSTABLE.format(detail=detail))
        return factors.slogdet

    def solve(self, rows: Array) -> Array:
        """Return the solutions. The rows may be overwritten."""
        factors = self.factorization()
        # A residual costs a product. The first solve pays it; later ones do only if a hard probe says so.
        is_trusted = (
            self._has_solved
            and isinstance(factors, Cholesky)
            and self._backward_error_of_probe() <= self._goal
        )
        self._has_solved = True
        if is_trusted:
            return factors.solve(rows)
        # A power of two scales exactly, and keeps squared norms in range.
        scales = np.ldexp(1.0, np.frexp(np.abs(rows).max(axis=1, keepdims=True))[1] - 1)
        rows /= scales
        with np.errstate(all="ignore"):
            solutions = self._refined(factors, rows)
        if (row_norms(solutions) * (EPS * self._storage.norm_estimate) > row_norms(rows)).any():
            warn(
                "H is singular to working precision, so the solution may have no correct digit. Add noise to it."
            )
        solutions *= scales
        return solutions

    def _refined(self, factors: Cholesky | LU, targets: Array) -> Array:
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
        if not (errors <= self._acceptable).all():
            detail = f" so nearly that refinement fails (backward error {errors.max():.0e})"
            raise np.linalg.LinAlgError(_UNSTABLE.format(detail=detail))
        return solutions

    def _correction(self, factors: Cholesky | LU, residuals: Array, reductions: Array) -> Array:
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
        sizes = np.maximum(self._storage.norm_estimate * row_norms(solutions), row_norms(targets))
        return residuals, row_norms(residuals) / np.where(sizes == 0, 1.0, sizes)

    def _backward_error_of_probe(self) -> float:
        """The unrefined error where the solution is small, which is where low-rank updates cancel most."""
        with self._lock, np.errstate(all="ignore"):
            if self._probe_error is None:
                storage = self._storage
                noise = np.random.default_rng(0).standard_normal((storage.tree.size, 1)).astype(storage.dtype)
                once = apply_rows(storage, storage.tree.to_rows(noise)) / storage.norm_estimate
                targets = np.concatenate([once, apply_rows(storage, once) / storage.norm_estimate])
                self._probe_error = float(
                    self._residuals(targets, self.factorization().solve(targets.copy()))[1].max()
                )
            return self._probe_error
