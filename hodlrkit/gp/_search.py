"""The search for the hyperparameters: a pilot, then Fisher scoring on ever better likelihoods.

1. The pilot is dense, on a few hundred points. A length scale in the wrong units has no gradient to follow,
   so where the pilot ends on such a plateau it goes on from values that are read off the data.
2. Many points are first fitted on a subsample.
3. The multiscale likelihood on all the points starts with a loose pattern. Each tighter pattern shows how far
   the one before had moved the estimates, and the search ends when the last one's share of that is slight.
4. Once a pattern is dear beside products with the exact covariance, as at fixed stations, it stays, and its
   gradient is corrected to the exact model's.

Each stage holds its tree or pattern fixed, so that its objective is smooth.
"""

import copy
import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from sklearn.exceptions import ConvergenceWarning

from hodlrkit.gp._backend import Backend, Model
from hodlrkit.gp._dense import DenseBackend
from hodlrkit.gp._fisher_scoring import SLIGHT_CHANGE, Gains, Optimum, Score, Secants, fisher_scoring
from hodlrkit.gp._inputs import is_numeric
from hodlrkit.gp._likelihood import Correction, FalseMaximum, Likelihood, evaluate
from hodlrkit.gp._setting import Setting
from hodlrkit.gp._summary import standard_errors
from hodlrkit.kernels._dense import kernel_values
from hodlrkit.kernels._hyperparameters import roles, set_theta
from hodlrkit.support._checks import Array, Reporter
from hodlrkit.support._errors import NotPositiveDefiniteError, warn

#: A plan keeps about its KL while no hyperparameter's logarithm moves by more than this.
PLAN_REACH = 0.5
# A dense likelihood of this size takes a few milliseconds. Patches show the short distances.
_PILOT_SIZE, _PILOT_PATCH = 320, 16
# A subsample saves a fifth of the fit of 29,000 Argo floats, and 3% on Heaton's grid, whose pilot is good.
_SUBSAMPLE_SHARE, _LEAST_SUBSAMPLE, _SUBSAMPLE_PATCH = 1 / 8, 2500, 128
# The most that one pattern's KL falls from the one before. After a factor of 10, a move that was small by
# chance left errors of a third of a standard error on real data.
_TIGHTENING = 30
# On real space-time data, the estimates' error went as this power of the pattern's KL.
_ERROR_EXPONENT = 0.75
# The error that a pattern may leave in the estimates, in standard errors: a quarter, with some margin.
_PATTERN_ERROR = 0.2
# On a few hundred points even a pattern within max_kl can move them more. None is tighter than this share.
_LEAST_SHARE = 0.03
# A correction changes as the estimates move. At fixed stations it left up to this share of their move.
_LEFT_BY_CORRECTION = 0.2
# An unchecked step adds to the probes' error, so it must be shorter than after a pattern.
_CORRECTED_GAINS = Gains(0.01, 0.1)
# The standard deviation that a correction's probes may add to the estimates, in standard errors.
_PROBE_ERROR = 0.1
_MOST_CORRECTIONS = 4
# How often a search may choose a plan.
_MOST_PLANS = 8
# The pilot's ends are compared, so they must be evaluated. What a subsample leaves, the next stage corrects.
_PILOT_GAINS, _ROUGH_GAINS, _FINAL_GAINS = Gains(0.1, 0.1), Gains(0.1, 15.0), Gains(0.01, 0.01)
# From this size on, evaluations are costly, so a last step with a predicted gain under one nat is taken
# without evaluating its end. That saves about a tenth of the fit to Argo's or Heaton's data.
_LARGE_SIZE, _LARGE_GAINS = 20_000, Gains(0.01, 1.0)
# Likelihoods that are this close do not tell two starts apart.
_TIE = 1.0
# A gain of this many nats over uncorrelated noise shows a signal.
_EVIDENCE = 4.0
# With less information, a length scale is not known to a factor of e² even if all else were.
_FLAT = 0.25
# If most points correlate less than this with their nearest neighbour, the kernel is hardly more than noise.
_UNCORRELATED = 0.05
# The pilot tries lengths from a millionth of the data's extent to 16 times it, and then varies each axis.
_SCAN_STEP = math.log(4)
_SHIFTS, _AXIS_SHIFTS = _SCAN_STEP * np.arange(-10, 3), _SCAN_STEP * np.arange(-3, 4)
# How far a length's logarithm is moved where it has no bounds.
_FARTHEST = 120.0


@dataclass(frozen=True)
class Stage:
    """One approximation of the likelihood. Its kernel is a scratch copy, which each evaluation overwrites."""

    name: str
    model: Model
    likelihood: Likelihood
    backend: Backend
    #: For each entry of ``theta``, its bounds and its role, such as "length".
    bounds: Array
    roles: Array
    report: Reporter

    def at(self, theta: Array) -> Model:
        set_theta(self.model.kernel, theta)
        return self.model

    def value(self, theta: Array) -> float:
        return evaluate(self.likelihood, self.backend, self.at(theta))[0]

    def maximize(
        self, start: Array, gains: Gains, secants: Secants = (), correction: Correction | None = None
    ) -> Optimum:
        """A ``correction`` must be that at ``start``."""

        def score(theta: Array) -> Score:
            if correction is None:
                return self.likelihood.score_at(self.backend, self.at(theta))
            moves, is_noise = theta - start, self.roles == "noise"
            own = self.likelihood.score_at(self.backend, self.at(theta)) if moves.any() else correction.score
            # A pattern's error is linear in a small noise, and not in its logarithm.
            rise = correction.slope @ np.where(is_noise, np.expm1(moves), moves)
            slope = correction.slope * np.exp(is_noise * moves)
            return own._replace(value=own.value + rise, gradient=own.gradient + slope)

        # A hyperparameter steps on the linear scale while its information is below this limit. A well-known
        # signal variance stays on the log scale, where its ridge with the length scale is straight.
        linear_below = np.select([self.roles == "noise", self.roles == "variance"], [np.inf, 1.0], 0.0)
        report = functools.partial(self.report, f"fit: {self.name}")
        # Where a held pattern makes the covariance indefinite, a new one helps more than shorter steps.
        # Otherwise the search is at the edge of singularity, where further steps only follow the rounding.
        refusals = 3 if self.backend.expected_kl > 0 else 8
        try:
            return fisher_scoring(score, start, self.bounds, linear_below, gains, report, secants, refusals)
        except FalseMaximum:
            return Optimum.failed(start)

    def correction_at(self, theta: Array) -> Correction | None:
        products = itertools.count(1)

        def tick() -> None:
            # Each product may be the last, so the total is that of the work known so far.
            done = next(products)
            self.report(f"fit: solve for {self.name}", done, done)

        return self.likelihood.correction_at(self.backend, self.at(theta), tick)

    def held_at(self, theta: Array, max_kl: float) -> "Stage":
        model = self.at(theta)
        try:
            backend = self.likelihood.hold(self.backend, model, max_kl)
        except NotPositiveDefiniteError as error:
            raise NotPositiveDefiniteError(f"For the kernel {model.kernel}: {error}") from None
        self.report(f"fit: {self.name}", 0, 1)
        return replace(self, backend=backend)

    def on_patches(self, name: str, size: int, patch: int) -> "Stage | None":
        """On about ``size`` points in scattered patches, or None if the kernel takes no subsets."""
        points = self.model.points
        if len(points) <= size:
            return replace(self, name=name)
        if not is_numeric(points) or not _accepts_subsets(self.model):
            return None
        spans = np.ptp(points, axis=0)
        order = KDTree(points / np.where(spans > 0, spans, 1.0), patch // 2).indices
        count = size // patch
        stride = len(points) // count
        starts = stride * np.arange(count) + np.random.default_rng(0).integers(stride - patch + 1, size=count)
        rows = np.sort(order[(starts[:, None] + np.arange(patch)).ravel()])
        return replace(
            self, name=name, model=self.model.on_rows(rows), likelihood=self.likelihood.on_subset(rows)
        )


class Search:
    def __init__(self, setting: Setting, likelihood: Likelihood, report: Reporter) -> None:
        kernel = copy.deepcopy(setting.model.kernel)
        model, bounds = replace(setting.model, kernel=kernel), kernel.bounds
        self._whole = Stage(
            "all points", model, likelihood, setting.backend, bounds, np.array(roles(kernel)), report
        )
        self._start, self._max_kl = np.clip(kernel.theta, *bounds.T), setting.max_kl
        is_trusted = len(model.points) >= _LARGE_SIZE and likelihood.has_exact_information
        self._final_gains = _LARGE_GAINS if is_trusted else _FINAL_GAINS

    def maximize(self, restarts: Sequence[Array] = ()) -> tuple[Optimum, Backend]:
        """Search from the kernel's values, and from any others. The back end keeps the last pattern."""
        rough, is_sure = self._pilot_estimates(restarts)
        if (subsample := self._subsample()) is None:
            stage, rough, end = self._first_maximum(self._whole, rough, is_sure, self._final_gains)
        else:
            _, _, on_subsample = self._first_maximum(subsample, rough, is_sure, _ROUGH_GAINS)
            rough = on_subsample.theta
            stage = self._loosely_held(self._whole, rough)
            end = stage.maximize(rough, self._final_gains)
        return self._tightened(stage, rough, end)

    def go_on(self, theta: Array) -> Optimum:
        """Go on from where another optimizer ended, in case that was a plateau or short of the optimum."""
        end = self._whole.maximize(theta, _FINAL_GAINS)
        pilot = Pilot.of(self._whole)
        if pilot is None or pilot.is_proper(end):
            return end
        rough = pilot.maximize(pilot.start_from_data(end.theta)[0]).theta
        if pilot.is_uncorrelated(end.theta) or self._whole.value(rough) > end.value:
            return _better(end, self._whole.maximize(rough, _FINAL_GAINS))
        return end

    def rough_model(self) -> Model:
        """The model at the pilot's estimates."""
        return self._whole.at(self._pilot_estimates(())[0])

    def _pilot_estimates(self, restarts: Sequence[Array]) -> tuple[Array, bool]:
        """Rough estimates and True, or a mere guess and False if the pilot sees only noise."""
        if (pilot := Pilot.of(self._whole)) is None:
            return self._start, False
        best = pilot.maximize(self._start)
        has_stayed, is_proper = pilot.have_like_lengths(best.theta, self._start), pilot.is_proper(best)
        for each in restarts:
            best = _better(best, pilot.maximize(each))
        if has_stayed and is_proper:
            return best.theta, True
        guess, uncorrelated = pilot.start_from_data(self._start)
        if not (is_proper and pilot.have_like_lengths(guess, best.theta)):
            best = _better(best, pilot.maximize(guess))
        has_all_points = pilot.stage.likelihood is self._whole.likelihood
        if best.value > uncorrelated + _EVIDENCE or has_all_points:
            return best.theta, True
        return guess, False

    def _subsample(self) -> Stage | None:
        size = int(len(self._whole.model.points) * _SUBSAMPLE_SHARE)
        if size < _LEAST_SUBSAMPLE:
            return None
        return self._whole.on_patches("subsample", size, _SUBSAMPLE_PATCH)

    def _first_maximum(
        self, stage: Stage, rough: Array, is_sure: bool, gains: Gains
    ) -> tuple[Stage, Array, Optimum]:
        """Maximize on a loose pattern. Return that stage, the values that it was made for, and the optimum.

        The user may know better than the pilot, whose values can even be singular on more points.
        """
        try:
            stage = self._loosely_held(stage, rough)
        except (NotPositiveDefiniteError, MemoryError):
            stage, rough = self._loosely_held(stage, self._start), self._start
        starts = [rough] if np.array_equal(rough, self._start) else [rough, self._start]
        if is_sure and len(starts) > 1:
            starts = [max(starts, key=stage.value)]
        ends = [stage.maximize(each, gains) for each in starts]
        return stage, rough, max(ends, key=lambda end: end.value)

    def _loosely_held(self, stage: Stage, theta: Array) -> Stage:
        return stage.held_at(theta, self._loosest_budget(stage))

    def _loosest_budget(self, stage: Stage) -> float:
        return max(self._max_kl, stage.likelihood.loosest_nats_per_point * len(stage.model.points))

    def _corrected(self, stage: Stage, end: Optimum) -> Optimum | None:
        """Go on with the exact model's gradient. None if that is too dear, or does not settle."""
        # The probes are too few for the estimates that a small max_kl asks for.
        if len(stage.model.points) < _LARGE_SIZE or self._max_kl < 1:
            return None
        for count in range(1, _MOST_CORRECTIONS + 1):
            if not end.converged:
                return None
            stage = replace(stage, name=f"correction {count}")
            try:
                correction = stage.correction_at(end.theta)
            except (NotPositiveDefiniteError, MemoryError):
                return None
            if correction is None or _probe_error(correction) > _PROBE_ERROR:
                return None
            stage.report(f"fit: {stage.name}", 0, 1)
            earlier, end = end, stage.maximize(end.theta, _CORRECTED_GAINS, end.secants, correction)
            if end.converged and _LEFT_BY_CORRECTION * _move(earlier, end) <= _PATTERN_ERROR:
                return end._replace(is_corrected=True)
        return None

    def _tightened(self, stage: Stage, planned: Array, end: Optimum) -> tuple[Optimum, Backend]:
        """Go on with new patterns, until the last one's error in the estimates is slight.

        ``planned`` are the values that the stage's pattern was made for.
        """
        allowed = _PATTERN_ERROR * min(1.0, math.sqrt(self._max_kl))
        budget, least_budget = self._loosest_budget(stage), _LEAST_SHARE * self._max_kl
        error = math.inf
        for count in range(2, _MOST_PLANS + 1):
            kl = stage.backend.expected_kl
            is_tight = end.converged and (error <= allowed or min(kl, budget) <= least_budget)
            has_outrun = _has_outrun(planned, end, stage.roles)
            if kl == 0 or not math.isfinite(end.value) or (is_tight and not has_outrun):
                break
            if not is_tight:
                if (corrected := self._corrected(stage, end)) is not None:
                    return corrected, stage.backend
                budget = max(_tighter_budget(budget, kl, error / allowed, has_outrun), least_budget)
            planned = end.theta
            try:
                tighter = replace(self._whole, name=f"pattern {count}").held_at(planned, budget)
                later = tighter.maximize(planned, self._final_gains, end.secants)
            except NotPositiveDefiniteError:
                later = Optimum.failed(planned)
            except MemoryError:
                warn(
                    "A tighter pattern does not fit in memory, so the estimates may be off by more than a "
                    "quarter of a standard error. Free some memory, or pass fewer rows of X.",
                    ConvergenceWarning,
                )
                break
            if not math.isfinite(later.value):
                return end._replace(converged=False), stage.backend
            if not (end.converged or later.converged):
                return later, tighter.backend
            if end.converged:
                error = _error_left(end, later, tighter.backend.expected_kl / kl)
            stage, end = tighter, later
        return end, stage.backend


def _has_outrun(planned: Array, end: Optimum, roles: Array) -> bool:
    """Whether the search has moved too far from its plan. A noise that hardly matters may move far."""
    moves = planned - end.theta
    matters = (roles != "noise") | (end.score.shares() * np.abs(np.expm1(moves)) > SLIGHT_CHANGE)
    return bool((matters & (np.abs(moves) > PLAN_REACH)).any())


def _tighter_budget(budget: float, kl: float, excess: float, has_outrun: bool) -> float:
    """After a pattern that spent ``kl`` of its budget, and left ``excess`` times the allowed error."""
    # The move from a stale pattern will be large and call for one more, so this one stays cheap.
    most = _TIGHTENING / 3 if has_outrun else _TIGHTENING
    factor = float(np.clip(excess ** (1 / _ERROR_EXPONENT), 3, most))
    # A plan spends about a third of its budget. Far less shows that none is looser.
    return min(budget, 3 * kl) / factor


def _error_left(looser: Optimum, tighter: Optimum, kl_ratio: float) -> float:
    """The tighter pattern's error in standard errors, extrapolated from how far it moved the estimates."""
    share_left = min(kl_ratio, 0.5) ** _ERROR_EXPONENT
    return _move(looser, tighter) * share_left / (1 - share_left)


def _move(earlier: Optimum, later: Optimum) -> float:
    """The largest change of an estimate, in standard errors."""
    return float((np.abs(later.theta - earlier.theta) / standard_errors(later.score.information)).max())


def _probe_error(correction: Correction) -> float:
    """The largest standard deviation that the probes add to an estimate, in its standard errors."""
    information = correction.score.information
    inverse = np.linalg.pinv(information, hermitian=True)
    variances = np.abs((inverse @ correction.scatter @ inverse).diagonal())
    return float((np.sqrt(variances) / standard_errors(information)).max())


class Pilot:
    """A dense likelihood on a few hundred points, which is cheap enough to scan for the length scales."""

    def __init__(self, stage: Stage) -> None:
        self.stage, self._bounds = stage, stage.bounds
        self._lengths = np.flatnonzero(stage.roles == "length").tolist()

    @classmethod
    def of(cls, whole: Stage) -> "Pilot | None":
        """None if the kernel takes no subsets."""
        stage = replace(whole, backend=DenseBackend())
        if (thinned := whole.likelihood.thinned()) and _accepts_subsets(whole.model):
            rows, likelihood = thinned
            stage = replace(stage, model=whole.model.on_rows(rows), likelihood=likelihood)
        patches = stage.on_patches("pilot", _PILOT_SIZE, _PILOT_PATCH)
        return None if patches is None else cls(patches)

    def maximize(self, start: Array) -> Optimum:
        return self.stage.maximize(start, _PILOT_GAINS)

    def have_like_lengths(self, first: Array, second: Array) -> bool:
        return bool((np.abs(first - second)[self._lengths] < _SCAN_STEP).all())

    def is_proper(self, end: Optimum) -> bool:
        """Whether a search ended at an optimum, and not on a plateau in a length or an angle."""
        if not (end.converged and math.isfinite(end.value)):
            return False
        if not self._lengths:
            return True
        is_flat = end.score.information.diagonal() < _FLAT
        if is_flat[self._lengths].all() or is_flat[self.stage.roles == "angle"].any():
            return False
        if self.is_uncorrelated(end.theta):
            return False
        return not any(self._gains_near_extent(end.theta, index) for index in self._lengths if is_flat[index])

    def is_uncorrelated(self, theta: Array) -> bool:
        """A few close pairs, such as flats in one house, can hold a length far too short for the rest."""
        model = self.stage.at(theta)
        covariance = kernel_values(model.kernel, model.points)
        # A constant term says nothing about the length scales.
        covariance -= np.median(covariance, axis=1)[:, None]
        variances = covariance.diagonal() + model.noise
        np.fill_diagonal(covariance, 0.0)
        return bool(np.mean(covariance.max(axis=1) < _UNCORRELATED * variances) > 0.5)

    def start_from_data(self, start: Array) -> tuple[Array, float]:
        """Share the data's variance between signal and noise, and scan the length scales.

        Also return the likelihood at the shortest lengths, where the points are uncorrelated.
        """
        theta, lengths = self._with_variances_of_data(start), self._lengths
        if not lengths:
            return theta, -math.inf
        theta[lengths] = [self._extent_of_data(theta, index) for index in lengths]
        trials, values = self._scan(theta, lengths, _SHIFTS)
        uncorrelated = self.stage.value(self._shifted(theta, lengths, -_FARTHEST))
        if values.max() > uncorrelated + _EVIDENCE:
            return self._with_each_axis_scanned(trials[values.argmax()]), uncorrelated
        self._warn_if_out_of_bounds(theta)
        # No length beats pure noise. Take the longest that the data allow, as it has a gradient.
        # Beyond the data's extent, a field is hardly more than a trend, and its variance may vanish.
        is_allowed = values >= values.max() - _EVIDENCE
        is_within = is_allowed & (_SHIFTS < 0)
        return trials[is_within if is_within.any() else is_allowed][-1], uncorrelated

    def _gains_near_extent(self, theta: Array, index: int) -> bool:
        """The length of a useless column is flat too, but gains nothing from a value near its extent."""
        near = theta.copy()
        near[index] = self._extent_of_data(theta, index)
        values = self._scan(near, [index], _SCAN_STEP * np.arange(2))[1]
        return bool(values.max() > self.stage.value(theta) + _TIE / 2)

    def _with_variances_of_data(self, start: Array) -> Array:
        residuals, theta = self.stage.likelihood.residuals, np.array(start)
        for role, variance in (("variance", np.square(residuals).mean()), ("noise", residuals.var())):
            if (group := self.stage.roles == role).any() and variance > 0:
                theta[group] = math.log(variance / 2 / group.sum())
        return np.clip(theta, *self._bounds.T)

    def _warn_if_out_of_bounds(self, theta: Array) -> None:
        """``theta`` has the lengths that are nearest to the data's extent."""
        points = self.stage.model.points
        is_at_bound = np.abs(self._bounds - theta[:, None]).min(axis=1) < _SCAN_STEP
        has_extent = is_numeric(points) and np.ptp(points, axis=0).any()
        if has_extent and is_at_bound[self._lengths].all() and self.is_uncorrelated(theta):
            warn(
                "No length scale within the bounds suits the spacing of the points, so the fit sees only "
                "noise. Widen length_scale_bounds, or rescale X.",
                ConvergenceWarning,
            )

    def _extent_of_data(self, theta: Array, index: int) -> float:
        """The logarithm of the points' spread, in whatever columns this length scale applies to.

        It is where the length has half of its effect on the kernel, with the other lengths out of the way.
        """
        points = self.stage.model.points
        points = points[:: max(1, len(points) // 32)]
        longest = self._shifted(theta, self._lengths, _FARTHEST)

        def matrix(length: float) -> Array:
            trial = np.where(np.arange(len(theta)) == index, length, longest)
            return kernel_values(self.stage.at(trial).kernel, points, points)

        low, high = max(self._bounds[index, 0], theta[index] - _FARTHEST), longest[index]
        flat = matrix(high)
        half = np.abs(matrix(low) - flat).sum() / 2
        while high - low > _SCAN_STEP / 2:
            middle = (low + high) / 2
            low, high = (middle, high) if np.abs(matrix(middle) - flat).sum() >= half else (low, middle)
        return float(high)

    def _with_each_axis_scanned(self, start: Array) -> Array:
        if len(self._lengths) == 1:
            return start
        is_angle, ends = self.stage.roles == "angle", []
        # With equal lengths an angle has no gradient, and halfway between two axes they stay equal.
        for turn in [0.0, math.pi / 4] if is_angle.any() else [0.0]:
            theta = start + turn * is_angle
            for index in self._lengths:
                trials, values = self._scan(theta, [index], _AXIS_SHIFTS)
                # Of those that tie take the shortest, so that an axis that seems useless keeps a gradient.
                theta = trials[np.argmax(values >= values.max() - _TIE)]
            ends.append(theta)
        return max(ends, key=self.stage.value)

    def _scan(self, theta: Array, lengths: list[int], shifts: Array) -> tuple[Array, Array]:
        """Trials that move some lengths together, from short to long, and their likelihoods."""
        trials = np.array([self._shifted(theta, lengths, shift) for shift in shifts])
        return trials, np.array([self.stage.value(trial) for trial in trials])

    def _shifted(self, theta: Array, lengths: list[int], shift: float) -> Array:
        return np.clip(theta + shift * np.isin(np.arange(len(theta)), lengths), *self._bounds.T)


def warn_if_short(end: Optimum) -> None:
    if not end.converged and math.isfinite(end.value):
        warn(
            "The fit stopped short of an optimum: the likelihood still has a slope, but no step gains. That "
            "happens where the covariance is close to singular. Raise alpha or noise, add a WhiteKernel, or "
            "start from other values.",
            ConvergenceWarning,
        )


def _better(first: Optimum, second: Optimum) -> Optimum:
    return second if second.value > first.value + _TIE else first


def _accepts_subsets(model: Model) -> bool:
    """A kernel that holds a value for each training point fails on any other set."""
    try:
        return model.kernel(model.points[:2]).shape == (2, 2)
    except (IndexError, ValueError):
        return False
