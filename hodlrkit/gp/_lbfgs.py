"""scikit-learn's search: L-BFGS-B from each start, through the hooks that a subclass may override.

SciPy's routine stops where the covariance is indefinite and the objective infinite. Here it steps back. If it
ends on a plateau or short of the optimum, the package's own search goes on from there.

Byrd, Lu, Nocedal and Zhu, "A limited memory algorithm for bound constrained optimization", 1995.
"""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
import scipy.optimize

from hodlrkit.gp._process import warn_if_slow
from hodlrkit.gp._search import Search, warn_if_short
from hodlrkit.gp._setting import Setting
from hodlrkit.kernels._hyperparameters import set_theta
from hodlrkit.support._checks import Array, as_reporter
from hodlrkit.support._errors import NotPositiveDefiniteError

# The estimates stay those of scikit-learn's L-BFGS, unless going on from them gains this many nats.
_CLEAR_GAIN = 0.05


def search_as_scikit_learn(regressor: Any, setting: Setting) -> tuple[Array, float | None]:
    """L-BFGS or the user's own search. Return ``theta``, and the value that an own search reports."""
    warn_if_slow(setting, will_search=True)
    model, backend, report = setting.model, setting.backend, as_reporter(regressor.progress)
    likelihood = setting.likelihood(regressor.y_train_, regressor.reml)
    search = Search(model, likelihood, backend, setting.max_kl, report)
    starts = [model.kernel.theta, *regressor._restarts()]

    def best_end(optimize: Callable[..., Any], log_likelihood: Callable[..., Any]) -> tuple[Array, float]:
        counter = itertools.count(1)

        def objective(theta: Array, eval_gradient: bool = True) -> Any:
            count = next(counter)
            report("fit: likelihoods", count, count + 1)
            if not eval_gradient:
                return -log_likelihood(theta)
            value, gradient = log_likelihood(theta, eval_gradient=True)
            return -value, -gradient

        theta, least, *_ = min(
            (optimize(objective, each, search.bounds) for each in starts), key=itemgetter(1)
        )
        total = next(counter)
        report("fit: likelihoods", total, total)
        return theta, -least

    if regressor._has_own_search():
        if setting.method == "multiscale":
            # Another optimizer needs one smooth objective, so the pattern is that of a rough estimate.
            backend = backend.held_at(search.rough_model(starts[0]), setting.max_kl)
        regressor._cache["searching"] = backend
        own_likelihood = functools.partial(regressor.log_marginal_likelihood, clone_kernel=False)
        end = best_end(regressor._constrained_optimization, own_likelihood)
        del regressor._cache["searching"]
        return end

    def log_likelihood(theta: Array, eval_gradient: bool) -> tuple[float, Array]:
        set_theta(regressor.kernel_, theta)
        try:
            sums = backend.sums(replace(model, kernel=regressor.kernel_), likelihood.columns, eval_gradient)
        except NotPositiveDefiniteError:
            return -math.inf, np.zeros(len(theta))
        return likelihood.value(sums), likelihood.gradient(sums)

    theta, value = best_end(minimize, log_likelihood)
    if math.isinf(value) and not model.noise.any():
        return theta, None  # As in scikit-learn, the error that follows asks for some noise.
    return unless_improved(search, theta, -value), None


def unless_improved(search: Search, theta: Array, least: float) -> Array:
    """L-BFGS's estimates, unless the package's own search goes on to clearly better ones."""
    end = search.go_on(theta)
    warn_if_short(end)
    return end.theta if end.value > _CLEAR_GAIN - least else theta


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
