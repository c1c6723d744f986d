"""The search for the hyperparameters: a pilot, then Fisher scoring on ever better likelihoods.

1. The pilot is dense, on a few hundred points. A length scale in the wrong units has no gradient to follow,
   so where the pilot ends on such a plateau it goes on from values that are read off the data.
2. Many points are first fitted on a subsample.
3. The multiscale likelihood on all the points starts with a loose pattern. Each tighter pattern shows how far
   the one before had moved the estimates, and the search ends when the last one's share of that is slight.

Each stage holds its tree or pattern fixed, so that its objective is smooth.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree
from sklearn.exceptions import ConvergenceWarning

from hodlrkit.gp._backend import Backend, Model
from hodlrkit.gp._dense import DenseBackend
from hodlrkit.gp._fisher_scoring import SLIGHT_CHANGE, Gains, Optimum, Score, Secants, fisher_scoring
from hodlrkit.gp._inputs import is_numeric
from hodlrkit.gp._likelihood import FalseMaximum, Likelihood
from hodlrkit.gp._summary import standard_errors
from hodlrkit.kernels._dense import kernel_values
from hodlrkit.kernels._hyperparameters import roles, set_theta
from hodlrkit.support._checks import Array, Reporter
from hodlrkit.support._errors import NotPositiveDefiniteError, warn

#: A plan keeps about its KL while no hyperparameter's logarithm moves by more than this.
PLAN_REACH = 0.5
# A dense likelihood of this size takes a few milliseconds. Patches show the short distances.
_PILOT_SIZE, _PILOT_PATCH = 320, 16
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
# How often a search may choose a plan.
_MOST_PLANS = 8
# The pilot's ends are compared, so they must be evaluated. What a subsample leaves, the next stage corrects.
_PILOT_GAINS, _ROUGH_GAINS, _FINAL_GAINS = Gains(0.1, 0.1), Gains(0.1, 15.0), Gains(0.01, 0.01)
# From this size on a pass is dear, and a last step that promises a nat is taken without checking it.
_LARGE_SIZE = 20_000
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

    def at(self, theta: Array) -> Model:
        set_theta(self.model.kernel, theta)
        return self.model

    def value(self, theta: Array) -> float:
        try:
            return self.likelihood.value_at(self.backend, self.at(theta))
        except NotPositiveDefiniteError:
            return -math.inf

    def score(self, theta: Array) -> Score | None:
        try:
            return self.likelihood.score_at(self.backend, self.at(theta))
        except NotPositiveDefiniteError:
            return None

    def held_at(self, theta: Array, max_kl: float) -> "Stage":
        model = self.at(theta)
        try:
            return replace(self, backend=self.likelihood.hold(self.backend, model, max_kl))
        except NotPositiveDefiniteError as error:
            raise NotPositiveDefiniteError(f"For the kernel {model.kernel}: {error}") from None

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
        model = Model(self.model.kernel, points[rows], self.model.noise[rows])
        return Stage(name, model, self.likelihood.on_subset(rows), self.backend)


class Found(NamedTuple):
    end: Optimum
    #: With the last tree or pattern, which still suits the estimates.
    backend: Backend


class Search:
    def __init__(
        self, model: Model, likelihood: Likelihood, backend: Backend, max_kl: float, report: Reporter
    ) -> None:
        model = replace(model, kernel=copy.deepcopy(model.kernel))
        self._whole = Stage("all points", model, likelihood, backend)
        self._max_kl, self._report = max_kl, report
        self.bounds, self._roles = model.kernel.bounds, np.array(roles(model.kernel))

    def maximize(self, start: Array, restarts: Sequence[Array] = ()) -> Found:
        """Search from the user's values, and from any others."""
        start = np.clip(start, *self.bounds.T)
        rough, is_sure = self._pilot_estimates(start, restarts)
        first = self._subsample() or self._whole
        # The user may know better than the pilot, whose values can even be singular on more points.
        try:
            stage = first.held_at(rough, self._loosest_budget(first))
        except (NotPositiveDefiniteError, MemoryError):
            stage, rough = first.held_at(start, self._loosest_budget(first)), start
        candidates = [rough] if np.array_equal(rough, start) else [rough, start]
        if is_sure and len(candidates) > 1:
            candidates = [max(candidates, key=stage.value)]
        gains = self._final_gains() if first is self._whole else _ROUGH_GAINS
        end = max((self._scoring(stage, each, gains) for each in candidates), key=lambda end: end.value)
        if first is not self._whole:
            rough = end.theta
            stage = self._whole.held_at(rough, self._loosest_budget(self._whole))
            end = self._scoring(stage, rough, self._final_gains())
        return self._tightened(stage, rough, end)

    def go_on(self, theta: Array) -> Optimum:
        """Go on from where another optimizer ended, in case that was a plateau or short of the optimum."""
        end = self._scoring(self._whole, theta, _FINAL_GAINS)
        pilot = self._pilot_stage()
        if pilot is None or (end.converged and not self._is_on_plateau(pilot, end)):
            return end
        rough = self._scoring(pilot, self._start_from_data(pilot, end.theta)[0], _PILOT_GAINS).theta
        if self._is_uncorrelated(pilot, end.theta) or self._whole.value(rough) > end.value:
            return _better(end, self._scoring(self._whole, rough, _FINAL_GAINS))
        return end

    def rough_model(self, start: Array) -> Model:
        """The model at the pilot's estimates."""
        return self._whole.at(self._pilot_estimates(start, ())[0])

    def _pilot_estimates(self, start: Array, restarts: Sequence[Array]) -> tuple[Array, bool]:
        """Rough estimates and True, or a mere guess and False if the pilot sees only noise."""
        if (pilot := self._pilot_stage()) is None:
            return start, False
        best = self._scoring(pilot, start, _PILOT_GAINS)
        is_length = self._roles == "length"
        has_stayed = (np.abs(best.theta - start)[is_length] < _SCAN_STEP).all()
        is_proper = best.converged and not self._is_on_plateau(pilot, best)
        for each in restarts:
            best = _better(best, self._scoring(pilot, each, _PILOT_GAINS))
        if has_stayed and is_proper:
            return best.theta, True
        guess, uncorrelated = self._start_from_data(pilot, start)
        if not (is_proper and (np.abs(guess - best.theta)[is_length] < _SCAN_STEP).all()):
            best = _better(best, self._scoring(pilot, guess, _PILOT_GAINS))
        if best.value > uncorrelated + _EVIDENCE or pilot.likelihood is self._whole.likelihood:
            return best.theta, True
        return guess, False

    def _tightened(self, stage: Stage, planned: Array, end: Optimum) -> Found:
        """Go on with new patterns, until the last one's error in the estimates is slight."""
        allowed = _PATTERN_ERROR * min(1.0, math.sqrt(self._max_kl))
        budget, least_budget, error = self._loosest_budget(stage), _LEAST_SHARE * self._max_kl, math.inf
        for count in range(2, _MOST_PLANS + 1):
            kl = stage.backend.expected_kl
            is_tight = end.converged and (error <= allowed or min(kl, budget) <= least_budget)
            has_outrun = self._has_outrun(planned, end)
            if kl == 0 or not math.isfinite(end.value) or (is_tight and not has_outrun):
                break
            if not is_tight:
                # The move from a stale pattern will be large and call for one more, so this one stays cheap.
                most = _TIGHTENING / 3 if has_outrun else _TIGHTENING
                factor = float(np.clip((error / allowed) ** (1 / _ERROR_EXPONENT), 3, most))
                # A plan spends about a third of its budget. Far less shows that none is looser.
                budget = max(min(budget, 3 * kl) / factor, least_budget)
            planned = end.theta
            try:
                tighter = replace(self._whole, name=f"pattern {count}").held_at(planned, budget)
                later = self._scoring(tighter, planned, self._final_gains(), end.secants)
            except NotPositiveDefiniteError:
                later = None
            except MemoryError:
                warn(
                    "A tighter pattern does not fit in memory, so the estimates may be off by more than a "
                    "quarter of a standard error. Free some memory, or pass fewer rows of X.",
                    ConvergenceWarning,
                )
                break
            if later is None or not math.isfinite(later.value):
                return Found(end._replace(converged=False), stage.backend)
            if end.converged:
                share_left = min(tighter.backend.expected_kl / kl, 0.5) ** _ERROR_EXPONENT
                moves = np.abs(later.theta - planned) / standard_errors(later.score.information)
                error = float(moves.max()) * share_left / (1 - share_left)
            if not (end.converged or later.converged):
                return Found(later, tighter.backend)
            stage, end = tighter, later
        return Found(end, stage.backend)

    def _pilot_stage(self) -> Stage | None:
        stage = replace(self._whole, backend=DenseBackend())
        if (thinned := stage.likelihood.thinned()) and _accepts_subsets(model := stage.model):
            rows, likelihood = thinned
            model = Model(model.kernel, model.points[rows], model.noise[rows])
            stage = replace(stage, model=model, likelihood=likelihood)
        return stage.on_patches("pilot", _PILOT_SIZE, _PILOT_PATCH)

    def _subsample(self) -> Stage | None:
        size = int(len(self._whole.model.points) * _SUBSAMPLE_SHARE)
        return (
            self._whole.on_patches("subsample", size, _SUBSAMPLE_PATCH) if size >= _LEAST_SUBSAMPLE else None
        )

    def _loosest_budget(self, stage: Stage) -> float:
        return max(self._max_kl, stage.likelihood.loosest_nats_per_point * len(stage.model.points))

    def _final_gains(self) -> Gains:
        is_large = len(self._whole.model.points) >= _LARGE_SIZE
        is_trusted = is_large and self._whole.likelihood.has_exact_information
        return Gains(_FINAL_GAINS.negligible, 1.0) if is_trusted else _FINAL_GAINS

    def _scoring(self, stage: Stage, start: Array, gains: Gains, secants: Secants = ()) -> Optimum:
        # A signal's variance stays on the log scale, where its ridge with the length scale is straight.
        linear_below = np.select([self._roles == "noise", self._roles == "variance"], [np.inf, 1.0], 0.0)

        def report(done: int, total: int) -> None:
            self._report(f"fit: {stage.name}", done, total)

        # Where a held pattern makes the covariance indefinite, a new one helps more than shorter steps.
        # Otherwise the search is at the edge of singularity, where further steps only follow the rounding.
        refusals = 3 if stage.backend.expected_kl > 0 else 8
        try:
            return fisher_scoring(
                stage.score, start, self.bounds, linear_below, gains, report, secants, refusals
            )
        except FalseMaximum:
            return Optimum(start, -math.inf, False, Score(-math.inf, 0 * start, np.diag(0 * start), 1))

    def _has_outrun(self, planned: Array, end: Optimum) -> bool:
        """Whether the search has moved too far from its plan. A noise that hardly matters may move far."""
        moves = planned - end.theta
        matters = (self._roles != "noise") | (end.score.shares() * np.abs(np.expm1(moves)) > SLIGHT_CHANGE)
        return bool((matters & (np.abs(moves) > PLAN_REACH)).any())

    def _is_on_plateau(self, pilot: Stage, end: Optimum) -> bool:
        """Whether the likelihood is flat there in a length or an angle, and may be higher elsewhere."""
        if not math.isfinite(end.value):
            return True
        is_flat, is_length = end.score.information.diagonal() < _FLAT, self._roles == "length"
        if not is_length.any():
            return False
        if is_flat[is_length].all() or is_flat[self._roles == "angle"].any():
            return True
        if self._is_uncorrelated(pilot, end.theta):
            return True
        # A column that is of no use is flat too, but gains nothing from a length near its extent.
        for index in np.flatnonzero(is_flat & is_length):
            theta = end.theta.copy()
            theta[index] = self._extent_of_data(pilot, theta, index)
            values = self._scan(pilot, theta, np.array([index]), _SCAN_STEP * np.arange(2))[1]
            if values.max() > pilot.value(end.theta) + _TIE / 2:
                return True
        return False

    def _is_uncorrelated(self, pilot: Stage, theta: Array) -> bool:
        """A few close pairs, such as flats in one house, can hold a length far too short for the rest."""
        covariance = kernel_values(pilot.at(theta).kernel, pilot.model.points)
        # A constant term says nothing about the length scales.
        covariance -= np.median(covariance, axis=1)[:, None]
        variances = covariance.diagonal() + pilot.model.noise
        np.fill_diagonal(covariance, 0.0)
        return bool(np.mean(covariance.max(axis=1) < _UNCORRELATED * variances) > 0.5)

    def _start_from_data(self, stage: Stage, start: Array) -> tuple[Array, float]:
        """Share the data's variance between signal and noise, and scan the length scales.

        Also return the likelihood at the shortest lengths, where the points are uncorrelated.
        """
        residuals, theta = stage.likelihood.residuals, np.array(start)
        for role, variance in (("variance", np.square(residuals).mean()), ("noise", residuals.var())):
            if (group := self._roles == role).any() and variance > 0:
                theta[group] = math.log(variance / 2 / group.sum())
        theta = np.clip(theta, *self.bounds.T)
        lengths = np.flatnonzero(self._roles == "length")
        if not len(lengths):
            return theta, -math.inf
        theta[lengths] = [self._extent_of_data(stage, theta, index) for index in lengths]
        trials, values = self._scan(stage, theta, lengths)
        uncorrelated = stage.value(self._shifted(theta, lengths, -_FARTHEST))
        if values.max() <= uncorrelated + _EVIDENCE:
            self._warn_if_out_of_bounds(stage, theta)
            # No length beats pure noise. Take the longest that the data allow, as it has a gradient.
            # Beyond the data's extent, a field is hardly more than a trend, and its variance may vanish.
            is_allowed = values >= values.max() - _EVIDENCE
            is_within = is_allowed & (_SHIFTS < 0)
            return trials[np.flatnonzero(is_within if is_within.any() else is_allowed)[-1]], uncorrelated
        if len(lengths) == 1:
            return trials[values.argmax()], uncorrelated
        # With equal lengths an angle has no gradient, and halfway between two axes they stay equal.
        turns = [0.0, math.pi / 4] if "angle" in self._roles else [0.0]
        starts = [trials[values.argmax()] + turn * (self._roles == "angle") for turn in turns]
        ends = [self._scan_each_axis(stage, each, lengths) for each in starts]
        return max(ends, key=stage.value), uncorrelated

    def _warn_if_out_of_bounds(self, stage: Stage, theta: Array) -> None:
        """``theta`` has the lengths that are nearest to the data's extent."""
        is_length, points = self._roles == "length", stage.model.points
        is_at_bound = np.abs(self.bounds - theta[:, None]).min(axis=1) < _SCAN_STEP
        if not (is_at_bound[is_length].all() and is_numeric(points) and np.ptp(points, axis=0).any()):
            return
        if self._is_uncorrelated(stage, theta):
            warn(
                "No length scale within the bounds suits the spacing of the points, so the fit sees only "
                "noise. Widen length_scale_bounds, or rescale X.",
                ConvergenceWarning,
            )

    def _extent_of_data(self, stage: Stage, theta: Array, index: np.integer) -> float:
        """The logarithm of the points' spread, in whatever columns this length scale applies to.

        It is where the length has half of its effect on the kernel, with the other lengths out of the way.
        """
        points = stage.model.points[:: max(1, len(stage.model.points) // 32)]
        longest = self._shifted(theta, np.flatnonzero(self._roles == "length"), _FARTHEST)

        def matrix(length: float) -> Array:
            trial = np.where(np.arange(len(theta)) == index, length, longest)
            return kernel_values(stage.at(trial).kernel, points, points)

        low, high = max(self.bounds[index, 0], theta[index] - _FARTHEST), longest[index]
        flat = matrix(high)
        half = np.abs(matrix(low) - flat).sum() / 2
        while high - low > _SCAN_STEP / 2:
            middle = (low + high) / 2
            low, high = (middle, high) if np.abs(matrix(middle) - flat).sum() >= half else (low, middle)
        return float(high)

    def _scan_each_axis(self, stage: Stage, theta: Array, lengths: Array) -> Array:
        """An axis that seems of no use keeps a length that has a gradient."""
        for index in lengths:
            trials, values = self._scan(stage, theta, np.array([index]), _AXIS_SHIFTS)
            theta = trials[np.argmax(values >= values.max() - _TIE)]
        return theta

    def _scan(self, stage: Stage, theta: Array, group: Array, shifts: Array = _SHIFTS) -> tuple[Array, Array]:
        """Trials that move some lengths together, from short to long, and their likelihoods."""
        trials = np.array([self._shifted(theta, group, shift) for shift in shifts])
        return trials, np.array([stage.value(trial) for trial in trials])

    def _shifted(self, theta: Array, group: Array, shift: float) -> Array:
        return np.clip(theta + shift * np.isin(np.arange(len(theta)), group), *self.bounds.T)


def random_starts(kernel: Any, count: int, rng: np.random.RandomState) -> list[Array]:
    """The restarts of the scikit-learn wrappers."""
    if count and not np.isfinite(kernel.bounds).all():
        raise ValueError("n_restarts_optimizer > 0 requires that all bounds are finite.")
    return [rng.uniform(*kernel.bounds.T) for _ in range(count)]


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
