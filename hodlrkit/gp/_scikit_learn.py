"""What the regressor and the classifier both imitate of scikit-learn: its checks of the data, and its search.

That search is L-BFGS-B, or the user's own optimizer, from each start. SciPy's routine stops where the
covariance is indefinite and the objective infinite. Here it steps back. If it ends on a plateau or short of
the optimum, the package's own search goes on from there.

Byrd, Lu, Nocedal and Zhu, "A limited memory algorithm for bound constrained optimization", 1995.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
from sklearn.utils.validation import validate_data

from hodlrkit.gp._inputs import require_numeric_columns
from hodlrkit.gp._search import Search, warn_if_short
from hodlrkit.support._checks import Array, Reporter

# The estimates stay those of scikit-learn's L-BFGS, unless going on from them gains this many nats.
_CLEAR_GAIN = 0.05


def validated(estimator: Any, kernel: Any, X: Any, y: Any = "no_validation", **options: Any) -> Any:
    """scikit-learn's ``validate_data``, after the checks whose errors can name a mask or a column."""
    refuse_masks(X=X, y=y)
    if not kernel.requires_vector_input:
        return validate_data(estimator, X, y, dtype=None, ensure_2d=False, **options)
    require_numeric_columns(X, "X")
    return validate_data(estimator, X, y, dtype="numeric", **options)


def refuse_masks(**arrays: Any) -> None:
    for name, array in arrays.items():
        if np.ma.is_masked(array):
            raise ValueError(f"{name} has masked entries. Drop them or fill them in first.")


def random_starts(kernel: Any, count: int, rng: np.random.RandomState) -> list[Array]:
    if count and not np.isfinite(kernel.bounds).all():
        raise ValueError("n_restarts_optimizer > 0 requires that all bounds are finite.")
    return [rng.uniform(*kernel.bounds.T) for _ in range(count)]


def best_end(
    optimizer: Callable[..., Any],
    log_likelihood: Callable[..., Any],
    kernel: Any,
    restarts: list[Array],
    report: Reporter,
) -> tuple[Array, float]:
    """Run an optimizer from the kernel's values and from each restart. Return the best theta and its value.

    The two functions are called as ``_constrained_optimization`` and ``log_marginal_likelihood`` are.
    """
    counter = itertools.count(1)

    def objective(theta: Array, eval_gradient: bool = True) -> Any:
        count = next(counter)
        report("fit: likelihoods", count, count + 1)
        if not eval_gradient:
            return -log_likelihood(theta)
        value, gradient = log_likelihood(theta, eval_gradient=True)
        return -value, -gradient

    ends = [optimizer(objective, start, kernel.bounds) for start in (kernel.theta, *restarts)]
    total = next(counter)
    report("fit: likelihoods", total, total)
    theta, least, *_ = min(ends, key=lambda end: end[1])
    return theta, -least


def unless_improved(search: Search, theta: Array, value: float) -> Array:
    """L-BFGS's estimates, unless the package's own search goes on to clearly better ones."""
    end = search.go_on(theta)
    warn_if_short(end)
    return end.theta if end.value > value + _CLEAR_GAIN else theta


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


def lbfgs(
    objective: Callable[[Array], tuple[float, Array]], start: Array, bounds: Array
) -> tuple[Array, float, bool]:
    """Return the best point, its value, and whether the objective is still steep there."""
    best = _Tracked(objective, start)
    scipy.optimize.minimize(best, start, method="L-BFGS-B", jac=True, bounds=bounds)
    is_blocked = np.where(best.gradient > 0, best.theta <= bounds[:, 0], best.theta >= bounds[:, 1])
    gradient = best.gradient[~is_blocked]
    # The objective and its curvature both grow with the data, so a true optimum's gradient is far less.
    return best.theta, best.value, bool(gradient @ gradient > 1 + abs(best.value) / 100)
