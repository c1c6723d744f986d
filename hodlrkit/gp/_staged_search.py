"""The search of ``method="multiscale"``: Fisher scoring on ever better approximations of the likelihood.

1. A pilot on a few hundred points, dense. It starts both from the user's values and from values that are
   read off the data, because a length scale in the wrong units has no gradient to follow.
2. The multiscale likelihood under a loose budget: on a subsample if the data are many, and then on all.
3. The multiscale likelihood under a tight budget, which by then takes one or two steps.

Each stage holds its pattern fixed, so that its objective is smooth.
"""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from hodlrkit.geometry._tree import build_tree
from hodlrkit.gp._adapter import Adapter, Model
from hodlrkit.gp._dense_adapter import DenseAdapter
from hodlrkit.gp._fisher_scoring import SLIGHT_CHANGE, Gains, Optimum, Score, Secants, fisher_scoring
from hodlrkit.gp._likelihood import Likelihood
from hodlrkit.gp._multiscale_adapter import PLAN_REACH, MultiscaleAdapter
from hodlrkit.kernels._hyperparameters import set_theta
from hodlrkit.support._checks import Array
from hodlrkit.support._errors import NotPositiveDefiniteError, warn
from hodlrkit.support._progress import Reporter

_PILOT_SIZE, _PILOT_PATCH = 320, 16
_SUBSAMPLE_SHARE, _LEAST_SUBSAMPLE, _SUBSAMPLE_PATCH = 1 / 8, 4000, 128
_LOOSE_NATS_PER_POINT = 1e-3
# From this size on, the last stage has this many times the budget of the fitted factor.
_LARGE_SIZE, _SLACK = 100_000, 10
# The pilot's ends are compared, so they must be evaluated. What a later stage leaves, the next one corrects.
_PILOT_GAINS, _ROUGH_GAINS, _FINAL_GAINS = Gains(0.1, 0.1), Gains(0.1, 15.0), Gains(0.01, 0.01)
# How often the last stage may choose a plan.
_MOST_PLANS = 4
# Over a step this short, standard errors change by a few percent at most.
_NEARLY_THERE = 0.04
# Likelihoods that are this close do not tell two starts apart.
_TIE = 1.0
# A gain of this many nats over uncorrelated noise shows a signal.
_EVIDENCE = 4.0
# The ratio between the length scales that the pilot tries, and how far it goes where there are no bounds.
_SCAN_STEP, _SCAN_REACH = math.log(4), 25.0


@dataclass(frozen=True)
class Stage:
    """One approximation of the likelihood. Its kernel is a scratch copy, which each evaluation overwrites."""

    name: str
    model: Model
    likelihood: Likelihood
    adapter: Adapter

    def at(self, theta: Array) -> Model:
        set_theta(self.model.kernel, theta)
        return self.model

    def value(self, theta: Array) -> float:
        try:
            return self.likelihood.value(self.adapter.sums(self.at(theta), self.likelihood.columns, False))
        except NotPositiveDefiniteError:
            return -math.inf

    def score(self, theta: Array) -> Score | None:
        try:
            sums = self.adapter.sums(self.at(theta), self.likelihood.columns, True)
        except NotPositiveDefiniteError:
            return None
        count = self.likelihood.target_count
        information, size = count * sums.fisher, count * len(self.model.points)
        return Score(self.likelihood.value(sums), self.likelihood.gradient(sums), information, size)

    def on_patches(self, name: str, size: int, patch: int) -> "Stage":
        """On about ``size`` points in scattered patches, so that both short and long distances occur."""
        points = self.model.points
        if len(points) <= size:
            return replace(self, name=name)
        spans = np.ptp(points, axis=0)
        order = build_tree(len(points), patch, points / np.where(spans > 0, spans, 1.0)).order
        count = size // patch
        stride = len(points) // count
        offsets = np.random.default_rng(0).integers(stride - patch + 1, size=count)
        rows = np.sort(order[((stride * np.arange(count) + offsets)[:, None] + np.arange(patch)).ravel()])
        model = Model(self.model.kernel, points[rows], self.model.noise[rows])
        return Stage(name, model, self.likelihood.on_subset(rows), self.adapter)


class StagedSearch:
    """Without a multiscale adapter, the problem is small and its one stage after the pilot is dense."""

    def __init__(
        self, model: Model, likelihood: Likelihood, adapter: MultiscaleAdapter | None, report: Reporter
    ) -> None:
        model = replace(model, kernel=copy.deepcopy(model.kernel))
        self._whole = Stage("all points", model, likelihood, DenseAdapter(with_fisher=True))
        self._adapter, self._report = adapter, report
        names = [
            each.name
            for each in model.kernel.hyperparameters
            if not each.fixed
            for _ in range(each.n_elements)
        ]
        self._is_length, self._is_variance, self._is_noise = (
            np.char.endswith(names, end) for end in ("length_scale", "constant_value", "noise_level")
        )
        #: The Fisher information in one target, for each result that was scored nearly where it ended.
        self.fisher_at: dict[tuple[float, ...], Array] = {}
        #: The pilot's value and the final result of each search so far. Restarts often share a pilot.
        self._finished: list[tuple[float, tuple[Array, float]]] = []

    def minimize(self, start: Array, bounds: Array) -> tuple[Array, float]:
        """Return the best hyperparameters and their negative log-likelihood."""
        rough, value = self._pilot(start, bounds)
        for earlier, result in self._finished:
            if value is not None and abs(earlier - value) < _PILOT_GAINS.negligible:
                return result
        (first, budget, gains), *others = self._stages()
        # The user may know better than the pilot, whose values can even be singular on more points.
        first = self._planned(first, budget, [rough, start])
        starts = [rough, start] if value is None else [max(rough, start, key=first.value)]
        ends = [self._scoring(first, each, bounds, gains) for each in np.unique(starts, axis=0)]
        best = max(ends, key=lambda end: end.value)
        if first.likelihood is not self._whole.likelihood:
            best = best._replace(secants=())
        del first  # Its plan is large.
        for stage, budget, gains in others:
            for _ in range(_MOST_PLANS if stage is others[-1][0] else 1):
                planned = best.theta
                best = self._scoring(
                    self._planned(stage, budget, [planned]), planned, bounds, gains, best.secants
                )
                if not self._has_outrun(planned, best):
                    break
        if not best.converged and math.isfinite(best.value):
            warn(
                "The fit stopped short of an optimum: Fisher scoring made no more progress. Raise alpha, add "
                "a WhiteKernel, lower max_kl, or start from other values.",
                ConvergenceWarning,
            )
        if np.abs(best.last_step).max() < _NEARLY_THERE:
            self.fisher_at[tuple(best.theta)] = best.score.information / self._whole.likelihood.target_count
        self._finished.append((math.inf if value is None else value, (best.theta, -best.value)))
        return best.theta, -best.value

    def rough_model(self, start: Array, bounds: Array) -> Model:
        """The model at the pilot's estimates."""
        return self._whole.at(self._pilot(start, bounds)[0])

    def _pilot(self, start: Array, bounds: Array) -> tuple[Array, float | None]:
        """Rough estimates and their likelihood, or a mere guess and None if the pilot sees only noise."""
        stage = self._whole.on_patches("pilot", _PILOT_SIZE, _PILOT_PATCH)
        if not _accepts_subsets(stage.at(start)):
            return start, None
        best = self._scoring(stage, start, bounds, _PILOT_GAINS)
        guess, uncorrelated = self._start_from_data(stage, start, bounds)
        is_same_basin = (
            self._is_length.any() and np.abs(guess - best.theta)[self._is_length].max() < _SCAN_STEP
        )
        if not (is_same_basin and best.converged):
            found = self._scoring(stage, guess, bounds, _PILOT_GAINS)
            best = found if found.value > best.value + _TIE else best
        if math.isfinite(best.value) and best.value > uncorrelated + _EVIDENCE:
            return best.theta, best.value
        return guess, None

    def _stages(self) -> list[tuple[Stage, float, Gains]]:
        """Each with its KL budget, and the gains at which it ends."""
        if self._adapter is None:
            return [(self._whole, 0.0, _FINAL_GAINS)]
        size, stages = len(self._whole.model.points), []
        if (count := int(size * _SUBSAMPLE_SHARE)) >= _LEAST_SUBSAMPLE:
            subsample = self._whole.on_patches("subsample", count, _SUBSAMPLE_PATCH)
            if _accepts_subsets(subsample.model):
                stages.append((subsample, _LOOSE_NATS_PER_POINT * count, _ROUGH_GAINS))
        # Many points make a pass dear, and a pattern's error moves the optimum by far less than its KL.
        scale = self._adapter.max_kl * min(size / _LARGE_SIZE, 1.0)
        tight, loose = max(self._adapter.max_kl, _SLACK * scale), _LOOSE_NATS_PER_POINT * size
        unchecked = float(np.clip(scale, _FINAL_GAINS.unchecked, 1.0))
        # A pattern that is hardly looser is hardly cheaper.
        if not stages or loose > 4 * tight:
            # An unchecked step leaves a small share of its gain, which one pass of the last stage then takes.
            rough = Gains(_ROUGH_GAINS.negligible, _ROUGH_GAINS.unchecked * unchecked)
            stages.append((replace(self._whole, name="loose pattern"), max(loose, tight), rough))
        gains = Gains(max(unchecked / 10, _FINAL_GAINS.negligible), unchecked)
        return [*stages, (replace(self._whole, name="tight pattern"), tight, gains)]

    def _has_outrun(self, planned: Array, end: Optimum) -> bool:
        """Whether the search has moved too far from its plan. A noise that hardly matters may move far."""
        moves = planned - end.theta
        matters = ~self._is_noise | (end.score.shares() * np.abs(np.expm1(moves)) > SLIGHT_CHANGE)
        return bool((matters & (np.abs(moves) > PLAN_REACH)).any())

    def _planned(self, stage: Stage, budget: float, candidates: list[Array]) -> Stage:
        """The stage with a fixed plan: that of the first hyperparameters for which there is one."""
        if self._adapter is None:
            return stage
        try:
            return replace(stage, adapter=self._adapter.held_at(stage.at(candidates[0]), budget))
        except ValueError as error:  # A singular covariance, or a budget that is out of reach.
            if len(candidates) == 1:
                raise type(error)(f"For the kernel {stage.model.kernel}: {error}") from None
        return self._planned(stage, budget, candidates[1:])

    def _scoring(
        self, stage: Stage, start: Array, bounds: Array, gains: Gains, secants: Secants = ()
    ) -> Optimum:
        # A signal's variance stays on the log scale, where its ridge with the length scale is straight.
        linear_below = np.select([self._is_noise, self._is_variance], [np.inf, 1.0], 0.0)

        def report(done: int, total: int) -> None:
            self._report(f"fit: {stage.name}", done, total)

        return fisher_scoring(stage.score, start, bounds, linear_below, gains, report, secants)

    def _start_from_data(self, stage: Stage, start: Array, bounds: Array) -> tuple[Array, float]:
        """Share the data's variance between signal and noise, and scan the length scales.

        Also return the likelihood at the shortest lengths, where the points are uncorrelated.
        """
        residuals, theta = stage.likelihood.residuals, np.array(start)
        for group, variance in (
            (self._is_variance, np.square(residuals).mean()),
            (self._is_noise, residuals.var()),
        ):
            if group.any() and variance > 0:
                theta[group] = math.log(variance / 2 / group.sum())
        theta = np.clip(theta, *bounds.T)
        lengths = np.flatnonzero(self._is_length)
        if not len(lengths):
            return theta, -math.inf
        trials, values = _scan(stage, theta, lengths, bounds)
        uncorrelated = float(values[0])
        # Where no length beats pure noise, take the longest that the data allow: it has a gradient.
        is_evident = values.max() > uncorrelated + _EVIDENCE
        theta = trials[values.argmax() if is_evident else np.argmax(values < uncorrelated - _EVIDENCE)]
        # The axes may have different units. One that seems of no use keeps a length that has a gradient.
        for index in lengths if is_evident and len(lengths) > 1 else []:
            trials, values = _scan(stage, theta, np.array([index]), bounds)
            theta = trials[np.argmax(values >= values.max() - _TIE)]
        return theta, uncorrelated


def _scan(stage: Stage, theta: Array, group: Array, bounds: Array) -> tuple[Array, Array]:
    """Trials that move some hyperparameters together from their lower bounds up, and their likelihoods."""
    room = np.clip(bounds[group] - theta[group, None], -_SCAN_REACH, _SCAN_REACH)
    shifts = np.arange(room.min(), room.max() + _SCAN_STEP, _SCAN_STEP)
    trials = np.clip(theta + shifts[:, None] * np.isin(np.arange(len(theta)), group), *bounds.T)
    return trials, np.array([stage.value(trial) for trial in trials])


def _accepts_subsets(model: Model) -> bool:
    """A kernel that holds a value for each training point fails on any other set."""
    try:
        return model.kernel(model.points[:2]).shape == (len(model.points[:2]),) * 2
    except (IndexError, ValueError):
        return False
