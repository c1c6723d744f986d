"""Meet a budget: factorize, measure the KL against A, and widen the groups that it comes from until it fits.

One count of neighbours suits most groups of a level, but not one beside a hole, or a sparse box beside a
cluster. The measurement's probes find those.
"""

from dataclasses import replace

import numpy as np

from hodlrkit.multiscale._confirmation import Confirmation, Measurement
from hodlrkit.multiscale._factor import SparseFactor
from hodlrkit.multiscale._factor_rows import Rows
from hodlrkit.multiscale._pattern import Pattern
from hodlrkit.multiscale._pricing import WIDEST, Problem, least_reachable
from hodlrkit.support._checks import Array
from hodlrkit.support._progress import Reporter
from hodlrkit.support._threads import run_tasks

# The share of the budget that a widening aims the upper bound at.
_AIM = 0.8
# A widening multiplies a group's neighbours by a factor in _GROWTH, and removes about _REMOVED of its KL.
_GROWTH, _REMOVED = (1.3, 2.5), 0.6
# The search gives up when so many widenings in a row have taken less than this share off the KL.
_PATIENCE, _LEAST_PROGRESS = 3, 0.15


def within_budget(
    problem: Problem, patterns: list[Pattern], rng: np.random.Generator, report: Reporter
) -> tuple[SparseFactor, list[Pattern], float]:
    """The factor, its patterns and its KL, starting from these patterns."""
    growing, budget = GrowingFactor(problem, patterns, report), problem.budget
    confirmation, history = Confirmation(problem.A, budget, rng, report), list[float]()
    while not (measured := confirmation.measure(growing.factor)).is_within_budget:
        history.append(measured.kl)
        has_stalled = (
            len(history) > _PATIENCE and measured.kl > (1 - _LEAST_PROGRESS) * history[-1 - _PATIENCE]
        )
        if has_stalled and growing.is_short_of_memory:
            raise growing.too_large(measured)
        if has_stalled or not growing.widen(measured):
            raise Stalled(measured.upper, measured.rounding > 1e-3 * measured.kl)
    return growing.factor, growing.patterns, measured.kl


class Stalled(Exception):
    """Wider patterns no longer lower the KL, so the covariances themselves are off."""

    def __init__(self, kl: float, is_rounding: bool) -> None:
        self.kl, self.is_rounding = kl, is_rounding


class GrowingFactor:
    """A factor whose groups can be widened. Arrays over groups list those of all levels, root first."""

    def __init__(self, problem: Problem, patterns: list[Pattern], report: Reporter) -> None:
        self._problem, self._report, self._limit = problem, report, problem.memory_limit()
        self.patterns, self.is_short_of_memory = patterns, False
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

    def widen(self, measured: Measurement) -> bool:
        """Widen the groups that remove the excess most cheaply. Return False if none can be widened."""
        problem, patterns = self._problem, self.patterns
        room = WIDEST / np.concatenate([each.widths(problem.hierarchy) for each in patterns])
        has_more = np.concatenate([each.neighbours < each.most_neighbours for each in patterns])
        is_open = has_more & (room >= _GROWTH[0])
        kls = is_open * measured.by_group * (measured.upper / measured.kl)
        if not kls.any():
            return False
        worth = kls / np.concatenate([problem.costs(pattern) for pattern in patterns])
        order = np.argsort(-worth, kind="stable")
        enough = np.searchsorted(np.cumsum(_REMOVED * kls[order]), measured.upper - _AIM * problem.budget)
        typical = worth[order[np.searchsorted(np.cumsum(kls[order]), kls.sum() / 3)]]
        # One bad group raises the measured KL of others too, so skip those far below the typical worth.
        threshold = max(worth[order[min(int(enough), len(order) - 1)]], typical / 8)
        # Where memory is short, only the groups that are most worth it are widened.
        while sum(map(problem.nbytes, wider := _widened(patterns, worth / threshold, room))) > self._limit:
            threshold, self.is_short_of_memory = 1.5 * threshold, True
            if threshold > worth.max():
                raise self.too_large(measured)
        self.patterns = wider
        self._condition([new.neighbours > old.neighbours for new, old in zip(wider, patterns, strict=True)])
        return True

    def too_large(self, measured: Measurement) -> MemoryError:
        return self._problem.too_large(self._limit, f"{least_reachable(measured.upper)}. Raise max_kl")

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
            rows, _ = self._problem.condition(pattern, tile)
            old = self._rows[level, run] = rows if old is None else _replaced(old, tile - first, rows)


def _widened(patterns: list[Pattern], worth: Array, room: Array) -> list[Pattern]:
    """With more neighbours for each group whose ``worth`` is 1 or more, by at most the factor ``room``."""
    # The KL falls about as the fifth power of the neighbours, and the cost rises as the third.
    growths = np.where(worth >= 1, np.minimum(np.clip(worth ** (1 / 8), *_GROWTH), room), 1.0)
    ends, wider = np.cumsum([len(pattern.neighbours) for pattern in patterns]), []
    for pattern, growth in zip(patterns, np.split(growths, ends[:-1]), strict=True):
        counts = np.minimum(np.ceil(growth * pattern.neighbours).astype(np.int64), pattern.most_neighbours)
        wider.append(replace(pattern, neighbours=counts))
    return wider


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
