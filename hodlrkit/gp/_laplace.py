"""Laplace's approximation of the likelihood, for observations that are not Gaussian.

The field is η = offset + B β + K a. With the log-density ℓ(η) and the weights w = −ℓ″, each Newton step to
the mode is a Gaussian problem with the covariance A = K + diag(1/w). Conjugate gradients solve it on the
product with K, so the mode is the exact model's, and the format's factor H only preconditions. At the mode

    log q = ℓ − ½ aᵀK a − ½ (log det H + Σ log w),
    ∂ log q = ½ aᵀK′a − ½ tr(H⁻¹K′) + uᵀK′a,      u = A⁻¹ t / w,      t = −½ (1 − diag(H⁻¹) / w) ∂ log w / ∂η.

t is the slope of the determinant's term in η, so u accounts for the mode's own movement. The coefficients β
and the dispersion are profiled out: at each kernel, an inner search maximizes log q over them.

Cost: a few factorizations and a few dozen products from a nearby mode, and several times that from afar.

Rasmussen and Williams, "Gaussian Processes for Machine Learning", Sections 3.4 and 5.5.1.
"""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.optimize

from hodlrkit.gp._backend import Backend, Model, NoisyFactor, inner_products
from hodlrkit.gp._families import Family, log_predictive_density
from hodlrkit.gp._fisher_scoring import Gains, Optimum, Score, fisher_scoring
from hodlrkit.gp._likelihood import FalseMaximum, basis_on_rows
from hodlrkit.linalg._conjugate_gradients import conjugate_gradients
from hodlrkit.products._kernel_matrix import cheapest_product
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import NotPositiveDefiniteError

DISPERSION_BOUNDS = (1e-7, 1e5)
#: The nats that an evaluation may leave ungained: in a search, for a posterior, and for a smooth function.
ROUGH, FINE, SMOOTH = 1e-3, 1e-6, 1e-10
# A weight counts as at least this share of the prior's precision, which moves log q by less than that.
_LEAST_WEIGHT = 1e-9
# Each Newton step is solved to this share of the step before.
_FORCING = 0.02
# A factor preconditions until some noise has changed by this many factors of e. That saves 30% of a mode.
_STALE = 2.0
# The step of a central difference, in a logarithm or in standard errors. Its square is the relative error.
_DIFFERENCE = 0.02
# In nats. Where the data have no field, chance moves a leave-one-out score by one or two.
_CLEARLY_WORSE = 5.0
# With k controls for each event, a sample keeps about k / (k + 1) of the information.
_CONTROLS_PER_EVENT, _FEWEST_CONTROLS = 3, 40
# From a cold start on separated classes, the mode takes about twenty.
_MOST_NEWTON_STEPS = 200
_NO_MODE = (
    "Newton's method did not find the field's mode: the covariance is indefinite, or singular to rounding "
    "beside observations this precise. Check the kernel, or add a WhiteKernel."
)


class Start(NamedTuple):
    """Where an evaluation starts. ``field`` and ``weights`` are η and a, or None for a cold start."""

    coefficients: Array
    dispersion: float
    field: Any = None
    weights: Any = None


@dataclass(frozen=True)
class Mode:
    """Laplace's approximation at one kernel, trend and dispersion."""

    at: Start
    #: 1 / w.
    noise: Array
    value: float
    #: About the variance of the field at each point, given the other observations.
    left_out_variances: Array
    #: u.
    adjoint: Array
    #: In β, and then in the logarithm of any dispersion.
    gradient: Array
    information: Array


class LaplaceLikelihood:
    """A ``Likelihood`` whose evaluations each start from the one before, which is kept in ``start``."""

    # Nothing offsets the error of log det H here, as the quadratic form does in the Gaussian likelihood.
    loosest_nats_per_point: ClassVar[float] = 3e-4
    # It is that of the Gaussian problem at the mode.
    has_exact_information: ClassVar[bool] = False

    def __init__(self, family: Family, y: Array, offset: Any, basis: Array, slack: float = ROUGH) -> None:
        self.family, self.y, self.basis, self.slack = family, y, basis, slack
        self.offset = np.broadcast_to(offset, y.shape)
        guess = family.guess(y) - self.offset
        self.residuals = (guess - basis @ (basis.T @ guess))[:, None]
        self.fits_dispersion = family.has_dispersion and not family.dispersion
        if self.fits_dispersion:
            family = replace(family, dispersion=float(np.clip(self.residuals.var() / 2, 1e-4, 0.5)))
        coefficients, self.has_maximum = regression(family, y, self.offset, basis)
        self.start = Start(coefficients, family.dispersion)
        self._without_field = self.offset + basis @ coefficients
        self.last: Any = None
        #: Where the pattern was chosen.
        self._planned: Start | None = None
        #: Whether a search has met a false maximum, and the ``theta`` and mode of its other trials.
        self._went_astray = False
        self._trials: list[tuple[Array, Mode]] = []

    def on_subset(self, rows: Array, shift: float = 0.0) -> "LaplaceLikelihood":
        family, offset = self.family.on_subset(rows), self.offset[rows] + shift
        return LaplaceLikelihood(family, self.y[rows], offset, basis_on_rows(self.basis, rows), self.slack)

    def thinned(self) -> "tuple[Array, LaplaceLikelihood] | None":
        """A case-control sample of rare events. Keeping a share of the others shifts the log odds."""
        is_zero, is_full = self.y == 0, self.family.is_full(self.y)
        is_common, sign = (is_full, 1) if is_full.sum() > is_zero.sum() else (is_zero, -1)
        common, events = np.flatnonzero(is_common), np.flatnonzero(~is_common)
        kept = max(_CONTROLS_PER_EVENT * len(events), _FEWEST_CONTROLS)
        if 2 * kept > len(common):
            return None
        rows = np.union1d(events, np.random.default_rng(0).choice(common, kept, replace=False))
        return rows, self.on_subset(rows, sign * math.log(kept / len(common)))

    def correction_at(self, backend: Backend, model: Model, tick: object) -> None:
        """Only a Gaussian likelihood has one."""

    def hold(self, backend: Backend, model: Model, max_kl: float | None) -> Backend:
        if backend.expected_kl == 0:  # A tree does not depend on the noise.
            return backend.held_at(model.with_more_noise(1.0), max_kl)
        problem = ModeProblem(self, backend, model, ROUGH)
        self.start = self._planned = problem.newton(self.start)
        return backend.held_at(model.with_more_noise(problem.noise_at(self.start)), max_kl)

    def value_at(self, backend: Backend, model: Model) -> float:
        return self.profile(backend, model)[1].value

    def value_and_gradient_at(self, backend: Backend, model: Model) -> tuple[float, Array]:
        problem, mode = self.profile(backend, model)
        return mode.value, problem.score(mode).gradient

    def score_at(self, backend: Backend, model: Model) -> Score:
        start = self.start
        problem, mode = self.profile(backend, model)
        if self._is_false(mode):
            self.start, self._went_astray = start, True
            raise FalseMaximum
        self._trials.append((model.kernel.theta, mode))
        return problem.score(mode)

    def profile(self, backend: Backend, model: Model) -> tuple["ModeProblem", Mode]:
        """The mode at the best trend and dispersion for this kernel."""
        problem = ModeProblem(self, backend, model, self.slack)
        try:
            mode = problem.profile(self.start)
        except NotPositiveDefiniteError:
            if self._planned is None or self._planned is self.start:
                raise
            # A distant trial's weights can differ from a pattern's by more than its basis resolves.
            mode = problem.profile(self._planned)
        self.start, self.last = mode.at, mode
        return problem, mode

    def predicts_well(self, mode: Mode, with_spread: bool) -> bool:
        """Whether the leave-one-out log score is not clearly worse than that of the trend alone."""
        return self._left_out_score(mode, with_spread) > self._value_without_field(mode) - _CLEARLY_WORSE

    def instead_of_false_maximum(self, end: Optimum) -> Array | None:
        """If a search has met one, the trial that predicts best. None if the search's own end will do."""
        if not self._went_astray:
            return None
        is_found = end.converged and math.isfinite(end.value)
        if not self._trials:
            return None if is_found else end.theta
        thetas = np.array([theta for theta, _ in self._trials])
        scores = np.array([self._left_out_score(mode, with_spread=True) for _, mode in self._trials])
        nearest_to_end = np.abs(thetas - end.theta).sum(axis=1).argmin()
        if is_found and scores[nearest_to_end] >= scores.max() - _CLEARLY_WORSE:
            return None
        return thetas[scores.argmax()]

    def _is_false(self, mode: Mode) -> bool:
        """Whether log q beats that of no field, although the field predicts clearly worse than none.

        Where events are the rarer outcome, log q is often highest at a huge uncorrelated field with a spike
        at each event. It overlooks how many more spikes that implies.
        """
        # A true field may fail either test: the first if it is mostly noise, the second if it is huge.
        is_sound = self.predicts_well(mode, with_spread=False) or self.predicts_well(mode, with_spread=True)
        return not is_sound and mode.value > self._value_without_field(mode)

    def _left_out_score(self, mode: Mode, with_spread: bool) -> float:
        family, variances = replace(self.family, dispersion=mode.at.dispersion), mode.left_out_variances
        means = mode.at.field - variances * mode.at.weights
        if with_spread:
            return float(log_predictive_density(family, self.y, means, variances).sum())
        return float(family.log_density(self.y, means).sum())

    def _value_without_field(self, mode: Mode) -> float:
        family = replace(self.family, dispersion=mode.at.dispersion)
        return float(family.log_density(self.y, self._without_field).sum())

    def budget(self, max_kl: float) -> float:
        """The KL of a pattern that moves the trend, the dispersion and the standard errors only slightly."""
        return max(max_kl, min(max_kl, 1.0) * self.loosest_nats_per_point * len(self.y))

    def observed_information(self, backend: Backend, model: Model, at: Start) -> Array:
        """Minus the Hessian in ``theta``, the coefficients and any log dispersion, by central differences."""
        theta, nuisance = model.kernel.theta, _nuisance_of(at)
        count, size = len(theta), len(theta) + len(nuisance)

        def whole_gradient(step: Array) -> Array:
            kernel = copy.deepcopy(model.kernel)
            kernel.theta = theta + step
            problem = ModeProblem(self, backend, replace(model, kernel=kernel), self.slack)
            mode = problem.mode(at)
            return np.append(problem.score(mode).gradient, mode.gradient)

        hessian = np.zeros((size, size))
        for index, step in enumerate(_DIFFERENCE * np.eye(count)):
            hessian[index] = (whole_gradient(step) - whole_gradient(-step)) / (2 * _DIFFERENCE)
        hessian[count:, :count] = hessian[:count, count:].T
        if len(nuisance):
            problem = ModeProblem(self, backend, model, self.slack)
            errors = np.maximum(problem.mode(at).information.diagonal(), 1e-300) ** -0.5
            # No step may move the field or the dispersion far, however little is known.
            longest = np.append(1 / np.abs(self.basis).max(axis=0), 1.0)[: len(errors)]
            for index, step in enumerate(np.diag(_DIFFERENCE * np.minimum(errors, longest))):
                up, down = (problem.mode(_moved(at, nuisance + each)).gradient for each in (step, -step))
                hessian[count + index, count:] = (up - down) / (2 * step[index])
        return -(hessian + hessian.T) / 2


class ModeProblem:
    """The approximation at one kernel, whose product is set up once for any trend and dispersion."""

    def __init__(self, data: LaplaceLikelihood, backend: Backend, model: Model, slack: float) -> None:
        self._data, self._backend, self._model, self._slack = data, backend, model, slack
        self._variance = model.largest_variance()
        if not 0 < self._variance < math.inf:
            raise NotPositiveDefiniteError(f"The kernel's variance is {self._variance:g}. Check the kernel.")
        # No weight at the mode is much more than the largest at the observations' own guesses.
        own = data.start._replace(field=data.family.guess(data.y))
        least_noise = float(self.noise_at(own).min())
        rounding = 100 * EPS * self._variance * len(data.y)
        self._error = max(max(slack, 1e-6) * least_noise, rounding)
        self._prior = backend.prior(model, least_noise, self._error)
        self._last: tuple[Array, NoisyFactor] | None = None

    def profile(self, start: Start) -> Mode:
        """Fisher scoring in the coefficients and the dispersion."""
        size, trend_size = self._data.basis.shape
        best = self.mode(start)
        if not len(best.gradient):
            return best
        # A unit step moves the field by a deviation of the prior, or the dispersion by a factor of e.
        is_dispersion = np.arange(len(best.gradient)) == trend_size
        units = np.where(is_dispersion, 1.0, math.sqrt(size * max(self._variance, 1.0)))
        bounds = np.where(is_dispersion[:, None], np.log(DISPERSION_BOUNDS), [-np.inf, np.inf])
        first = np.clip(_nuisance_of(start)[: len(units)] / units, *bounds.T)

        def score(scaled: Array) -> Score:
            nonlocal best
            mode = best if np.array_equal(scaled, first) else self.mode(_moved(best.at, scaled * units))
            best = mode if mode.value > best.value else best
            return Score(mode.value, mode.gradient * units, mode.information * np.outer(units, units), size)

        gains, linear_below = Gains(self._slack, self._slack), np.where(is_dispersion, 1.0, 0.0)
        end = fisher_scoring(score, first, bounds, linear_below, gains, lambda done, total: None)
        return replace(best, value=max(end.value, best.value))

    def mode(self, start: Start) -> Mode:
        """The approximation at the trend and the dispersion of ``start``."""
        data, at = self._data, self.newton(start)
        family, noise = self._family(at), self.noise_at(at)
        factor = self._factor(noise, stale=0.0)
        weight, log_weight_slope = family.weight(data.y, at.field)
        # The shares of the field's precision at a point that come from the others, and from its own datum.
        from_others = noise * factor.inverse_diagonal()
        # The last factor is 1, unless the weight is below its floor and so no longer moves the noise.
        own = (1 - from_others) * (weight * noise) ** 2
        # t, u and K u.
        pull = -own * log_weight_slope / 2
        adjoint = self._solve(noise, noise * pull, _FORCING * math.sqrt(self._slack))
        response = self._times(adjoint)

        value = family.log_density(data.y, at.field).sum() - at.weights @ (at.field - self._mean(at)) / 2
        value -= (factor.logdet - np.log(noise).sum()) / 2
        # What the Newton steps have left undone would move the determinant in the first order.
        value += response @ (family.slope(data.y, at.field) - at.weights)

        gradient = data.basis.T @ (at.weights + adjoint)
        information = inner_products(data.basis, factor.solve(data.basis)) if data.basis.size else np.eye(0)
        if data.fits_dispersion:
            of_density, of_slope, of_log_weight = family.in_dispersion(data.y, at.field)
            gradient = np.append(gradient, (of_density - own * of_log_weight / 2 + response * of_slope).sum())
            information = np.pad(information, (0, 1))
            information[-1, -1] = np.square(from_others * of_log_weight).sum() / 2
        left_out = np.clip(noise / from_others - noise, 0, self._variance)
        return Mode(at, noise, float(value), left_out, adjoint, gradient, information)

    def score(self, mode: Mode) -> Score:
        """The gradient in ``theta``, and the information of the Gaussian problem at the mode."""
        weights = np.column_stack([mode.at.weights, mode.adjoint])
        images = self._prior.times(weights)
        # The columns A a and A u, for which the sums hold aᵀK′a and uᵀK′a if H is as good as exact.
        columns = images + mode.noise[:, None] * weights
        model = self._model.with_more_noise(mode.noise)
        if self._backend.expected_kl == 0:
            sums = self._backend.sums(model, columns, True)
            forms = -sums.gram_gradient[:, 0]
        else:
            sums = self._backend.sums(model, columns[:, :1], True)
            forms = self._derivatives_times(mode, images[:, 0]) @ weights
        gradient = forms @ [0.5, 1.0] - sums.logdet_gradient / 2
        first_column = np.eye(len(sums.gram), 1)
        return Score(mode.value, gradient, sums.information(first_column), len(weights))

    def newton(self, start: Start) -> Start:
        """The mode, at the trend and the dispersion of ``start``."""
        family, y, at = self._family(start), self._data.y, self._first_step(start)
        wanted, last = math.sqrt(self._slack), math.inf
        for _ in range(_MOST_NEWTON_STEPS):
            noise, residual = self.noise_at(at), family.slope(y, at.field) - at.weights
            # Newton's decrement, as if the points were independent.
            estimate = math.sqrt(residual @ (residual / (1 / noise + 1 / self._variance)))
            tolerance = _FORCING * max(min(estimate, last), wanted)
            step = self._solve(noise, noise * residual, tolerance)
            change = self._times(step)
            at = self._along(at, step, change)
            if (last := max(math.sqrt(abs(residual @ change)), tolerance)) <= wanted:
                return at
        raise NotPositiveDefiniteError(_NO_MODE)

    def noise_at(self, at: Start) -> Array:
        return pseudo_noise(self._family(at), self._data.y, at.field, self._variance)

    def _first_step(self, start: Start) -> Start:
        """Solve the Gaussian problem at the start's field, which need not be one that this prior can give."""
        family, y, mean = self._family(start), self._data.y, self._mean(start)
        zero = start._replace(field=mean, weights=np.zeros(len(y)))
        if start.field is None:
            guess = zero._replace(field=family.guess(y))
            share = self._variance / (self._variance + self.noise_at(guess))
            start = zero._replace(field=mean + share * (guess.field - mean))
        noise, image = self.noise_at(start), self._times(start.weights)
        missing = start.field - mean - image + noise * (family.slope(y, start.field) - start.weights)
        step = self._solve(noise, missing, _FORCING**2 * math.sqrt(missing @ (missing / noise)))
        # Going there from zero guards against a start that is worse than none.
        return self._along(zero, start.weights + step, image + self._times(step))

    def _along(self, at: Start, step: Array, change: Array) -> Start:
        """Go to about the highest point of the line. ``change`` is K ``step``."""
        family, y = self._family(at), self._data.y

        def slope(length: float) -> float:
            return change @ (family.slope(y, at.field + length * change) - at.weights - length * step)

        length = _step_length(slope)
        return at._replace(field=at.field + length * change, weights=at.weights + length * step)

    def _solve(self, noise: Array, vector: Array, tolerance: float) -> Array:
        """A⁻¹ vector. The residual times √w bounds the error of the field, in its own deviations."""

        def multiply(columns: Array) -> Array:
            return self._prior.times(columns) + noise[:, None] * columns

        def precondition(columns: Array) -> Array:
            return self._factor(noise, _STALE).solve(columns)

        scales, tolerances = np.sqrt(noise), np.array([tolerance])
        solution, is_solved = conjugate_gradients(multiply, precondition, vector[:, None], scales, tolerances)
        if not is_solved:
            raise NotPositiveDefiniteError(_NO_MODE)
        return solution[:, 0]

    def _factor(self, noise: Array, stale: float) -> NoisyFactor:
        if self._last is None or np.abs(np.log(noise / self._last[0])).max() > stale:
            self._last = None  # Free the old factor first.
            self._last = noise, self._prior.factorize(noise)
        return self._last[1]

    def _derivatives_times(self, mode: Mode, image: Array) -> Array:
        """K′a for each entry of ``theta``, as rows. ``image`` is K a."""
        K, weights = self._model.matrix(), mode.at.weights
        rows = np.empty((self._model.kernel.n_dims, len(weights)))
        for index in range(len(rows)):
            share, rest = K._split_derivative(index)
            rows[index] = share * image + cheapest_product(rest, self._error, 1) @ weights
        return rows

    def _times(self, vector: Array) -> Array:
        return self._prior.times(vector[:, None])[:, 0] if vector.any() else vector

    def _mean(self, at: Start) -> Array:
        return self._data.offset + self._data.basis @ at.coefficients

    def _family(self, at: Start) -> Family:
        return replace(self._data.family, dispersion=at.dispersion)


def _nuisance_of(at: Start) -> Array:
    """The coefficients, and then the logarithm of any dispersion."""
    return np.append(at.coefficients, math.log(at.dispersion)) if at.dispersion else at.coefficients


def _moved(at: Start, nuisance: Array) -> Start:
    """The inverse of ``_nuisance_of``."""
    dispersion = math.exp(nuisance[-1]) if len(nuisance) > len(at.coefficients) else at.dispersion
    return at._replace(coefficients=nuisance[: len(at.coefficients)], dispersion=dispersion)


def pseudo_noise(family: Family, y: Array, field: Array, prior_variance: float) -> Array:
    """1 / w, which stays finite where the weight underflows."""
    return 1 / np.hypot(family.weight(y, field)[0], _LEAST_WEIGHT / max(prior_variance, 1.0))


def regression(family: Family, y: Array, offset: Array, basis: Array) -> tuple[Array, bool]:
    """The coefficients of the generalized linear model without a field, and whether they are finite.

    If they are not, the likelihood rises for ever along some direction of the trend, with any field too.
    Newton's steps then gain less and less, but do not get shorter.
    """
    coefficients = basis.T @ (family.guess(y) - offset)
    if not basis.size:
        return coefficients, True
    for _ in range(_MOST_NEWTON_STEPS):
        field = offset + basis @ coefficients
        gradient = basis.T @ family.slope(y, field)
        weights = np.maximum(family.weight(y, field)[0], 1e-300)
        step = np.linalg.lstsq((basis.T * weights) @ basis, gradient, rcond=1e-15)[0]
        change = basis @ step
        if abs(gradient @ step) < 1e-6:
            break
        length = _step_length(lambda length: change @ family.slope(y, field + length * change))  # noqa: B023
        coefficients = coefficients + length * step
    return coefficients, bool(np.abs(change).max() < 0.1)


def _step_length(slope: Any) -> float:
    """About where a concave function peaks, from its slope. Newton's own step has the length 1."""
    first, at_one = slope(0.0), slope(1.0)
    if not first > 0:
        return 0.0
    if abs(at_one) < first / 10:
        return 1.0
    if at_one < 0:
        return scipy.optimize.brentq(slope, 0.0, 1.0, xtol=1e-12, rtol=0.01, disp=False)
    # On the flat side of an exponential, a Newton step is too short.
    return 2.0 if slope(2.0) > 0 else 1.0
