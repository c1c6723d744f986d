"""Iterative refinement by the generalized conjugate residual method, preconditioned by a factorization.

Minimizing the residual over a growing space converges even where the factorization is too poor for plain
refinement. Cost: one solve and one product a step.

Eisenstat, Elman and Schultz, "Variational iterative methods for nonsymmetric systems", 1983.
"""

from typing import NamedTuple

import numpy as np

from hodlrkit.hodlr._norms import RowMap
from hodlrkit.hodlr._storage import row_norms
from hodlrkit.support._checks import Array

_RESTARTS = 8
_STEPS_PER_RESTART = 12


class Residuals(NamedTuple):
    rows: Array  # b − Hx
    backward_errors: Array  # their norms over ‖H‖‖x‖


def refined_solve(
    multiply: RowMap, solve: RowMap, norm: float, targets: Array, goal: float
) -> tuple[Array, float]:
    """Return the solutions and their largest backward error, which is at most ``goal`` unless steps stall."""
    solutions = solve(targets.copy())
    residuals, errors = residuals_of(multiply, norm, targets, solutions)
    for _ in range(_RESTARTS):
        poor = np.flatnonzero(errors > goal)
        if not len(poor):
            break
        trial = solutions[poor] + _correction(multiply, solve, residuals[poor], goal / errors[poor])
        trial_residuals, trial_errors = residuals_of(multiply, norm, targets[poor], trial)
        improved = trial_errors < 0.9 * errors[poor]
        if not improved.any():
            break
        rows = poor[improved]
        solutions[rows], residuals[rows] = trial[improved], trial_residuals[improved]
        errors[rows] = trial_errors[improved]
    return solutions, float(errors.max(initial=0.0))


def residuals_of(multiply: RowMap, norm: float, targets: Array, solutions: Array) -> Residuals:
    residuals = multiply(solutions)
    np.subtract(targets, residuals, out=residuals)
    sizes = np.maximum(norm * row_norms(solutions), row_norms(targets))
    return Residuals(residuals, row_norms(residuals) / np.where(sizes == 0, 1.0, sizes))


def _correction(multiply: RowMap, solve: RowMap, residuals: Array, reductions: Array) -> Array:
    """One restart: steps until each residual has shrunk by its factor in ``reductions``."""
    correction, goals = np.zeros_like(residuals), 0.25 * reductions * row_norms(residuals)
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
