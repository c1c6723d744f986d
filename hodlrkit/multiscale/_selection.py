"""Let the covariance choose each group's neighbours, for a plan that will serve many passes.

Each group is factorized once with more candidates than its level's price suggests, which shows what each of
their variables gains. A group whose last candidates still gain much gets more of them. Then each keeps only
the variables that pay. Unlike a sample, this finds the odd group, such as a sparse box beside a cluster.
Cost: about that of one pass with derivatives.

After Huan, Guinness, Katzfuss, Owhadi and Schäfer, "Sparse Cholesky factorization by greedy conditional
selection" (arXiv 2307.11648).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hodlrkit.multiscale._conditionals import ChosenNeighbours, Pattern
from hodlrkit.multiscale._layouts import run_sums
from hodlrkit.multiscale._pricing import AIM, BEYOND, WIDEST, Problem
from hodlrkit.support._checks import Array
from hodlrkit.support._threads import run_tasks

# A group starts with this many times its level's neighbours as candidates. The last third is the margin.
_CANDIDATES = 1.35
# The share of the KL aimed at that may lie beyond the candidates. The rest is for those that are dropped.
_SHARE_BEYOND = 0.5
_GROWTH, _MOST_ROUNDS = 1.7, 6
# A neighbour's kernel values cost about as much as so many of its variables.
_BOX_COST = 4.0


class _Candidates(NamedTuple):
    """Those of some groups of a level, with the nearest of each group first."""

    groups: Array
    boxes: Array
    #: For each candidate, the nats that its first 0, 1, 2, … variables gain.
    gains: Array


def chosen_by_gain(problem: Problem, patterns: list[Pattern]) -> tuple[list[Pattern], float]:
    """Patterns with the same groups and chosen neighbours, and the KL that they are expected to leave."""
    levels = [_Level(problem, pattern) for pattern in patterns if not pattern.is_whole]
    if not levels:
        return patterns, 0.0
    aim = AIM * problem.budget
    fresh = [np.arange(len(level.beyond)) for level in levels]
    for rounds in range(1, _MOST_ROUNDS + 1):
        # The leaves first, as a failure there needs no second try.
        for level, groups in zip(levels[::-1], fresh[::-1], strict=True):
            level.measure(groups)
        excess = sum(level.beyond.sum() for level in levels) - _SHARE_BEYOND * aim
        if excess <= 0 or rounds == _MOST_ROUNDS:
            break
        least_worth = _least_worth(levels, excess)
        fresh = [level.widen(least_worth) for level in levels]

    beyond = sum(level.beyond.sum() for level in levels)
    price = _price(levels, max(aim - beyond, (1 - _SHARE_BEYOND) * aim / 2))
    patterns, kl = list(patterns), beyond
    for level in levels:
        patterns[level.pattern.level], dropped = level.kept_at(price)
        kl += dropped
    return patterns, float(kl)


class _Level:
    """A level's candidates, and for each group about the KL that lies ``beyond`` them."""

    def __init__(self, problem: Problem, pattern: Pattern) -> None:
        counts = np.ceil(_CANDIDATES * pattern.neighbours).astype(np.int64) + 1
        self._problem = problem
        self.pattern = replace(pattern, neighbours=np.minimum(counts, pattern.most_neighbours))
        self.beyond = np.zeros(len(counts))
        width = problem.hierarchy.basis.rotations[pattern.level].shape[1]
        self.candidates = _Candidates(
            np.empty(0, np.int64), np.empty(0, np.int64), np.empty((0, width + 1), np.float32)
        )

    def measure(self, groups: Array) -> None:
        """Factorize these groups with their candidates."""
        if len(groups) == 0:
            return
        parts = run_tasks(
            self._measure_batch, self.pattern.batches(self._problem.hierarchy, groups, matrices=2)
        )
        is_kept = ~np.isin(self.candidates.groups, groups)
        parts.append(_Candidates(*(each[is_kept] for each in self.candidates)))
        self.candidates = _Candidates(*map(np.concatenate, zip(*parts, strict=True)))

    def worth(self) -> Array:
        """For each group, the KL beyond its candidates per operation. 0 if it cannot grow."""
        has_room = _GROWTH * self.pattern.widths(self._problem.hierarchy) <= WIDEST
        return has_room * self.beyond / self._problem.costs(self.pattern)

    def widen(self, least_worth: float) -> Array:
        """Give more candidates to the groups that are worth so much, and return those groups."""
        worth, counts = self.worth(), self.pattern.neighbours.copy()
        groups = np.flatnonzero((worth >= least_worth) & (worth > 0))
        counts[groups] = np.minimum(np.ceil(_GROWTH * counts[groups]), self.pattern.most_neighbours)
        self.pattern = replace(self.pattern, neighbours=counts)
        return groups

    def lengths_at(self, price: float) -> tuple[Array, float]:
        """How many variables of each candidate pay at this price, and the KL of the others."""
        groups, _, gains = self.candidates
        counts = np.arange(gains.shape[1], dtype=np.float32)
        costs = np.where(counts > 0, counts + _BOX_COST, 0)
        # A variable costs more in a wide group.
        prices = (price * self.pattern.widths(self._problem.hierarchy)).astype(np.float32)[groups]
        lengths = (gains - prices[:, None] * costs).argmax(axis=1)
        return lengths, float((gains[:, -1] - gains[np.arange(len(gains)), lengths]).sum())

    def kept_at(self, price: float) -> tuple[Pattern, float]:
        lengths, dropped = self.lengths_at(price)
        groups, kept = self.candidates.groups, np.flatnonzero(lengths)
        kept = kept[np.argsort(groups[kept], kind="stable")]
        counts = np.bincount(groups[kept], minlength=len(self.beyond))
        chosen = ChosenNeighbours(self.candidates.boxes[kept], lengths[kept])
        return replace(self.pattern, neighbours=counts, chosen=chosen), dropped

    def _measure_batch(self, groups: Array) -> _Candidates:
        pattern, counts = self.pattern, self.pattern.neighbours[groups]
        segments = pattern.segments(self._problem.hierarchy, groups)
        by_variable = self._problem.condition(pattern.level, segments)[1]
        gains = np.zeros((len(segments.boxes), self.candidates.gains.shape[1]), np.float32)
        gains[:, 1:][np.arange(gains.shape[1] - 1) < segments.lengths[:, None]] = by_variable

        owners = np.repeat(np.arange(len(groups)), counts + 2 * pattern.members)
        ranks = np.arange(len(owners)) - segments.starts[owners] - pattern.members
        is_candidate = (ranks >= 0) & (ranks < counts[owners])
        gains = np.cumsum(gains[is_candidate], axis=1)
        is_margin = (3 * ranks >= 2 * counts[owners])[is_candidate]
        in_margins = run_sums(gains[:, -1] * is_margin.astype(float), counts)
        self.beyond[groups] = BEYOND * in_margins * (counts < pattern.most_neighbours)
        return _Candidates(groups.repeat(counts), segments.boxes[is_candidate], gains)


def _least_worth(levels: list[_Level], excess: float) -> float:
    """The groups that are worth at least this much hold one and a half times the excess."""
    worth = np.concatenate([level.worth() for level in levels])
    order = np.argsort(-worth, kind="stable")
    held = np.cumsum(np.concatenate([level.beyond for level in levels])[order])
    return float(worth[order[min(int(np.searchsorted(held, 1.5 * excess)), len(order) - 1)]])


def _price(levels: list[_Level], kl: float) -> float:
    """The highest price, in nats, at which the dropped variables cost at most this KL, by bisection."""
    low, high = 1e-14 * kl, kl
    while high > 1.05 * low:
        middle = (low * high) ** 0.5
        dropped = sum(level.lengths_at(middle)[1] for level in levels)
        low, high = (middle, high) if dropped <= kl else (low, middle)
    return low
