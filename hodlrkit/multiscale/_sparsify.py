"""The public way to build a multiscale factor, and the plan that a fit holds fixed."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from hodlrkit.linalg._checked import require_symmetric
from hodlrkit.multiscale._hierarchy import NOT_SMOOTH, build_hierarchy
from hodlrkit.multiscale._likelihood import Plan
from hodlrkit.multiscale._matrix import Multiscale
from hodlrkit.multiscale._pricing import Problem, choose_patterns, least_reachable
from hodlrkit.multiscale._search import GrowingFactor, Stalled, within_budget
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import EPS, Seed, as_positive, as_rng
from hodlrkit.support._errors import NotPositiveDefiniteError, PerformanceWarning, warn
from hodlrkit.support._memory import as_limit
from hodlrkit.support._progress import Progress, Reporter, as_reporter
from hodlrkit.support._threads import serial_blas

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
