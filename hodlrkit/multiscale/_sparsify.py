"""Meet a budget: factorize, measure the KL against A, and widen the groups that it comes from until it fits.

One count of neighbours suits most groups of a level, but not one beside a hole, or a sparse box beside a
cluster. The measurement's probes find those. A fit needs no such promise: its plan is only priced.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from hodlrkit.linalg._checked import require_symmetric
from hodlrkit.multiscale._conditionals import Pattern
from hodlrkit.multiscale._confirmation import Confirmation, Measurement
from hodlrkit.multiscale._factor import SparseFactor
from hodlrkit.multiscale._hierarchy import NOT_SMOOTH, build_hierarchy
from hodlrkit.multiscale._layouts import Rows
from hodlrkit.multiscale._likelihood import Plan
from hodlrkit.multiscale._matrix import Multiscale
from hodlrkit.multiscale._pricing import WIDEST, Problem, choose_patterns, least_reachable
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import EPS, Array, Seed, as_positive, as_rng
from hodlrkit.support._errors import NotPositiveDefiniteError, PerformanceWarning, warn
from hodlrkit.support._memory import as_limit, require_memory
from hodlrkit.support._progress import Progress, Reporter, as_reporter
from hodlrkit.support._threads import run_tasks, serial_blas

Result = TypeVar("Result")

# The nats that interpolation may cost on a level, for each nat of the budget: at first, and on a second try.
_INTERPOLATION_SHARES = (0.03, 1e-7)
# A larger budget does not loosen the interpolation, whose errors must also leave each group definite.
_LOOSEST_BUDGET = 10.0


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
        A real covariance on points in one to three dimensions, whose kernel is smooth away from the diagonal.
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
    ValueError
        If the kernel is not smooth enough, or the budget is out of reach.
    MemoryError
        If the budget cannot be met within the memory. The message gives the least that can.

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
    if (dimension := A._positions().shape[1]) > 3:
        warn(
            f"The kernel varies along {dimension} axes, and beyond three the multiscale factor soon costs as "
            "much as a dense one. Raise max_kl, or use fewer dimensions.",
            PerformanceWarning,
        )

    def build(tolerance: float) -> tuple[Multiscale, Plan]:
        report("Building the basis", 0, 1)
        problem = Problem(A, *build_hierarchy(A, tolerance, generator), budget, max_bytes)
        patterns, _ = choose_patterns(problem, generator, report)
        factor, patterns, kl = within_budget(problem, patterns, generator, report)
        return Multiscale(factor, kl), Plan(problem.hierarchy, patterns, kl)

    return _with_enough_interpolation(build, A, budget)


def choose_plan(A: KernelMatrix, max_kl: float, rng: np.random.Generator) -> Plan:
    """A plan for ``likelihood_sums`` whose KL a sample puts within the budget. No factor is stored."""

    def plan(tolerance: float) -> Plan:
        problem = Problem(A, *build_hierarchy(A, tolerance, rng), max_kl, np.inf)
        return Plan(problem.hierarchy, *choose_patterns(problem, rng, as_reporter(None)))

    _require_real_covariance(A)
    return _with_enough_interpolation(plan, A, max_kl)


def preconditioner(A: KernelMatrix, max_kl: float, rng: np.random.Generator) -> Multiscale:
    """A factor for iterations that need no promise. Its KL is not measured, but estimated from a sample."""

    def build(tolerance: float) -> Multiscale:
        problem = Problem(A, *build_hierarchy(A, tolerance, rng), max_kl, None)
        patterns, kl = choose_patterns(problem, rng, as_reporter(None))
        return Multiscale(GrowingFactor(problem, patterns, as_reporter(None)).factor, kl)

    return _with_enough_interpolation(build, A, max_kl)


def factor_of(plan: Plan, A: KernelMatrix) -> Multiscale:
    """The H of ``likelihood_sums``, for any kernel and noise on the plan's points. It has the plan's kl."""
    with serial_blas():
        problem = Problem(A, plan.hierarchy, plan.hierarchy.covariances(A), np.inf, None)
        needed = sum(map(problem.nbytes, plan.patterns))
        require_memory(needed, "The multiscale factor", "Raise max_kl, or use fewer points.")
        return Multiscale(GrowingFactor(problem, plan.patterns, as_reporter(None)).factor, plan.kl)


def _with_enough_interpolation(build: Callable[[float], Result], A: KernelMatrix, budget: float) -> Result:
    """Build, and once more with far tighter interpolation if that may be why it failed."""
    loose, tight = (share * min(budget, _LOOSEST_BUDGET) for share in _INTERPOLATION_SHARES)
    with serial_blas():
        try:
            return build(loose)
        except (Stalled, NotPositiveDefiniteError):
            pass
        try:
            return build(tight)
        except Stalled as stalled:
            if stalled.is_rounding:
                raise NotPositiveDefiniteError(
                    f"A is so near singular that rounding forbids max_kl={budget:g}: "
                    f"{least_reachable(stalled.kl)}. Raise the noise variance, or max_kl."
                ) from None
            raise ValueError(
                f"The KL stays at {stalled.kl:.2g}, above max_kl={budget:g}. {NOT_SMOOTH}"
            ) from None
        except NotPositiveDefiniteError:
            if A._nugget.min() <= 1e3 * EPS * np.abs(A.diagonal() - A._nugget).sum():
                raise
            raise NotPositiveDefiniteError(
                "Some boxes' covariance is indefinite, although the noise is far above rounding. Check that "
                f"the kernel is positive definite on these points. If it is: {NOT_SMOOTH}"
            ) from None


def _require_real_covariance(A: Any) -> None:
    if not isinstance(A, KernelMatrix):
        raise TypeError(
            f"A must be a KernelMatrix, not {type(A).__name__}: sparsify needs the kernel and the points. "
            "For an array or an operator, use compress or peel."
        )
    if A.dtype.kind == "c":
        raise TypeError("sparsify needs a real covariance, but A is complex. Use compress.")
    if not A._evaluator.symmetric:
        some = np.unique(np.linspace(0, A.shape[0] - 1, 256).astype(np.int64))
        remedy = "A covariance equals its transpose. For other matrices use compress."
        require_symmetric(np.eye(len(some)), A.entries(some, some), "A", remedy, rtol=1e-10)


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
    while (measured := confirmation.measure(growing.factor)).upper > budget:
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
