"""Fisher scoring within bounds: Newton's method with the Fisher information in place of the Hessian.

Each step maximizes the quadratic model of the log-likelihood over a box, which is the bounds cut down to a
trust region. Cost: one evaluation of the likelihood, its gradient and its information a step, and about
five steps from a fair start, in any units. ``theta`` holds the logarithms of the hyperparameters.

Guinness, "Gaussian process learning via Fisher scoring of Vecchia's approximation", arXiv 1905.08374.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
import scipy.optimize

from hodlrkit.support._checks import Array
from hodlrkit.support._errors import NotPositiveDefiniteError

_MOST_STEPS = 60
# The half-width of the trust region, in the logarithm of a hyperparameter.
_WIDEST_RADIUS, _LEAST_RADIUS = 2.0, 1e-7
# The quadratic model holds this many times farther in a variance that steps on the linear scale.
_LINEAR_REACH = 4.0
# Over a step this short, the likelihood is nearly quadratic.
_SHORT_STEP = 0.4
# In nats. A search that can gain no more although this little is promised has still found the optimum.
_LOST_IN_ROUNDING = 0.5
#: A step also counts as short if it moves the observations' conditional variance by less than this share.
SLIGHT_CHANGE = 0.1

#: Recent steps, each with the fall of the gradient along it. They show how the Hessian differs.
Secants: TypeAlias = tuple[tuple[Array, Array], ...]


class Score(NamedTuple):
    value: float
    gradient: Array
    information: Array
    #: The number of observations.
    size: int

    def shares(self) -> Array:
        """By what share each entry of theta moves the variance of an observation given the rest."""
        return np.sqrt(2 * np.abs(self.information.diagonal()) / self.size)


class Optimum(NamedTuple):
    theta: Array
    value: float
    converged: bool
    #: The last score, which may be from one short step before ``theta``.
    score: Score
    secants: Secants = ()

    @classmethod
    def failed(cls, theta: Array) -> "Optimum":
        """The end of a search that found no likelihood at all."""
        return cls(theta, -np.inf, False, Score(-np.inf, 0 * theta, np.diag(0 * theta), 1))


class Gains(NamedTuple):
    """The search ends with a step that promises fewer nats than these."""

    negligible: float
    #: For a short step, which is then taken without evaluating its end.
    unchecked: float


def fisher_scoring(
    score: Callable[[Array], Score],
    start: Array,
    bounds: Array,
    linear_below: Array,
    gains: Gains,
    report: Callable[[int, int], object],
    secants: Secants = (),
    most_refusals: float = np.inf,
) -> Optimum:
    """Maximize ``score``, which may refuse a point with ``NotPositiveDefiniteError``.

    On the log scale a variance near zero has no gradient, and would neither reach its bound nor leave it. So
    a hyperparameter steps on the linear scale while its information is less than its ``linear_below``.
    ``secants`` come from a search of nearly the same likelihood that ended at ``start``.
    The search gives up after ``most_refusals`` such errors.
    """
    theta, radius, converged = np.clip(start, *bounds.T), _WIDEST_RADIUS, False
    # At the edge of singularity rounding can pass for an optimum.
    is_at_edge = False
    if (here := _unless_refused(score, theta)) is None:
        return Optimum.failed(theta)
    for count in range(1, _MOST_STEPS + 1):
        report(count, count + 1)
        is_linear = np.abs(here.information.diagonal()) < linear_below
        # A variance far too small to matter may grow in one step until it does.
        until_it_matters = -np.log(np.maximum(here.shares(), 1e-30)) / _WIDEST_RADIUS
        reach = np.where(is_linear, np.maximum(_LINEAR_REACH, until_it_matters), 1.0)
        curvature = _with_secants(here.information, secants)
        # This keeps in place what the data do not determine.
        curvature = curvature + np.diag(gains.negligible * ~is_linear / _WIDEST_RADIUS**2)
        room = bounds - theta[:, None]
        step, gain = _best_step(here.gradient, curvature, room, _WIDEST_RADIUS * reach, is_linear)
        if gain < gains.unchecked and _is_short(step, here, is_linear):
            report(count + 1, count + 1)
            end, secants = np.clip(theta + step, *bounds.T), _rescaled(secants, step * is_linear)
            return Optimum(end, here.value + gain, not is_at_edge, here, secants)
        is_last, gain_left = gain < gains.negligible, gain
        if radius < _WIDEST_RADIUS:
            step, gain = _best_step(here.gradient, curvature, room, radius * reach, is_linear)

        trial = np.clip(theta + step, *bounds.T)
        there = _unless_refused(score, trial)
        rise = -np.inf if there is None else there.value - here.value
        most_refusals -= there is None
        is_at_edge = there is None or (is_at_edge and rise < gain / 10)
        if there is not None and _is_short(step, here, is_linear):
            change = here.gradient - there.gradient / np.exp(step * is_linear)
            secants = (*secants[-len(theta) :], (np.where(is_linear, np.expm1(step), step), change))
        elif rise > 0:
            secants = ()
        if there is not None and rise > 0:
            theta, here, secants = trial, there, _rescaled(secants, step * is_linear)
        if rise < gain / 10:
            radius = np.abs(step / reach).max() / 3
        elif rise > gain / 2:
            radius = min(3 * radius, _WIDEST_RADIUS)
        is_stuck = radius < _LEAST_RADIUS or (rise <= 0 and gain < gains.negligible / 10)
        if is_last or is_stuck or most_refusals == 0:
            converged = gain_left < _LOST_IN_ROUNDING and not is_at_edge
            break
    report(count + 1, count + 1)
    return Optimum(theta, here.value, converged, here, secants)


def _unless_refused(score: Callable[[Array], Score], theta: Array) -> Score | None:
    try:
        return score(theta)
    except NotPositiveDefiniteError:
        return None


def _is_short(step: Array, here: Score, is_linear: Array) -> bool:
    """A variance that is small beside the others can change by any factor."""
    is_slight = is_linear & (here.shares() * np.abs(np.expm1(step)) < SLIGHT_CHANGE)
    return bool(((np.abs(step) < _SHORT_STEP) | is_slight).all())


def _rescaled(secants: Secants, step: Array) -> Secants:
    """A linear variable is measured in units of its current value, which this step has changed."""
    return tuple((old / np.exp(step), change * np.exp(step)) for old, change in secants)


def _best_step(
    gradient: Array, curvature: Array, room: Array, radii: Array, is_linear: Array
) -> tuple[Array, float]:
    """The maximum of the quadratic model within the box, and the gain that it promises.

    A linear variable is u = exp(step) − 1. It has the same gradient and information as the step itself.
    """
    box = np.clip(room, -radii[:, None], radii[:, None])
    box[is_linear] = np.expm1(np.maximum(box[is_linear], -_WIDEST_RADIUS * _LINEAR_REACH))
    scales = np.sqrt(np.maximum(curvature.diagonal(), 1e-60))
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


def _with_secants(information: Array, secants: Secants) -> Array:
    """BFGS updates towards the Hessian, which differs from the information where the model fits badly."""
    for step, change in secants:
        expected = step @ information @ step
        if step @ change > 10 * expected > 0:
            # Data that vary far more than the bounds let the model are this much more informative throughout.
            information = information * (step @ change) / expected
        image = information @ step
        if (expected := step @ image) > 0:
            # Powell's damping: where the likelihood is flat or convex, the curvature stays positive.
            if (found := step @ change) < expected / 10:
                change = image + (change - image) * 0.9 * expected / (expected - found)
            information = information + np.outer(change, change) / (step @ change)
            information = information - np.outer(image, image) / expected
    return information
