"""L-BFGS-B, as in scikit-learn, for an objective that is infinite wherever the covariance is indefinite.

SciPy's routine stops at an infinity, and where rounding in the objective defeats its line search, often
with a report of success. Here it steps back from an infinity, and its end is checked along the gradient.

Byrd, Lu, Nocedal and Zhu, "A limited memory algorithm for bound constrained optimization", 1995.
"""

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
# Where the search ends with a large gradient, steps of these lengths in a logarithm must gain less than this.
_CHECKED_STEPS, _CLEAR_GAIN = (1.0, 0.1, 0.01), 0.1


class _Tracked:
    """An objective that remembers its best point, and hides its infinities."""

    def __init__(self, objective: Callable[[Array], tuple[float, Array]], start: Array) -> None:
        self._objective = objective
        self.theta, self.value, self.gradient = np.array(start), math.inf, np.zeros(len(start))
        self.met_infinity = False

    def __call__(self, theta: Array) -> tuple[float, Array]:
        if math.isfinite(self.value) and np.array_equal(theta, self.theta):
            return self.value, self.gradient
        value, gradient = self._objective(theta)
        if value < self.value:
            self.theta, self.value, self.gradient = theta.copy(), value, gradient
        if math.isfinite(value) or not math.isfinite(self.value):
            return value, gradient
        # A bowl around the best point makes the line search shorten its step.
        self.met_infinity = True
        return self.value + abs(self.gradient @ (theta - self.theta)), -3 * self.gradient

    def free_gradient(self, bounds: Array) -> Array:
        """The gradient without the entries that push against a bound."""
        is_blocked = np.where(self.gradient > 0, self.theta <= bounds[:, 0], self.theta >= bounds[:, 1])
        return np.where(is_blocked, 0.0, self.gradient)


def minimize(
    objective: Callable[[Array], tuple[float, Array]], start: Array, bounds: Array
) -> tuple[Array, float]:
    """Return the best point and its value, which is infinite only if the start's is."""
    best = _Tracked(objective, start)
    for _ in range(_ROUNDS):
        best.met_infinity = False
        result = scipy.optimize.minimize(best, best.theta, method="L-BFGS-B", jac=True, bounds=bounds)
        gradient, is_at_edge = best.free_gradient(bounds), best.met_infinity
        # The objective and its curvature both grow with the data, so a true optimum's gradient is far less.
        if gradient @ gradient > 1 + abs(best.value) / 100:
            if _descends(best, gradient, bounds):
                continue
            if is_at_edge or result.status:
                break
        promised = gradient @ result.hess_inv.dot(gradient) / 2 if "hess_inv" in result else 0.0
        if (is_at_edge or result.status) and promised > _NEGLIGIBLE_GAIN:
            break
        return best.theta, best.value
    cause = "the covariance is not positive definite beyond" if is_at_edge else "L-BFGS made no more progress"
    warn(
        f"The fit stopped short of an optimum: {cause}. Raise alpha, add a WhiteKernel, scale the data, or "
        "lower tol.",
        ConvergenceWarning,
    )
    return best.theta, best.value


def _descends(best: _Tracked, gradient: Array, bounds: Array) -> bool:
    """Try a few steps down the gradient, and keep the first that gains more than rounding could."""
    theta, value = best.theta, best.value
    for length in _CHECKED_STEPS:
        best(np.clip(theta - length * gradient / np.abs(gradient).max(), *bounds.T))
        if best.value < value - _CLEAR_GAIN:
            return True
    return False
