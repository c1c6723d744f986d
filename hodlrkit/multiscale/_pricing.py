"""Price patterns in nats, and choose one for each level from a sample of its groups.

Because tr(H⁻¹A) = n, the KL is ½(log det H − log det A): a sum over the groups, each term of which falls as
the group gets more neighbours. One factorization with the nearest neighbours first shows what each of them
gains. So a *trial*, a few groups with a *margin* of more neighbours than they need, gives a level's KL at
every smaller count.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from hodlrkit.multiscale._conditionals import GroupBatch, Pattern, condition, top_level
from hodlrkit.multiscale._covariances import InterpolationError, LevelCovariance
from hodlrkit.multiscale._dense_level import PANEL
from hodlrkit.multiscale._hierarchy import MINUTE, Hierarchy
from hodlrkit.multiscale._layouts import Rows, Segments, run_sums
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import Array, Reporter, as_reporter
from hodlrkit.support._errors import PerformanceWarning, warn
from hodlrkit.support._memory import available_bytes, format_bytes
from hodlrkit.support._threads import Meter, run_tasks, serial_blas

Result = TypeVar("Result")

#: The share of the budget that the patterns aim for. Overshooting costs a second pass, and a margin is cheap.
AIM = 0.42
# The share that they may take where memory is short.
_MOST_SPENT = 0.8
# The budget that an error suggests fills only this share of the memory, as some groups will need widening.
_ROOM_TO_WIDEN = 0.85
_FEWEST_NEIGHBOURS = 2
# With its margin, a trial has this many times the neighbours that it prices. The next prices at most those.
_MARGIN = 1.45
#: The KL left beyond a trial's last neighbour is taken as this share of what its margin removed.
BEYOND = 0.4
# A sampled group counts for at most so many times the median. The later search widens such groups one by one.
# On heavy-tailed points, that saves an eighth of the time and of the memory.
_OUTLIER = 6
#: The most variables of a group, unless it is a whole level. Its factorization then takes some seconds.
WIDEST = 8000
# The most that a trial may cost, as a share of the whole level. Its pattern costs a few times that.
_DEAREST_TRIAL = 0.1
# Ten times the operations that a point of a plain 2-D problem takes.
_SLOW_PER_POINT = 1e7
# A job is announced again if its cost turns out so many times what was said.
_WORTH_ANOTHER_WARNING = 3.0


@dataclass(frozen=True, eq=False)
class Problem:
    """A matrix, ready to be factorized with any pattern, and what that may cost."""

    A: KernelMatrix
    hierarchy: Hierarchy
    covariances: list[LevelCovariance]
    max_bytes: float | None = None
    #: False if the patterns are only for passes of the likelihood.
    is_stored: bool = True
    report: Reporter | None = None

    @property
    def budget(self) -> float:
        return self.hierarchy.budget

    def run(self, job: Callable[["Problem"], Result]) -> Result:
        """Run a job, and again with finer sources for as long as interpolation may be why it failed."""
        problem = self
        with serial_blas():
            while True:
                try:
                    return job(problem)
                except InterpolationError:
                    looseness = problem.hierarchy.next_looseness(self.A)
                problem = problem.with_new_sources(looseness)

    def with_new_sources(self, looseness: float) -> "Problem":
        hierarchy, covariances = self.hierarchy.with_new_sources(self.A, looseness, self.report)
        return replace(self, hierarchy=hierarchy, covariances=covariances)

    def condition(self, level: int, segments: Segments) -> tuple[Rows, Array]:
        """The rows of some groups, and how much KL each of their variables removes."""
        batch = GroupBatch(self.hierarchy.levels[level], self.A._embedded(), segments)
        covariance = self.covariances[level]
        return condition(
            batch, self.A._as_evaluator(), batch.pairs.known(covariance), covariance.noise[batch.boxes]
        )

    def rows(self, pattern: Pattern, groups: Array) -> Rows:
        return self.condition(pattern.level, pattern.segments(self.hierarchy, groups))[0]

    def costs(self, pattern: Pattern) -> Array:
        """Each group's time, in operations: its Cholesky factor, the inverse's last rows, and its entries."""
        widths = pattern.widths(self.hierarchy)
        given = widths - pattern.height(self.hierarchy)
        inversion = 0.0 if self.is_stored and pattern.is_dense(self.hierarchy) else (widths**3 - given**3) / 3
        return widths**3 / 3 + inversion + 100 * widths**2

    def nbytes(self, pattern: Pattern) -> float:
        """The memory of one level's rows."""
        widths = pattern.widths(self.hierarchy).sum()
        height = (widths + PANEL) / 2 if pattern.is_dense(self.hierarchy) else pattern.height(self.hierarchy)
        return 8.0 * widths * (height + 1)

    def total_bytes(self, patterns: list[Pattern]) -> float:
        top = top_level(self.hierarchy, patterns)
        return self.basis_bytes + sum(map(self.nbytes, patterns[top:]))

    @property
    def basis_bytes(self) -> int:
        basis = self.hierarchy.basis
        return sum(each.nbytes for each in (*basis.rotations, basis.scales))

    def whole_level_bytes(self, level: int) -> float:
        """The memory while a level is factorized as one group. A pass holds its derivatives too."""
        return (4.5 if self.is_stored else 64.0) * Pattern.whole(level).widths(self.hierarchy)[0] ** 2

    def memory_limit(self) -> float:
        if not self.is_stored:
            return math.inf
        # Free memory must also hold the batches under way and the probes.
        return 0.7 * available_bytes() if self.max_bytes is None else self.max_bytes

    def too_large(self, limit: float, outcome: str) -> MemoryError:
        is_given = self.max_bytes is not None
        return MemoryError(
            f"max_kl={self.budget:g} needs more than the {format_bytes(limit)} "
            f"{'that max_bytes allows' if is_given else 'available'}: {outcome}, or "
            f"{'raise max_bytes' if is_given else 'free some memory'}."
        )

    def too_dense(self, level: int, kl: float) -> MemoryError:
        needed = format_bytes(self.whole_level_bytes(level))
        return MemoryError(
            f"max_kl={self.budget:g} needs a dense factor of about {needed}, "
            f"as distant points stay dependent given the near ones. Without it, {least_reachable(kl)}. Raise "
            "max_kl or the noise variance, or free some memory."
        )


def least_reachable(kl: float) -> str:
    """Names a budget that another search should meet, for all the scatter of its sample."""
    return f"the least reachable is {_budget_for(kl):g}"


def _budget_for(kl: float) -> float:
    return float(f"{2.5 * kl:.2g}")


class _Option(NamedTuple):
    """A level's pattern, by the trial that priced it. A count within the trial's margin is only a guess."""

    members: int
    neighbours: int
    kl: float
    cost: float
    nbytes: float
    is_guess: bool = False
    is_dense: bool = False


class _Frontier:
    """For each of many prices of a nat, in operations: the option that each level picks, and their totals."""

    def __init__(self, problem: Problem, options: list[list[_Option]]) -> None:
        prices = np.geomspace(1, 1e24, 600)[:, None] / problem.budget
        self._options: list[list[_Option]] = []
        self._picks: list[Array] = []
        self.kls, self.costs, self.nbytes = np.zeros((3, len(prices)))
        self.nbytes += problem.basis_bytes
        is_above_dense = np.zeros(len(prices), bool)
        for level in reversed(range(len(options))):
            # The last option is for above a dense level, where this one is exact and costs nothing.
            own = [*options[level], _Option(2**level, neighbours=0, kl=0.0, cost=0.0, nbytes=0.0)]
            table = _Option(*np.transpose(own))
            pick = np.where(is_above_dense, -1, (table.cost + prices * table.kl)[:, :-1].argmin(axis=1))
            is_above_dense |= np.take(table.is_dense, pick).astype(bool)
            self._options.insert(0, own)
            self._picks.insert(0, pick)
            self.kls += np.take(table.kl, pick)
            self.costs += np.take(table.cost, pick)
            self.nbytes += np.take(table.nbytes, pick)

    def cheapest(self, kl: float, nbytes: float) -> list[_Option]:
        """Each level's option at the lowest price that meets both limits."""
        place = np.flatnonzero((self.kls <= kl) & (self.nbytes <= nbytes))[0]
        return [own[pick[place]] for own, pick in zip(self._options, self._picks, strict=True)]

    def least_kl(self, totals: Array, limit: float) -> float:
        """The least KL whose costs or bytes are within the limit, or else as near to it as can be."""
        return float(self.kls[totals <= max(limit, totals.min())].min())


def choose_patterns(
    problem: Problem, rng: np.random.Generator, must_meet_budget: bool = True, most_cost: float = math.inf
) -> tuple[list[Pattern], float]:
    """Choose each level's count of neighbours, for the least work at the KL aimed at. Also return that KL.

    As soon as the work is seen to exceed ``most_cost``, every level is made whole instead.
    """
    levels, limit = range(len(problem.covariances)), problem.memory_limit()
    counts = [problem.hierarchy.sizes.first_neighbours for _ in levels]
    options: list[list[_Option]] = [[] for _ in levels]
    worth_a_warning = max(2 * MINUTE, _SLOW_PER_POINT * problem.A.shape[0])
    unsure = list(levels)
    while unsure:
        meter = Meter(as_reporter(problem.report), "Pricing patterns", 1.0)
        trials = [_trial(problem, level, counts[level]) for level in unsure]
        for trial, kls in zip(trials, _sampled_kls(problem, trials, rng, meter), strict=True):
            options[trial.level] = _options(problem, trial, kls, options[trial.level])
        frontier = _Frontier(problem, options)
        chosen = _chosen(problem, frontier, limit, must_meet_budget)
        unsure = [level for level in levels if chosen[level].is_guess]
        for level in unsure:
            growth = np.clip(1.1 * chosen[level].neighbours / counts[level], 1.15, _MARGIN)
            counts[level] = math.ceil(growth * counts[level])

        # An unsure level needs more neighbours than its trial had.
        least_cost = sum(option.cost for option in chosen if not option.is_guess)
        least_cost += sum(problem.costs(trial).sum() for trial in trials if trial.level in unsure)
        if least_cost > most_cost:
            return [Pattern.whole(level) for level in levels], 0.0
        # Pricing a slow job is slow too, so the warning does not wait for its end.
        if least_cost > worth_a_warning:
            _warn_of_cost(problem, frontier, least_cost, is_final=not unsure)
            worth_a_warning = _WORTH_ANOTHER_WARNING * least_cost
    meter.finish()
    patterns = [
        Pattern(level, option.members, np.full(2**level // option.members, option.neighbours))
        for level, option in enumerate(chosen)
    ]
    return patterns, sum(option.kl for option in chosen)


def fits_whole(problem: Problem, level: int) -> bool:
    """Whether there is room to factorize a level as one group."""
    return (
        not Pattern.whole(level).is_dense(problem.hierarchy)
        or problem.whole_level_bytes(level) <= available_bytes()
    )


def _trial(problem: Problem, level: int, neighbours: int) -> Pattern:
    """The pattern to price next. It is the whole level if the trial alone would cost much of that."""
    trial = Pattern.uniform(level, neighbours, problem.hierarchy.sizes.neighbours_per_member)
    whole = Pattern.whole(level)
    if not (problem.is_stored and whole.is_dense(problem.hierarchy)):
        return trial
    cost = _sample_size(trial) * problem.costs(_with_margin(trial))[0]
    is_dear = cost > _DEAREST_TRIAL * problem.costs(whole)[0]
    return whole if is_dear and _leaves_room(problem, whole) else trial


def _leaves_room(problem: Problem, dense: Pattern) -> bool:
    """Whether the levels below a dense one are sure or likely to fit. Under ``max_bytes`` it must be sure."""
    limit, leaves = problem.memory_limit(), Pattern.whole(problem.hierarchy.basis.tree.depth)
    if problem.basis_bytes + problem.nbytes(leaves) <= limit:
        return True
    return problem.max_bytes is None and 2 * problem.nbytes(dense) < limit


def _with_margin(trial: Pattern) -> Pattern:
    counts = np.ceil(_MARGIN * trial.neighbours).astype(np.int64)
    return replace(trial, neighbours=np.minimum(counts, trial.most_neighbours))


def _options(problem: Problem, trial: Pattern, kls: Array, earlier: list[_Option]) -> list[_Option]:
    """What a trial shows, given the level's KL at each count of neighbours."""

    def option(pattern: Pattern, kl: float, is_guess: bool) -> _Option:
        cost, nbytes = problem.costs(pattern).sum(), problem.nbytes(pattern)
        is_dense = pattern.is_dense(problem.hierarchy)
        return _Option(pattern.members, int(pattern.neighbours[0]), kl, cost, nbytes, is_guess, is_dense)

    is_last = trial.is_whole or _MARGIN**2 * trial.widths(problem.hierarchy)[0] > WIDEST
    if trial.is_whole:
        options = [each for each in earlier if not each.is_guess]
    else:
        priced = int(trial.neighbours[0])
        fewest = max(priced // 3 - 2, _FEWEST_NEIGHBOURS)
        options = [
            option(
                replace(trial, neighbours=np.full_like(trial.neighbours, count)),
                kls[count],
                count > priced and not is_last,
            )
            for count in np.unique(np.linspace(fewest, len(kls) - 1, 24).astype(int)).tolist()
        ]
    if is_last and (fits_whole(problem, trial.level) or not options):
        options.append(option(Pattern.whole(trial.level), 0.0, is_guess=False))
    return options


def _chosen(problem: Problem, frontier: _Frontier, limit: float, must_meet_budget: bool) -> list[_Option]:
    """Each level weighs its KL against its time at one common price, the lowest that meets the aim."""
    sparsest = frontier.nbytes.min()
    if sparsest > limit:
        raise problem.too_large(
            limit, f"even the sparsest factor takes {format_bytes(sparsest)}. Use fewer points"
        )
    least = frontier.least_kl(frontier.nbytes, limit)
    if least <= AIM * problem.budget:
        return frontier.cheapest(AIM * problem.budget, limit)
    # Short of the aim, only the levels that hold most of the KL are worth a wider trial.
    chosen = frontier.cheapest(1.1 * least, limit)
    if least <= _MOST_SPENT * problem.budget or not must_meet_budget:
        return chosen
    is_final = not any(option.is_guess for option in chosen)
    if least > 2 * frontier.kls.min() or (is_final and frontier.nbytes[-1] > limit):
        with_room = frontier.least_kl(frontier.nbytes, _ROOM_TO_WIDEN * limit)
        raise problem.too_large(limit, f"{least_reachable(with_room)}. Raise max_kl")
    if is_final:
        costly = [
            level for level, option in enumerate(chosen) if option.kl > problem.budget / len(chosen) / 2
        ]
        raise problem.too_dense(costly[-1], least)
    return chosen


def _warn_of_cost(problem: Problem, frontier: _Frontier, cost: float, is_final: bool) -> None:
    looser = max(_budget_for(frontier.least_kl(frontier.costs, cost / 5)), 10 * problem.budget)
    warn(
        f"A factor within max_kl={problem.budget:g} takes about {cost / MINUTE:.0f} minutes of one core"
        f"{'' if is_final else ' or more'}, as each point depends on many others. Raise max_kl to "
        f"{looser:g} or more, or raise the noise variance.",
        PerformanceWarning,
    )


def _sampled_kls(
    problem: Problem, trials: list[Pattern], rng: np.random.Generator, meter: Meter
) -> list[Array]:
    """For each trial, its level's KL with 0, 1, 2, … neighbours, up to the end of its margin."""
    tasks = []
    # The leaves first, as a failure there needs no second try.
    for trial in reversed(trials):
        if not trial.is_whole:
            wider = _with_margin(trial)
            tasks += [
                (wider, groups)
                for groups in wider.batches(problem.hierarchy, _sample(trial, rng), matrices=16)
            ]

    def gains_of(wider: Pattern, groups: Array) -> Array:
        segments = wider.segments(problem.hierarchy, groups)
        by_variable = problem.condition(wider.level, segments)[1]
        meter.advance(1 / len(tasks))
        return run_sums(by_variable, segments.lengths).reshape(len(groups), -1)

    results = run_tasks(lambda task: gains_of(*task), tasks)
    kls = []
    for trial in trials:
        own = [gains for gains, (wider, _) in zip(results, tasks, strict=True) if wider.level == trial.level]
        if trial.is_whole:
            kls.append(np.zeros(1))
        else:
            # The first and the last segments of a group are its own boxes.
            kls.append(_level_kls(trial, np.vstack(own)[:, trial.members : -trial.members]))
    return kls


def _sample_size(trial: Pattern) -> int:
    groups = len(trial.neighbours)
    # A group of many boxes is an average already.
    fewest = {1: 8, 2: 4, 4: 4}.get(trial.members, 2)
    return min(groups, int(np.clip(groups // 64, fewest, 32)))


def _sample(trial: Pattern, rng: np.random.Generator) -> Array:
    """One group from each of a few runs, so that the sample is spread over the points."""
    groups, size = len(trial.neighbours), _sample_size(trial)
    return ((np.arange(size) + rng.random(size)) * groups / size).astype(np.int64)


def _level_kls(trial: Pattern, gains: Array) -> Array:
    """The level's KL at each count of neighbours, from what each neighbour gains in each sampled group."""
    left = np.cumsum(np.pad(gains, [(0, 0), (0, 1)])[:, ::-1], axis=1)[:, ::-1]
    if gains.shape[1] < trial.most_neighbours:
        left += BEYOND * left[:, trial.neighbours[0], None]
    return len(trial.neighbours) * np.minimum(left, _OUTLIER * np.median(left, axis=0)).mean(axis=0)
