"""Price patterns in nats, and choose one for each level from a sample of its groups.

Because tr(H⁻¹A) = n, the KL is ½(log det H − log det A): a sum over the groups, each term of which falls as
the group gets more neighbours. Its factorization shows what each neighbour gained. The gains fall off with
the distance, so those of the outermost neighbours tell how much the ones left out would have brought.
"""

import math
from dataclasses import dataclass

import numpy as np

from hodlrkit.multiscale._conditionals import Tile, condition
from hodlrkit.multiscale._covariances import LevelCovariance
from hodlrkit.multiscale._factor import Rows
from hodlrkit.multiscale._hierarchy import Hierarchy
from hodlrkit.multiscale._pattern import Pattern
from hodlrkit.operators._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import Array
from hodlrkit.support._memory import available_bytes, format_bytes
from hodlrkit.support._progress import Reporter
from hodlrkit.support._threads import run_tasks

#: The share of a budget that the search aims at.
AIM = 0.7
#: One widening multiplies the neighbours by this, which removes about this share of a group's KL.
GROWTH, REMOVED = 1.3, 0.55
# With fewer neighbours the rings say too little.
_FEWEST_NEIGHBOURS = 6
# The most variables of a group. Its factorization then takes some seconds.
_WIDEST = 8000
# The bounds on the ratio of what is left to the gain of the outer ring.
_LEAST_RATIO, _MOST_RATIO = 0.05, 1.5


@dataclass(frozen=True, eq=False)
class Problem:
    """A matrix, ready to be factorized with any pattern, and what that may cost."""

    A: KernelMatrix
    hierarchy: Hierarchy
    covariances: list[LevelCovariance]
    budget: float
    max_bytes: float | None

    def condition(self, pattern: Pattern, groups: Array) -> tuple[Rows, Array]:
        tile, covariance = (
            Tile(self.hierarchy, self.A._coordinates, pattern, groups),
            self.covariances[pattern.level],
        )
        return condition(tile, self.A._evaluator, tile.pairs.known(covariance), covariance.noise[tile.boxes])

    def costs(self, pattern: Pattern) -> Array:
        """Each group's time, in operations: its Cholesky factorization, and making its entries."""
        widths = pattern.widths(self.hierarchy)
        return widths**3 / 3 + 100 * widths**2

    def can_widen(self, pattern: Pattern) -> Array:
        return (pattern.neighbours < pattern.most_neighbours) & (
            GROWTH * pattern.widths(self.hierarchy) <= _WIDEST
        )

    def nbytes(self, patterns: list[Pattern]) -> float:
        rows = sum(each.widths(self.hierarchy).sum() * (each.height(self.hierarchy) + 1) for each in patterns)
        return 8.0 * (rows + self.A.shape[0]) + sum(each.nbytes for each in self.hierarchy.basis.rotations)

    def require_room(self, patterns: list[Pattern], reached: float, held: float = 0.0) -> None:
        """Raise if these patterns do not fit. The last that did had the KL ``reached``, in ``held`` bytes."""
        # Free memory must also hold the tiles under way and the probes.
        limit = 0.7 * (available_bytes() + held) if self.max_bytes is None else self.max_bytes
        if (needed := self.nbytes(patterns)) <= limit:
            return
        source = f"the {format_bytes(limit)} " + (
            "available" if self.max_bytes is None else "that max_bytes allows"
        )
        more = "free some memory" if self.max_bytes is None else "raise max_bytes"
        if math.isinf(reached):
            raise MemoryError(
                f"Even the sparsest factor needs about {format_bytes(needed)}, more than {source}. Use fewer "
                f"points, or {more}."
            )
        raise MemoryError(
            f"max_kl={self.budget:g} needs more than {source}: the least reachable is "
            f"{least_budget(reached)}. Raise max_kl, or {more}."
        )


def least_budget(reached: float) -> str:
    """A budget that another search will meet, for all the scatter of its sample."""
    return f"{float(f'{2.5 * reached:.2g}'):g}"


def remaining_kl(pattern: Pattern, groups: Array, ring_gains: Array) -> Array:
    """What each group would still gain from all the other boxes, if the gains go on falling as they did."""
    # One group's two rings scatter widely, so the level's mean steadies their ratio.
    inner, outer = (ring_gains + 4 * ring_gains.mean(axis=0)).T
    ratios = np.clip(outer / np.maximum(inner, np.finfo(float).tiny), _LEAST_RATIO, _MOST_RATIO)
    return np.where(pattern.neighbours[groups] < pattern.most_neighbours, ratios * ring_gains[:, 1], 0.0)


def choose_patterns(
    problem: Problem, rng: np.random.Generator, report: Reporter
) -> tuple[list[Pattern], float]:
    """One count of neighbours for each level, and the KL that they are expected to leave.

    The levels that gain the most for their time are widened, until the total is within the aim.
    """
    patterns = [Pattern.uniform(level, _FEWEST_NEIGHBOURS) for level in range(len(problem.covariances))]
    problem.require_room(patterns, math.inf)
    kls, changed = np.zeros(len(patterns)), np.arange(len(patterns))
    while True:
        report("Pricing patterns", int(max(pattern.neighbours[0] for pattern in patterns)), _WIDEST)
        kls[changed] = _sampled_kls(problem, [patterns[level] for level in changed], rng)
        if kls.sum() <= AIM * problem.budget:
            return patterns, float(kls.sum())
        is_open = np.array([problem.can_widen(pattern)[0] for pattern in patterns])
        if kls[~is_open].sum() > AIM * problem.budget:
            raise ValueError(
                f"max_kl={problem.budget:g} is out of reach: the least reachable is "
                f"{least_budget(kls.sum())}. Distant points stay dependent given the near ones, as with a "
                "periodic kernel, or a very smooth one with little noise. Raise max_kl or the noise "
                "variance, or use hodlrkit.compress."
            )
        worth = is_open * kls / [problem.costs(pattern).sum() for pattern in patterns]
        changed = most_worthwhile(worth, kls * is_open, kls.sum() - AIM * problem.budget)
        changed = changed[worth[changed] >= worth.max() / 4]
        for level in changed:
            patterns[level] = Pattern.uniform(int(level), math.ceil(GROWTH * patterns[level].neighbours[0]))
        problem.require_room(patterns, kls.sum())


def most_worthwhile(worth: Array, kls: Array, excess: float) -> Array:
    """The indices of the greatest worth, as many as it takes for their widening to remove the excess."""
    order = np.argsort(-worth, kind="stable")[: np.count_nonzero(worth)]
    return order[: np.searchsorted(np.cumsum(REMOVED * kls[order]), excess) + 1]


def _sampled_kls(problem: Problem, patterns: list[Pattern], rng: np.random.Generator) -> list[float]:
    samples = []
    for pattern in patterns:
        groups = len(pattern.neighbours) if pattern.most_neighbours else 0
        count = min(groups, max(groups // 48, 3), 48)
        # One group from each of ``count`` runs, so that the sample is spread over the points.
        samples.append(((np.arange(count) + rng.random(count)) * groups / max(count, 1)).astype(np.int64))
    tasks = [
        (pattern, groups)
        for pattern, sample in zip(patterns, samples, strict=True)
        for groups in pattern.tiles(problem.hierarchy, sample, matrices=16)
    ]
    gains = run_tasks(lambda task: problem.condition(*task)[1], tasks)
    kls = []
    for pattern, sample in zip(patterns, samples, strict=True):
        own = [gain for gain, task in zip(gains, tasks, strict=True) if task[0] is pattern]
        kls.append(
            len(pattern.neighbours) * remaining_kl(pattern, sample, np.vstack(own)).mean() if own else 0.0
        )
    return kls
