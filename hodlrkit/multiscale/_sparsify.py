"""Meet a budget: factorize, measure the KL against A, and widen the groups that it comes from until it fits.

One count of neighbours suits most groups of a level, but not one beside a hole, or a sparse box beside a
cluster. The measurement's probes find those. Where widening does not help, the covariances are made exact,
and at last whole levels are factorized as one, which is exact too. So only memory or rounding can forbid a
budget. A fit needs no such promise, so the KL of its plan is estimated and not measured.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hodlrkit.linalg._checked import require_symmetric
from hodlrkit.multiscale._conditionals import Pattern, top_level, with_whole_top
from hodlrkit.multiscale._confirmation import Confirmation, Measurement
from hodlrkit.multiscale._covariances import InterpolationError
from hodlrkit.multiscale._dense_level import DenseLevel, factorize_dense_level, variables_of
from hodlrkit.multiscale._factor import SparseFactor
from hodlrkit.multiscale._hierarchy import build_hierarchy
from hodlrkit.multiscale._layouts import Rows, run_sums
from hodlrkit.multiscale._likelihood import Plan
from hodlrkit.multiscale._matrix import Multiscale
from hodlrkit.multiscale._pricing import WIDEST, Problem, choose_patterns, fits_whole, least_reachable
from hodlrkit.multiscale._selection import chosen_by_gain
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import Array, Progress, Reporter, Seed, as_positive, as_reporter, as_rng
from hodlrkit.support._errors import NotPositiveDefiniteError, PerformanceWarning, warn
from hodlrkit.support._memory import as_limit, require_memory
from hodlrkit.support._threads import Meter, run_tasks, serial_blas

# The share of the budget that a widening aims the upper bound at.
_AIM = 0.8
# A widening multiplies a group's neighbours by a factor between these, and removes this share of its KL.
_LEAST_GROWTH, _MOST_GROWTH, _REMOVED = 1.3, 2.5, 0.6
# The search has stalled when so many widenings in a row have taken less than this share off the KL.
_PATIENCE, _LEAST_PROGRESS = 3, 0.15
# A level is factorized as a whole if its widenings, past and foreseen, cost this share of that. Measuring
# after each of them takes about the rest.
_WORTH_WHOLE = 0.75
# A group's KL falls about as the fifth power of its neighbours, and its cost rises as the third.
_KL_POWER, _COST_POWER = 5, 3


def sparsify(
    A: KernelMatrix,
    *,
    max_kl: float = 1.0,
    rng: Seed = None,
    max_bytes: float | None = None,
    progress: Progress = None,
) -> Multiscale:
    """Approximate a large spatial covariance by a multiscale factor, within a budget of KL divergence.

    Time and memory grow about linearly with the number of points. Before the result is returned, its KL is
    measured with products that do not depend on it.

    Parameters
    ----------
    A : KernelMatrix
        A real covariance. It is quickest on points in one to three dimensions, or on a sphere.
    max_kl : float
        The most that KL(N(0, A) ‖ N(0, H)) may be, in nats, for all the points together.
    rng : None, int or numpy.random.Generator
        The source of the samples and probes. The same seed gives the same result.
    max_bytes : float, optional
        The most memory that the result may take, by default what is free.
    progress : bool or callable, optional
        True shows progress. A function gets (stage, done, total).

    Returns
    -------
    Multiscale
        A positive definite H. ``H.kl`` is the KL that was measured.

    Raises
    ------
    NotPositiveDefiniteError
        If A is singular to rounding, or indefinite.
    MemoryError
        If the budget cannot be met within the memory. The message gives the least that can.

    Warns
    -----
    PerformanceWarning
        Before a factorization that will take minutes, and far longer than the number of points suggests.

    Examples
    --------
    >>> import numpy as np
    >>> import hodlrkit as hk
    >>> from sklearn.gaussian_process.kernels import Matern
    >>> points = np.random.default_rng(0).random((2000, 2))
    >>> H = hk.sparsify(hk.KernelMatrix(Matern(0.2, nu=1.5), points, noise=0.01), max_kl=0.1, rng=0)
    >>> H.kl < 0.1
    True
    """
    budget, limit = as_positive(max_kl, "max_kl"), None if max_bytes is None else as_limit(max_bytes)
    return factor_and_plan(A, budget, as_rng(rng), as_reporter(progress), limit)[0]


def factor_and_plan(
    A: KernelMatrix,
    budget: float,
    generator: np.random.Generator,
    report: Reporter,
    max_bytes: float | None = None,
) -> tuple[Multiscale, Plan]:
    """The factor within the budget, and the plan with which ``likelihood_sums`` gives that same factor."""
    _require_real_covariance(A)
    # A sphere has three axes, but only two of the user's columns.
    if (dimension := min(A._positions().shape[1], A.points.shape[1])) > 3:
        warn(
            f"The kernel varies along {dimension} axes, and beyond three the multiscale factor soon costs as "
            "much as a dense one. Raise max_kl, or use fewer dimensions.",
            PerformanceWarning,
        )
    confirmation = Confirmation(A, budget, generator, report)

    def build(problem: Problem) -> tuple[Multiscale, Plan]:
        growing = GrowingFactor(problem)
        growing.factorize(choose_patterns(problem, generator)[0])
        kl = _widen_until_within_budget(growing, confirmation)
        return Multiscale(growing.factor, kl), Plan(problem.hierarchy, growing.patterns, kl)

    hierarchy, covariances = build_hierarchy(A, budget, generator, report)
    return Problem(A, hierarchy, covariances, max_bytes, report=report).run(build)


def choose_plan(
    A: KernelMatrix, max_kl: float, rng: np.random.Generator, most_cost: float = math.inf
) -> Plan:
    """A plan for ``likelihood_sums`` whose KL is expected to be within the budget. No factor is stored.

    If its patterns would take over ``most_cost`` operations, the plan is instead that of a dense factor.
    """
    _require_real_covariance(A)

    def plan(problem: Problem) -> Plan:
        patterns, _ = choose_patterns(problem, rng, most_cost=most_cost)
        return Plan(problem.hierarchy, *chosen_by_gain(problem, patterns))

    return Problem(A, *build_hierarchy(A, max_kl, rng), is_stored=False).run(plan)


def preconditioner(A: KernelMatrix, max_kl: float, rng: np.random.Generator) -> Multiscale:
    """A factor for iterations that need no promise. Its KL is an estimate, and may be over the budget."""

    def build(problem: Problem) -> Multiscale:
        patterns, kl = choose_patterns(problem, rng, must_meet_budget=False)
        return Multiscale(GrowingFactor(problem).factorize(patterns), kl)

    return Problem(A, *build_hierarchy(A, max_kl, rng)).run(build)


def factor_of(plan: Plan, A: KernelMatrix) -> Multiscale:
    """The H of ``likelihood_sums``, for any kernel and noise on the plan's points. It has the plan's kl."""
    with serial_blas():
        hierarchy = plan.hierarchy.suited_to(A)
        problem = Problem(A, hierarchy, hierarchy.covariances(A))
    needed = problem.total_bytes(plan.patterns)
    require_memory(needed, "The multiscale factor", "Raise max_kl, or use fewer points.")
    return Multiscale(problem.run(lambda sound: GrowingFactor(sound).factorize(plan.patterns)), plan.kl)


def _require_real_covariance(A: Any) -> None:
    if not isinstance(A, KernelMatrix):
        raise TypeError(
            f"A must be a KernelMatrix, not {type(A).__name__}: sparsify needs the kernel and the points. "
            "For an array or an operator, use compress or peel."
        )
    if A.dtype.kind == "c":
        raise TypeError("sparsify needs a real covariance, but A is complex. Use compress.")
    if not A._as_evaluator().symmetric:
        some = np.unique(np.linspace(0, A.shape[0] - 1, 256).astype(np.int64))
        remedy = "A covariance equals its transpose. For other matrices use compress."
        require_symmetric(np.eye(len(some)), A.entries(some, some), "A", remedy, rtol=1e-10)


def _widen_until_within_budget(growing: "GrowingFactor", confirmation: Confirmation) -> float:
    """Return the KL that was measured last."""
    history: list[float] = []
    while True:
        measured = confirmation.measure(growing.factor)
        if measured.upper <= growing.problem.budget:
            return measured.kl
        history.append(measured.kl)
        has_stalled = (
            len(history) > _PATIENCE and measured.kl > (1 - _LEAST_PROGRESS) * history[-1 - _PATIENCE]
        )
        if has_stalled and growing.is_short_of_memory:
            raise growing.too_large(measured)
        if not has_stalled and growing.widen(measured):
            continue
        if not growing.is_exact:
            raise InterpolationError
        growing.make_a_level_whole(measured)
        history.clear()


class GrowingFactor:
    """A factor whose groups can be widened. Arrays over groups list those of all levels, root first."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.patterns: list[Pattern] = []
        self.is_short_of_memory = False
        self._limit = problem.memory_limit()
        #: For each level, the groups of each run of rows, and those rows.
        self._runs: dict[int, list[Array]] = {}
        self._rows: dict[int, dict[int, Rows | DenseLevel]] = {}
        self._spent_on_widening = np.zeros(len(problem.covariances))

    @property
    def factor(self) -> SparseFactor:
        levels = [[rows[run] for run in sorted(rows)] for _, rows in sorted(self._rows.items())]
        return SparseFactor(self.problem.hierarchy.basis, levels)

    @property
    def is_exact(self) -> bool:
        """Whether the factor rests on no interpolated covariance."""
        hierarchy = self.problem.hierarchy
        return hierarchy.levels[top_level(hierarchy, self.patterns)].is_exact

    def factorize(self, patterns: list[Pattern]) -> SparseFactor:
        """Compute the rows of the groups whose pattern is new."""
        problem, hierarchy = self.problem, self.problem.hierarchy
        patterns, top = with_whole_top(hierarchy, patterns), top_level(hierarchy, patterns)
        cost = sum(self._new_costs(pattern).sum() for pattern in patterns[top:])
        meter = Meter(as_reporter(problem.report), "Factorizing", cost)
        self._condition_groups([each for each in patterns[top:] if not each.is_dense(hierarchy)], meter)
        if top and (dense_cost := self._new_costs(patterns[top]).sum()):
            self._rows |= {level: {} for level in range(top + 1)}
            self._rows[top][0] = factorize_dense_level(
                problem.A,
                variables_of(hierarchy.basis, top),
                hierarchy.levels[top],
                problem.covariances[top],
                lambda share: meter.advance(share * dense_cost),
            )
        meter.finish()
        self.patterns = patterns
        return self.factor

    def widen(self, measured: Measurement) -> bool:
        """Widen the groups that remove the excess most cheaply. Return False if none can be widened."""
        problem, patterns = self.problem, self.patterns
        room = WIDEST / np.concatenate([each.widths(problem.hierarchy) for each in patterns])
        has_more = np.concatenate([each.neighbours < each.most_neighbours for each in patterns])
        is_open = has_more & (room >= _LEAST_GROWTH)
        kls = is_open * np.concatenate(self._kls_by_group(measured)) * (measured.upper / measured.kl)
        if not kls.any():
            return False
        worth = kls / np.concatenate([problem.costs(pattern) for pattern in patterns])
        order = np.argsort(-worth, kind="stable")
        enough = np.searchsorted(np.cumsum(_REMOVED * kls[order]), measured.upper - _AIM * problem.budget)
        typical = worth[order[np.searchsorted(np.cumsum(kls[order]), kls.sum() / 3)]]
        # One bad group raises the measured KL of others too, so skip those far below the typical worth.
        threshold = max(worth[order[min(int(enough), len(order) - 1)]], typical / 8)
        # Where memory is short, only the groups that are most worth it are widened.
        while not self._fits(wider := _widened(patterns, worth / threshold, room)):
            threshold, self.is_short_of_memory = 1.5 * threshold, True
            if threshold > worth.max():
                raise self.too_large(measured)
        self.factorize(self._whole_where_cheaper(wider, measured.upper / problem.budget))
        return True

    def make_a_level_whole(self, measured: Measurement) -> None:
        """The last resort, for the level with the most KL. The covariances must be exact."""
        problem, patterns = self.problem, list(self.patterns)
        kls = [
            own.sum() * (not each.is_whole)
            for own, each in zip(self._kls_by_group(measured), patterns, strict=True)
        ]
        if not any(kls) or measured.rounding > measured.kl:
            raise NotPositiveDefiniteError(
                f"A is so near singular that rounding forbids max_kl={problem.budget:g}: "
                f"{least_reachable(measured.upper)}. Raise the noise variance, or max_kl."
            )
        level = int(np.argmax(kls))
        patterns[level] = Pattern.whole(level)
        if not fits_whole(problem, level):
            raise problem.too_dense(level, measured.upper)
        if not self._fits(patterns):
            raise self.too_large(measured)
        self.factorize(patterns)

    def too_large(self, measured: Measurement) -> MemoryError:
        return self.problem.too_large(self._limit, f"{least_reachable(measured.upper)}. Raise max_kl")

    def _whole_where_cheaper(self, wider: list[Pattern], excess: float) -> list[Pattern]:
        """``excess`` is the factor by which the KL must still fall."""
        problem = self.problem
        costs = np.array([self._new_costs(pattern).sum() for pattern in wider])
        # A dense level spares the widenings of those above it too.
        foreseen = np.cumsum(self._spent_on_widening + costs * excess ** (_COST_POWER / _KL_POWER))
        for level in np.flatnonzero(costs).tolist():
            whole = Pattern.whole(level)
            with_whole = [*wider[:level], whole, *wider[level + 1 :]]
            is_cheaper = foreseen[level] > _WORTH_WHOLE * problem.costs(whole)[0]
            if is_cheaper and fits_whole(problem, level) and self._fits(with_whole):
                wider = with_whole
        return wider

    def _fits(self, patterns: list[Pattern]) -> bool:
        return self.problem.total_bytes(patterns) <= self._limit

    def _new_costs(self, pattern: Pattern) -> Array:
        """The cost of each of a level's groups, or 0 if it has been factorized as it is."""
        if not self.patterns or (old := self.patterns[pattern.level]).members != pattern.members:
            return self.problem.costs(pattern)
        return self.problem.costs(pattern) * (pattern.neighbours != old.neighbours)

    def _kls_by_group(self, measured: Measurement) -> list[Array]:
        basis = self.problem.hierarchy.basis
        heights = [
            basis.fine_counts(each.level).reshape(-1, each.members).sum(axis=1) for each in self.patterns
        ]
        kls = run_sums(measured.by_row, np.concatenate(heights))
        return np.split(kls, np.cumsum([len(each) for each in heights[:-1]], dtype=int))

    def _condition_groups(self, patterns: list[Pattern], meter: Meter) -> None:
        """Compute the rows of the new groups, with a task for each run that has some."""
        tasks = []
        for pattern in patterns:
            level, costs = pattern.level, self._new_costs(pattern)
            if costs.all():
                self._runs[level] = pattern.batches(self.problem.hierarchy, np.arange(len(costs)))
                self._rows[level] = {}
            if self.patterns:
                self._spent_on_widening[level] += costs.sum()
            for run, groups in enumerate(self._runs[level]):
                if cost := costs[groups].sum():
                    tasks.append((cost, pattern, run, groups[costs[groups] > 0]))
        # The longest first, so that no thread is left with one at the end.
        tasks.sort(key=lambda task: -task[0])
        run_tasks(lambda task: self._condition_run(meter, *task), tasks)

    def _condition_run(self, meter: Meter, cost: float, pattern: Pattern, run: int, groups: Array) -> None:
        rows, first = self._rows[pattern.level], self._runs[pattern.level][run][0]
        if isinstance(old := rows.get(run), Rows):
            for batch in pattern.batches(self.problem.hierarchy, groups):
                rows[run] = old = _replaced(old, batch - first, self.problem.rows(pattern, batch))
        else:
            rows[run] = self.problem.rows(pattern, groups)
        meter.advance(cost)


def _widened(patterns: list[Pattern], worth: Array, room: Array) -> list[Pattern]:
    """With more neighbours for each group whose ``worth`` is 1 or more, by at most the factor ``room``."""
    wanted = np.clip(worth ** (1 / (_KL_POWER + _COST_POWER)), _LEAST_GROWTH, _MOST_GROWTH)
    growths = np.where(worth >= 1, np.minimum(wanted, room), 1.0)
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
