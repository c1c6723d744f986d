"""Meet a budget: factorize, widen the groups that gain the most from it, and confirm the total against A."""

import numpy as np

from hodlrkit.multiscale._confirmation import Confirmation
from hodlrkit.multiscale._factor import Rows, SparseFactor
from hodlrkit.multiscale._pattern import Pattern
from hodlrkit.multiscale._pricing import AIM, GROWTH, Problem, most_worthwhile, remaining_kl
from hodlrkit.support._checks import Array
from hodlrkit.support._progress import Reporter
from hodlrkit.support._threads import run_tasks

# The search gives up when so many widenings in a row have taken less than this share off the KL.
_PATIENCE, _LEAST_PROGRESS = 3, 0.15


class Stalled(Exception):
    """Wider patterns no longer lower the KL, so the covariances themselves are off."""

    def __init__(self, kl: float, is_rounding: bool) -> None:
        self.kl, self.is_rounding = kl, is_rounding


class GrowingFactor:
    """A factor whose groups can be widened. Arrays over groups list those of all levels, root first."""

    def __init__(self, problem: Problem, patterns: list[Pattern], report: Reporter) -> None:
        self._problem, self._report = problem, report
        self.patterns = [Pattern(each.level, each.members, each.neighbours.copy()) for each in patterns]
        self._ring_gains = [np.zeros((len(each.neighbours), 2)) for each in patterns]
        #: The groups of each run of rows.
        self._runs = [each.tiles(problem.hierarchy, np.arange(len(each.neighbours))) for each in patterns]
        self._rows: dict[tuple[int, int], Rows] = {}
        self._condition([np.ones(len(each.neighbours), bool) for each in patterns])

    @property
    def factor(self) -> SparseFactor:
        levels = [
            [self._rows[level, run] for run in range(len(runs))] for level, runs in enumerate(self._runs)
        ]
        return SparseFactor(self._problem.hierarchy.basis, levels)

    def remaining_kls(self) -> Array:
        pairs = zip(self.patterns, self._ring_gains, strict=True)
        return np.concatenate(
            [remaining_kl(pattern, np.arange(len(gains)), gains) for pattern, gains in pairs]
        )

    def widen(self, kls: Array) -> bool:
        """Widen the groups that bring these KLs down to the aim most cheaply. Return False if none can be."""
        problem, patterns = self._problem, self.patterns
        is_open = np.concatenate([problem.can_widen(pattern) for pattern in patterns])
        worth = is_open * kls / np.concatenate([problem.costs(pattern) for pattern in patterns])
        is_chosen = np.zeros(len(kls), bool)
        is_chosen[most_worthwhile(worth, kls, kls.sum() - AIM * problem.budget)] = True
        # Where most of the KL lies in a few groups, the others should wait for those.
        is_chosen &= worth >= np.sum(worth * kls) / kls.sum() / 100
        masks = np.split(is_chosen, np.cumsum([len(pattern.neighbours) for pattern in patterns])[:-1])
        held = problem.nbytes(patterns)
        for pattern, mask in zip(patterns, masks, strict=True):
            pattern.neighbours[mask] = np.minimum(
                np.ceil(GROWTH * pattern.neighbours[mask]), pattern.most_neighbours
            )
        problem.require_room(patterns, kls.sum(), held)
        self._condition(masks)
        return bool(is_chosen.any())

    def _condition(self, masks: list[Array]) -> None:
        """Compute the rows of the marked groups anew."""
        tasks = [
            (level, run, groups[masks[level][groups]], groups[0])
            for level, runs in enumerate(self._runs)
            for run, groups in enumerate(runs)
            if masks[level][groups].any()
        ]
        costs = [self._problem.costs(pattern) for pattern in self.patterns]
        # The longest first, so that no thread is left with one at the end.
        tasks.sort(key=lambda task: -costs[task[0]][task[2]].sum())
        # The caller's function sees progress from its own thread only, so the tasks run in batches.
        for start in range(0, len(tasks), 64):
            self._report("Factorizing", start, len(tasks))
            run_tasks(lambda task: self._condition_run(*task), tasks[start : start + 64])
        self._report("Factorizing", len(tasks), len(tasks))

    def _condition_run(self, level: int, run: int, groups: Array, first: int) -> None:
        pattern, old = self.patterns[level], self._rows.get((level, run))
        for tile in [groups] if old is None else pattern.tiles(self._problem.hierarchy, groups):
            rows, self._ring_gains[level][tile] = self._problem.condition(pattern, tile)
            old = self._rows[level, run] = rows if old is None else _replaced(old, tile - first, rows)


def within_budget(
    problem: Problem, patterns: list[Pattern], rng: np.random.Generator, report: Reporter
) -> tuple[SparseFactor, list[Pattern], float]:
    """The factor, its patterns and its KL, starting from these patterns."""
    growing, budget = GrowingFactor(problem, patterns, report), problem.budget
    while (kls := growing.remaining_kls()).sum() > 1.15 * AIM * budget and growing.widen(kls):
        pass
    confirmation, history = Confirmation(problem.A, budget, rng, report), list[float]()
    while not (measured := confirmation.measure(growing.factor)).is_within_budget:
        history.append(measured.kl)
        has_stalled = (
            len(history) > _PATIENCE and measured.kl > (1 - _LEAST_PROGRESS) * history[-1 - _PATIENCE]
        )
        # The rings can miss what lies beyond them, as in a sparse box beside a cluster. The probes cannot.
        kls = np.maximum(growing.remaining_kls(), measured.by_group)
        if has_stalled or not growing.widen(kls * (measured.upper / kls.sum())):
            raise Stalled(measured.upper, measured.rounding > 1e-3 * measured.kl)
    return growing.factor, growing.patterns, measured.kl


def _replaced(old: Rows, groups: Array, new: Rows) -> Rows:
    """``old`` with the rows of these groups taken from ``new``."""

    def merged(old_items: Array, old_sizes: Array, new_items: Array, new_sizes: Array) -> Array:
        ends = np.cumsum(old_sizes)
        pieces = np.split(old_items, np.column_stack([ends - old_sizes, ends])[groups].ravel())
        pieces[1::2] = np.split(new_items, np.cumsum(new_sizes)[:-1])
        return np.concatenate(pieces)

    widths = old.widths.copy()
    widths[groups] = new.widths
    indices = merged(old.indices, old.widths, new.indices, new.widths)
    values = merged(old.values, old.widths * old.heights, new.values, new.widths * new.heights)
    return Rows(old.heights, widths, indices, values)
