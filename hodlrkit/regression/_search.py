"""L-BFGS for an objective that is infinite wherever the covariance is indefinite."""

import math
from collections.abc import Callable

import numpy as np
import scipy.optimize
from sklearn.exceptions import ConvergenceWarning

from hodlrkit.support._checks import Array
from hodlrkit.support._errors import warn

_ROUNDS = 8
# In nats. A line search that fails this near the optimum has only met rounding.
_NEGLIGIBLE_GAIN = 1e-3


def minimize(
    objective: Callable[[Array], tuple[float, Array]], start: Array, bounds: Array
) -> tuple[Array, float]:
    """Return the best point and its value, which is infinite only if the start's is."""
    best, least, slope, has_failed = np.array(start), math.inf, np.zeros(len(start)), False

    def finite(theta: Array) -> tuple[float, Array]:
        nonlocal best, least, slope, has_failed
        value, gradient = objective(theta)
        if value < least:
            best, least, slope = theta.copy(), value, gradient
        if math.isfinite(value) or not math.isfinite(least):
            return value, gradient
        # At an infinity SciPy would stop. A bowl around the best point makes it shorten its step.
        has_failed = True
        return least + abs(slope @ (theta - best)), -3 * slope

    for _ in range(_ROUNDS):
        before, has_failed = least, False
        result = scipy.optimize.minimize(finite, best, method="L-BFGS-B", jac=True, bounds=bounds)
        if not (has_failed and least < before - _NEGLIGIBLE_GAIN):
            break
    free = np.where(np.where(slope > 0, best <= bounds[:, 0], best >= bounds[:, 1]), 0.0, slope)
    if (has_failed or result.status) and free @ result.hess_inv.dot(free) / 2 > _NEGLIGIBLE_GAIN:
        cause = (
            "the covariance is not positive definite beyond" if has_failed else "L-BFGS made no more progress"
        )
        warn(
            f"The fit stopped short of an optimum: {cause}. Raise alpha, add a WhiteKernel, scale the data, "
            "or lower tol.",
            ConvergenceWarning,
        )
    return best, least
