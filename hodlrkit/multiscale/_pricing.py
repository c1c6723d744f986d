"""Price patterns in nats, and choose one for each level from a sample of its groups.

Because tr(H⁻¹A) = n, the KL is ½(log det H − log det A): a sum over the groups, each term of which falls as
the group gets more neighbours. One factorization with the nearest neighbours first shows what each of them
gains. So a few groups with more neighbours than they need give a level's KL at every smaller count.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hodlrkit.multiscale._conditionals import Pattern, Tile, condition
from hodlrkit.multiscale._covariances import LevelCovariance
from hodlrkit.multiscale._hierarchy import Hierarchy
from hodlrkit.multiscale._layouts import Rows
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import Array
from hodlrkit.support._memory import available_bytes, format_bytes
from hodlrkit.support._progress import Reporter
from hodlrkit.support._threads import run_tasks

# Aim at this share of the budget: overshooting costs a second pass, and a margin is cheap.
_AIM = 0.42
# The most that they may be expected to spend, where memory is short.
_MOST_SPENT = 0.8
# The budget that an error suggests fills only this share of the memory, as some groups will need widening.
_ROOM_TO_WIDEN = 0.85
_FEWEST_NEIGHBOURS = 2
# A trial factorizes sample groups with this many times its *reach*, the largest count of neighbours that it
# prices. The extra neighbours are its *margin*. The reach grows by at most this factor between trials.
_MARGIN = 1.45
# The KL left beyond a trial's last neighbour is taken as this share of what its margin removed.
_BEYOND = 0.4
# A sampled group counts for at most so many times the median. The later search widens such groups one by one.
_OUTLIER = 6
#: The most variables of a group. Its factorization then takes some seconds.
WIDEST = 8000


@dataclass(frozen=True, eq=False)
class Problem:
    """A matrix, ready to be factorized with any pattern, and what that may cost."""

    A: KernelMatrix
    hierarchy: Hierarchy
    covariances: list[LevelCovariance]
    budget: float
    max_bytes: float | None

    def condition(self, pattern: Pattern, groups: Array) -> tuple[Rows, Array]:
        level, covariance = self.hierarchy.levels[pattern.level], self.covariances[pattern.level]
        tile = Tile(level, self.A._coordinates, pattern.segments(self.hierarchy, groups))
        return condition(tile, self.A._evaluator, tile.pairs.known(covariance), covariance.noise[tile.boxes])

    def costs(self, pattern: Pattern) -> Array:
        """Each group's time, in operations: its Cholesky factorization, and making its entries."""
        widths = pattern.widths(self.hierarchy)
        return widths**3 / 3 + 100 * widths**2

    def nbytes(self, pattern: Pattern) -> float:
        """The memory of one level of the factor, with its rotations and, for the root, the points' scales."""
        rows = pattern.widths(self.hierarchy).sum() * (pattern.height(self.hierarchy) + 1)
        scales = 0 if pattern.level else self.A.shape[0]
        return 8.0 * (rows + scales + self.hierarchy.basis.rotations[pattern.level].size)

    def memory_limit(self) -> float:
        # Free memory must also hold the tiles under way and the probes.
        return 0.7 * available_bytes() if self.max_bytes is None else self.max_bytes

    def too_large(self, limit: float, outcome: str) -> MemoryError:
        is_given = self.max_bytes is not None
        return MemoryError(
            f"max_kl={self.budget:g} needs more than the {format_bytes(limit)} "
            f"{'that max_bytes allows' if is_given else 'available'}: {outcome}, or "
            f"{'raise max_bytes' if is_given else 'free some memory'}."
        )


def least_reachable(kl: float) -> str:
    """Names a budget that another search should meet, for all the scatter of its sample."""
    return f"the least reachable is {float(f'{2.5 * kl:.2g}'):g}"


class _Option(NamedTuple):
    """A level's pattern, by the trial that priced it. A count within the trial's margin is only a guess."""

    members: int
    neighbours: int
    kl: float
    cost: float
    nbytes: float
    is_guess: bool


def choose_patterns(
    problem: Problem, rng: np.random.Generator, report: Reporter
) -> tuple[list[Pattern], float]:
    """Choose each level's count of neighbours, for the least work at the KL aimed at. Also return that KL."""
    levels, limit = range(len(problem.covariances)), problem.memory_limit()
    reaches, options = [_first_trial(problem) for _ in levels], [list[_Option]() for _ in levels]
    unsure = list(levels)
    while unsure:
        report("Pricing patterns", len(levels) - len(unsure), len(levels))
        trials = [Pattern.uniform(level, reaches[level]) for level in unsure]
        for trial, kls in zip(trials, _sampled_kls(problem, trials, rng), strict=True):
            # A trial of the whole level at once has no other counts to offer, so the earlier ones stay.
            known = [
                option for option in options[trial.level] if not (option.is_guess or trial.most_neighbours)
            ]
            options[trial.level] = known + _options(problem, trial, kls, reaches[trial.level])
        chosen = _cheapest(problem, options, limit)
        unsure = [level for level in levels if chosen[level].is_guess]
        for level in unsure:
            growth = np.clip(1.1 * chosen[level].neighbours / reaches[level], 1.15, _MARGIN)
            reaches[level] = math.ceil(growth * reaches[level])
    patterns = [
        Pattern(level, option.members, np.full(2**level // option.members, option.neighbours))
        for level, option in enumerate(chosen)
    ]
    return patterns, sum(option.kl for option in chosen)


def _first_trial(problem: Problem) -> int:
    """About the boxes that touch a box: 8 in 2-D, and 26 in 3-D. The coarse variables tell the dimension."""
    return 26 if problem.hierarchy.basis.coarse_count(1) >= 10 else 8


def _options(problem: Problem, trial: Pattern, kls: Array, reach: int) -> list[_Option]:
    """What a trial shows, given the level's KL at each count of neighbours."""
    fewest = min(max(reach // 3 - 2, _FEWEST_NEIGHBOURS), len(kls) - 1)
    can_go_on = _MARGIN**2 * trial.widths(problem.hierarchy)[0] <= WIDEST
    options, groups = [], len(trial.neighbours)
    for count in np.unique(np.linspace(fewest, len(kls) - 1, 24).astype(int)).tolist():
        pattern = replace(trial, neighbours=np.full(groups, count))
        cost, nbytes = problem.costs(pattern).sum(), problem.nbytes(pattern)
        options.append(_Option(trial.members, count, kls[count], cost, nbytes, can_go_on and count > reach))
    return options


def _cheapest(problem: Problem, options: list[list[_Option]], limit: float) -> list[_Option]:
    """Each level weighs its KL against its time at one common price, the lowest that meets the aim."""
    prices = np.geomspace(1, 1e24, 600)[:, None] / problem.budget
    picks, kls, nbytes = [], np.zeros(len(prices)), np.zeros(len(prices))
    for own in options:
        table = _Option(*np.transpose(own))
        picks.append(pick := (table.cost + prices * table.kl).argmin(axis=1))
        kls, nbytes = kls + np.take(table.kl, pick), nbytes + np.take(table.nbytes, pick)
    if not (nbytes <= limit).any():
        raise problem.too_large(
            limit, f"even the sparsest factor takes {format_bytes(nbytes.min())}. Use fewer points"
        )
    least = kls[nbytes <= limit].min()
    # Short of the aim, only the levels that hold most of the KL are worth a wider trial.
    goal = _AIM * problem.budget if least <= _AIM * problem.budget else 1.1 * least
    place = np.flatnonzero((nbytes <= limit) & (kls <= goal))[0]
    chosen = [own[pick[place]] for own, pick in zip(options, picks, strict=True)]
    if least <= _MOST_SPENT * problem.budget:
        return chosen
    if least > 2 * kls.min() or (nbytes[-1] > limit and not any(option.is_guess for option in chosen)):
        with_room = kls[nbytes <= max(_ROOM_TO_WIDEN * limit, nbytes.min())].min()
        raise problem.too_large(limit, f"{least_reachable(with_room)}. Raise max_kl")
    if not any(option.is_guess for option in chosen):
        raise ValueError(
            f"max_kl={problem.budget:g} is out of reach: {least_reachable(least)}. Distant points stay "
            "dependent given the near ones, as with a periodic kernel, or a very smooth one with little "
            "noise. Raise max_kl or the noise variance, or use hodlrkit.compress."
        )
    return chosen


def _sampled_kls(problem: Problem, trials: list[Pattern], rng: np.random.Generator) -> list[Array]:
    """For each trial, its level's KL with 0, 1, 2, … neighbours, up to the end of its margin."""
    wider, tasks = [], []
    for trial in trials:
        counts = np.minimum(np.ceil(_MARGIN * trial.neighbours).astype(np.int64), trial.most_neighbours)
        wider.append(pattern := replace(trial, neighbours=counts))
        # A group of many boxes is an average already.
        fewest = 4 if trial.members < 8 else 2
        size = min(len(counts), max(len(counts) // 64, fewest), 32) if trial.most_neighbours else 0
        # One group from each of ``size`` runs, so that the sample is spread over the points.
        sample = ((np.arange(size) + rng.random(size)) * len(counts) / max(size, 1)).astype(np.int64)
        tasks += [(pattern, groups) for groups in pattern.tiles(problem.hierarchy, sample, matrices=16)]
    results = run_tasks(lambda task: problem.condition(*task)[1].reshape(len(task[1]), -1), tasks)
    kls = []
    for trial, pattern in zip(trials, wider, strict=True):
        own = [result for result, task in zip(results, tasks, strict=True) if task[0] is pattern]
        gains = np.vstack(own)[:, trial.members : -trial.members] if own else np.empty((1, 0))
        tails = np.cumsum(np.pad(gains, [(0, 0), (0, 1)])[:, ::-1], axis=1)[:, ::-1]
        if pattern.neighbours[0] < trial.most_neighbours:
            tails += _BEYOND * tails[:, trial.neighbours[0], None]
        kls.append(
            len(trial.neighbours) * np.minimum(tails, _OUTLIER * np.median(tails, axis=0)).mean(axis=0)
        )
    return kls
