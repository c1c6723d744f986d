"""Fisher scoring within bounds: Newton's method with the Fisher information in place of the Hessian.

Each step maximizes the quadratic model of the log-likelihood over a box, which is the bounds cut down to a
trust region. Cost: one evaluation of the likelihood, its gradient and its information a step, and about
five steps from a fair start, in any units.

Guinness, "Gaussian process learning via Fisher scoring of Vecchia's approximation", arXiv 1905.08374.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from hodlrkit.support._checks import Array

_MOST_STEPS = 60
# The half-width of the trust region, in the logarithm of a hyperparameter.
_WIDEST_RADIUS, _LEAST_RADIUS = 2.0, 1e-7
# The quadratic model holds this many times farther in a variance that steps on the linear scale.
_LINEAR_REACH = 4.0
# Over a step this short, the likelihood is nearly quadratic.
_SHORT_STEP = 0.4


class Score(NamedTuple):
    value: float
    gradient: Array
    information: Array


class Optimum(NamedTuple):
    theta: Array
    value: float
    converged: bool


def fisher_scoring(
    score: Callable[[Array], Score | None],
    start: Array,
    bounds: Array,
    linear_below: Array,
    tolerance: float,
    report: Callable[[int, int], None],
) -> Optimum:
    """Maximize until a step promises less than ``tolerance`` nats.

    ``score`` returns None where the covariance is not positive definite. On the log scale a variance near
    zero has no gradient, and would neither reach its bound nor leave it. So a hyperparameter steps on the
    linear scale while its information is less than its entry of ``linear_below``.
    """
    theta, radius = np.clip(start, *bounds.T), _WIDEST_RADIUS
    secants: list[tuple[Array, Array]] = []
    if (here := score(theta)) is None:
        return Optimum(theta, -np.inf, False)
    for count in range(1, _MOST_STEPS + 1):
        report(count, _MOST_STEPS)
        is_linear = np.abs(here.information.diagonal()) < linear_below
        reach = np.where(is_linear, _LINEAR_REACH, 1.0)
        curvature = _with_secants(here.information, secants)
        # This keeps in place what the data do not determine.
        curvature = curvature + np.diag(tolerance * ~is_linear / _WIDEST_RADIUS**2)
        room = bounds - theta[:, None]
        step, gain = _best_step(here.gradient, curvature, room, _WIDEST_RADIUS * reach, is_linear)
        is_last = gain < tolerance
        if is_last and np.abs(step).max() < _SHORT_STEP:
            return Optimum(np.clip(theta + step, *bounds.T), here.value + gain, True)
        if radius < _WIDEST_RADIUS:
            step, gain = _best_step(here.gradient, curvature, room, radius * reach, is_linear)

        trial = np.clip(theta + step, *bounds.T)
        there = score(trial)
        rise = -np.inf if there is None else there.value - here.value
        if there is not None and np.abs(step).max() < _SHORT_STEP:
            secants = [*secants[-len(theta) :], (step, here.gradient - there.gradient)]
        elif rise > 0:
            secants = []
        if there is not None and rise > 0:
            theta, here = trial, there
        if is_last:
            return Optimum(theta, here.value, True)
        if rise < gain / 10:
            radius = np.abs(step / reach).max() / 3
        elif rise > gain / 2:
            radius = min(3 * radius, _WIDEST_RADIUS)
        if radius < _LEAST_RADIUS or (rise <= 0 and gain < tolerance / 10):
            return Optimum(theta, here.value, gain < tolerance and there is not None)
    return Optimum(theta, here.value, False)


def _best_step(
    gradient: Array, curvature: Array, room: Array, radii: Array, is_linear: Array
) -> tuple[Array, float]:
    """The maximum of the quadratic model within the box, and the gain that it promises.

    A linear variable is u = exp(step) − 1. It has the same gradient and information as the step itself.
    """
    box = np.clip(room, -radii[:, None], radii[:, None])
    box[is_linear] = np.expm1(box[is_linear])
    scales = _scales(curvature)
    values, vectors = scipy.linalg.eigh(curvature / np.outer(scales, scales))
    roots = np.sqrt(np.maximum(values, 1e-12))
    low, high = box.T * scales
    target = vectors.T @ (gradient / scales) / roots
    limits = (low, np.maximum(high, np.nextafter(low, np.inf)))
    solution = scipy.optimize.lsq_linear(roots[:, None] * vectors.T, target, limits, "bvls", tol=1e-14)
    step = np.clip(solution.x / scales, *box.T)
    gain = float(gradient @ step - step @ curvature @ step / 2)
    step[is_linear] = np.log1p(step[is_linear])
    return step, gain


def _with_secants(information: Array, secants: list[tuple[Array, Array]]) -> Array:
    """BFGS updates towards the Hessian, which differs from the information where the model fits badly."""
    for step, change in secants:
        expected = step @ information @ step
        if step @ change > 10 * expected > 0:
            # Data that vary far more than the bounds let the model are this much more informative throughout.
            information = information * (step @ change) / expected
        if step @ change > expected / 10 > 0:
            image = information @ step
            information = information + np.outer(change, change) / (step @ change)
            information = information - np.outer(image, image) / (step @ image)
    return information


def _scales(information: Array) -> Array:
    return np.sqrt(np.maximum(information.diagonal(), 1e-60))
