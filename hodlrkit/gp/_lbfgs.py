"""L-BFGS-B, as in scikit-learn, for an objective that is infinite wherever the covariance is indefinite.

SciPy's routine stops at an infinity. Here it steps back from one.

Byrd, Lu, Nocedal and Zhu, "A limited memory algorithm for bound constrained optimization", 1995.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.optimize

from hodlrkit.support._checks import Array


class _Tracked:
    """An objective that remembers its best point, and hides its infinities."""

    def __init__(self, objective: Callable[[Array], tuple[float, Array]], start: Array) -> None:
        self._objective = objective
        self.theta, self.value, self.gradient = np.array(start), math.inf, np.zeros(len(start))

    def __call__(self, theta: Array) -> tuple[float, Array]:
        value, gradient = self._objective(theta)
        if value < self.value:
            self.theta, self.value, self.gradient = theta.copy(), value, gradient
        if math.isfinite(value) or not math.isfinite(self.value):
            return value, gradient
        # A bowl around the best point makes the line search shorten its step.
        return self.value + abs(self.gradient @ (theta - self.theta)), -3 * self.gradient


def minimize(
    objective: Callable[[Array], tuple[float, Array]], start: Array, bounds: Array
) -> tuple[Array, float, bool]:
    """Return the best point, its value, and whether the objective is still steep there."""
    best = _Tracked(objective, start)
    scipy.optimize.minimize(best, start, method="L-BFGS-B", jac=True, bounds=bounds)
    is_blocked = np.where(best.gradient > 0, best.theta <= bounds[:, 0], best.theta >= bounds[:, 1])
    gradient = best.gradient[~is_blocked]
    # The objective and its curvature both grow with the data, so a true optimum's gradient is far less.
    return best.theta, best.value, bool(gradient @ gradient > 1 + abs(best.value) / 100)
