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
# In nats for each observation. Farther from the optimum, a long step's secant leads poor starts astray.
_NEAR_OPTIMUM = 0.01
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
    #: Whether the last steps followed the exact model's gradient, and not an approximation's.
    is_corrected: bool = False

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
    theta = np.clip(start, *bounds.T)
    if (here := _unless_refused(score, theta)) is None:
        return Optimum.failed(theta)
    radius, converged = _WIDEST_RADIUS, False
    # At the edge of singularity rounding can pass for an optimum.
    is_at_edge = False
    for count in range(1, _MOST_STEPS + 1):
        report(count, count + 1)
        model = _Quadratic(here, secants, bounds - theta[:, None], linear_below, gains.negligible)
        step, gain = model.best_step(_WIDEST_RADIUS)
        if gain < gains.unchecked and model.is_short(step):
            report(count + 1, count + 1)
            end = np.clip(theta + step, *bounds.T)
            return Optimum(end, here.value + gain, not is_at_edge, here, model.rescaled(secants, step))
        gain_left = gain
        if radius < _WIDEST_RADIUS:
            step, gain = model.best_step(radius)

        trial = np.clip(theta + step, *bounds.T)
        there = _unless_refused(score, trial)
        if there is None:
            rise, is_at_edge = -np.inf, True
            most_refusals -= 1
        else:
            rise = there.value - here.value
            is_at_edge = is_at_edge and rise < gain / 10
            if model.is_short(step):
                secants = (*secants[-len(theta) :], model.secant(step, there))
            elif rise < gain / 2 and there.gradient @ step < 0 and gain < _NEAR_OPTIMUM * here.size:
                # It overshot. Data that are smoother than the kernel would otherwise zigzag along a ridge.
                secants = (model.secant(step, there),)
            elif rise > 0:
                secants = ()
            if rise > 0:
                theta, here, secants = trial, there, model.rescaled(secants, step)

        if rise < gain / 10:
            radius = np.abs(step / model.reach).max() / 3
        elif rise > gain / 2:
            radius = min(3 * radius, _WIDEST_RADIUS)
        is_stuck = radius < _LEAST_RADIUS or (rise <= 0 and gain < gains.negligible / 10)
        if gain_left < gains.negligible or is_stuck or most_refusals == 0:
            converged = gain_left < _LOST_IN_ROUNDING and not is_at_edge
            break
    report(count + 1, count + 1)
    return Optimum(theta, here.value, converged, here, secants)


def _unless_refused(score: Callable[[Array], Score], theta: Array) -> Score | None:
    try:
        return score(theta)
    except NotPositiveDefiniteError:
        return None


class _Quadratic:
    """The model of the log-likelihood about one point. ``room`` holds the steps that reach the bounds.

    A linear variable is u = exp(step) − 1. It has the same gradient and information as the step itself.
    """

    def __init__(
        self, here: Score, secants: Secants, room: Array, linear_below: Array, negligible: float
    ) -> None:
        self._here, self._room = here, room
        self._is_linear = np.abs(here.information.diagonal()) < linear_below
        # A variance far too small to matter may grow in one step until it does.
        until_it_matters = -np.log(np.maximum(here.shares(), 1e-30)) / _WIDEST_RADIUS
        #: How far each entry may step, in units of the trust region's radius.
        self.reach = np.where(self._is_linear, np.maximum(_LINEAR_REACH, until_it_matters), 1.0)
        # This keeps in place what the data do not determine.
        damping = np.diag(negligible * ~self._is_linear / _WIDEST_RADIUS**2)
        self._curvature = _with_secants(here.information, secants) + damping

    def best_step(self, radius: float) -> tuple[Array, float]:
        """The maximum within the trust region and the bounds, and the gain that it promises."""
        gradient, curvature, is_linear = self._here.gradient, self._curvature, self._is_linear
        radii = radius * self.reach[:, None]
        box = np.clip(self._room, -radii, radii)
        box[is_linear] = np.expm1(np.maximum(box[is_linear], -_WIDEST_RADIUS * _LINEAR_REACH))
        # Scaled to a unit diagonal, it is a least-squares problem with a root of the curvature.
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

    def is_short(self, step: Array) -> bool:
        """A variance that is small beside the others can change by any factor."""
        is_slight = self._is_linear & (self._here.shares() * np.abs(np.expm1(step)) < SLIGHT_CHANGE)
        return bool(((np.abs(step) < _SHORT_STEP) | is_slight).all())

    def secant(self, step: Array, there: Score) -> tuple[Array, Array]:
        """The step and the fall of the gradient along it, in this model's variables."""
        fall = self._here.gradient - there.gradient / np.exp(step * self._is_linear)
        return np.where(self._is_linear, np.expm1(step), step), fall

    def rescaled(self, secants: Secants, step: Array) -> Secants:
        """A linear variable is measured in units of its current value, which this step changes."""
        factors = np.exp(step * self._is_linear)
        return tuple((old / factors, fall * factors) for old, fall in secants)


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
