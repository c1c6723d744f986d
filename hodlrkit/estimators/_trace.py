"""The trace of a function of a matrix, from products with the matrix.

``TracePlan`` turns the caller's options into a ``Sampler``, which draws one batch of samples by the chosen
method and pools batches into an estimate. The ``Driver`` decides how many batches to draw.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from hodlrkit.estimators._bolt import Moments, Probing
from hodlrkit.estimators._driver import FIRST_SAMPLES, Batch, Driver, QuadratureTarget, Sampler
from hodlrkit.estimators._estimate import EXACT, Estimate, Spread
from hodlrkit.estimators._products import CountedProducts, eigenvalue_bounds
from hodlrkit.estimators._quadrature import Integrand
from hodlrkit.estimators._xtrace import SKETCHES, Sketching
from hodlrkit.linalg._checked import CheckedOperator
from hodlrkit.linalg._factored import as_operator
from hodlrkit.linalg._lanczos import DISTRIBUTIONS, MEMORY_REMEDY, LanczosPlan, lanczos_bytes
from hodlrkit.support._checks import Array, Progress, Seed, as_choice, as_count, as_rng
from hodlrkit.support._memory import as_limit, available_bytes, require_memory
from hodlrkit.support._threads import worker_count

METHODS = ("bolt", "slq", "hutchinson", *SKETCHES)

_PROBES_FOR_RTOL = 4096
# Beyond this size, products with a sparse matrix cost less than the work on a wide block or on a basis. So it
# gets narrow blocks, one on each thread, and keeps no basis.
_LARGE_SPARSE = 4096
_SPARSE_WIDTH = 2
# By default a block takes at most 128 MiB, unless that leaves it under 4 columns, and a kept basis 1 GiB.
_BLOCK_ENTRIES = 2**24
_BASIS_ENTRIES = 2**27


def trace(
    A: Any,
    f: Callable[[Array], Any] | None = None,
    *,
    method: str = "bolt",
    block_size: int | None = None,
    blocks: int | None = None,
    steps: int | None = None,
    rtol: float | None = None,
    confidence: float = 0.95,
    distribution: str = "gaussian",
    control_variates: bool | None = None,
    size: int | None = None,
    max_bytes: float | None = None,
    progress: Progress = None,
    client: Any = None,
    rng: Seed = None,
) -> Estimate:
    """Estimate tr f(A) from products with A.

    Parameters
    ----------
    A : array, sparse matrix, LinearOperator or function
        Symmetric or Hermitian. Without ``f``, any real matrix will do, except for "xnystrace". A function
        maps a vector v to A v, and needs ``size``.
    f : function, optional
        Maps an array of eigenvalues to real values, as ``numpy.log`` does. By default the identity.
    method : {"bolt", "slq", "hutchinson", "hutch++", "xtrace", "xnystrace"}
        "bolt" runs block Lanczos from orthonormal probes. "slq" and "hutchinson" run scalar Lanczos from
        independent probes, of unit length or as drawn. The last three take out the eigenvalues of f(A)
        that dominate, and win where few do.
    block_size : int, optional
        The probes in a block, by default 32, and fewer for a large sparse or a huge matrix. "hutch++" draws
        as many again for its sketch. A block as wide as the matrix gives the exact trace.
    blocks : int, optional
        The number of independent blocks, by default enough for 32 probes. With ``rtol`` it is a limit, by
        default enough for 4,096.
    steps : int, optional
        The Lanczos steps from each block; with ``rtol``, a limit. By default they go on until the error of
        the quadrature is well below that of sampling.
    rtol : float, optional
        Go on until the whole interval is within this relative distance of the value.
    confidence : float
        The level of the interval.
    distribution : {"gaussian", "rademacher"}
        The probes' entries. Random signs do better where f(A) is nearly diagonal.
    control_variates : bool, optional
        Take tr A and tr A² from the entries of an array or sparse matrix, and sample only the part of f
        that no quadratic explains. For "bolt", "slq" and "hutchinson". By default "bolt" does so for a
        sparse matrix of more than 4,096 rows.
    size : int, optional
        The number of rows, if A is a function.
    max_bytes : float, optional
        The limit on working memory, by default what is available. The default ``block_size`` shrinks to
        fit it, and a request that cannot fit raises ``MemoryError``.
    progress : bool or function of (stage, done, total), optional
        True shows the steps and blocks as they are done. A function is called with them.
    client : distributed.Client, optional
        Run the blocks on this Dask cluster. The answer for a seed stays the same.
    rng : None, int or numpy.random.Generator
        The seed or source of the probes.

    Returns
    -------
    Estimate
        If ``blocks`` or ``steps`` ran out first, ``converged`` is false and an ``AccuracyWarning`` says so.

    References
    ----------
    Yeon, Ghosal and Anitescu, "BOLT: Block-Orthonormal Lanczos for Trace Estimation of Matrix Functions".

    Examples
    --------
    >>> import numpy as np
    >>> import hodlrkit as hk
    >>> eigenvalues = np.linspace(1, 2, 500)
    >>> estimate = hk.trace(np.diag(eigenvalues), np.sqrt, rng=0)
    >>> bool(estimate.low < np.sqrt(eigenvalues).sum() < estimate.high)
    True
    """
    plan = TracePlan(method, block_size, blocks, steps, distribution, control_variates, max_bytes)
    driver = Driver("blocks", rtol, confidence, progress, client)
    operator = CheckedOperator(as_operator(A, "A"), size=size)
    integrand = Integrand(f) if f is None else Integrand(f, "A", eigenvalue_bounds(operator.source))
    return plan.estimate(operator, integrand, driver, as_rng(rng))


class TracePlan:
    """The caller's choices, checked, and the defaults for those that depend on the matrix."""

    def __init__(
        self,
        method: str,
        block_size: int | None,
        blocks: int | None,
        steps: int | None,
        distribution: str,
        control_variates: bool | None,
        max_bytes: float | None,
    ) -> None:
        self._method = as_choice(method, "method", METHODS)
        self._distribution = as_choice(distribution, "distribution", DISTRIBUTIONS)
        least = 2 if method in ("xtrace", "xnystrace") else 1
        self._block_size = None if block_size is None else as_count(block_size, "block_size", least)
        self._blocks = None if blocks is None else as_count(blocks, "blocks")
        self._steps = None if steps is None else as_count(steps, "steps")
        self._control_variates = control_variates
        self._max_bytes = max_bytes
        if control_variates and method in SKETCHES:
            raise ValueError(f'control_variates does not go with method="{method}". Use method="bolt".')

    def estimate(
        self,
        operator: CheckedOperator,
        f: Integrand,
        driver: Driver,
        rng: np.random.Generator,
        offset: float = 0.0,
        known_error: float = 0.0,
        is_symmetric: bool = False,
    ) -> Estimate:
        """Estimate ``offset`` + tr f(operator), with ``known_error`` added to the interval."""
        if self._control_variates and f.is_identity:
            raise ValueError("control_variates needs f. The trace of A itself is A.diagonal().sum().")
        size, method = operator.size, self._method
        large_sparse = scipy.sparse.issparse(operator.source) and size > _LARGE_SPARSE
        threads = min(self._blocks or FIRST_SAMPLES, worker_count()) if large_sparse else 1
        # Memory is counted in real blocks.
        copies = threads * (2 if operator.is_complex else 1)
        limit = available_bytes() if self._max_bytes is None else as_limit(self._max_bytes)
        block_size = self._block_size or self._default_block_size(size, large_sparse, limit / copies)
        width = min(size, 2 * block_size if method == "hutch++" else block_size)

        # Scalar Lanczos makes a run of each probe.
        runs, run_width = (width, 1) if method in ("slq", "hutchinson") else (1, width)
        plan = LanczosPlan.from_arguments(self._steps, driver.rtol, run_width, self._max_bytes)
        basis_entries = runs * size * min(size, run_width * plan.most_steps)
        basis_fits = copies * runs * lanczos_bytes(size, run_width, plan.most_steps) <= limit
        plan = replace(plan, keep_basis=not large_sparse and basis_entries <= _BASIS_ENTRIES and basis_fits)
        if width == size:
            least_bytes = 32.0 * size**2
        else:
            least_steps = 0 if f.is_identity else plan.first_pause
            least_bytes = runs * lanczos_bytes(size, run_width, least_steps, keep_basis=plan.keep_basis)
        self._require_memory(copies * least_bytes, width, size)

        needs_symmetry = not f.is_identity or operator.is_complex or method == "xnystrace"
        common = (operator, f, width, plan, needs_symmetry and not is_symmetric, large_sparse)
        moments = self._moments(operator, f, large_sparse)
        if width == size:
            return driver.run(_WholeSpace(*common), rng, 1, 1, offset, known_error)
        sampler: Sampler
        if method in SKETCHES:
            sampler = Sketching(*common, method=method, distribution=self._distribution)
        else:
            sampler = Probing(*common, method=method, distribution=self._distribution, moments=moments)
        first = math.ceil(FIRST_SAMPLES / block_size)
        budget = self._blocks or (first if driver.rtol is None else math.ceil(_PROBES_FOR_RTOL / block_size))
        return driver.run(sampler, rng, budget, first, offset, known_error)

    def _moments(self, operator: CheckedOperator, f: Integrand, large_sparse: bool) -> Moments | None:
        """What control variates need, if they are to be used."""
        is_wanted = self._control_variates
        if is_wanted is None:
            is_wanted = large_sparse and self._method == "bolt" and not f.is_identity
        return Moments.of(operator.source) if is_wanted else None

    def require_room_for_probes(self, size: int) -> None:
        """Refuse a block that cannot fit before any time is spent on preparing products."""
        width = self._block_size or 1
        self._require_memory(lanczos_bytes(size, width, 0, keep_basis=False), width, size)

    def _require_memory(self, nbytes: float, width: int, size: int) -> None:
        what = f"A block of {width:,} probes of length {size:,}"
        require_memory(nbytes, what, MEMORY_REMEDY, self._max_bytes)

    def _default_block_size(self, size: int, large_sparse: bool, limit: float) -> int:
        if large_sparse and self._method not in SKETCHES:
            return _SPARSE_WIDTH
        # Hutch++ draws two blocks, and the quadrature needs room too.
        fitting = limit / (2 * lanczos_bytes(size, 1, 2, keep_basis=False))
        return int(max(2, min(fitting, np.clip(_BLOCK_ENTRIES // size, 4, FIRST_SAMPLES))))


class _WholeSpace(Sampler):
    """A block as wide as the matrix, which leaves nothing to chance."""

    runs_lanczos = False

    def draw(self, multiply: CountedProducts, rng: np.random.Generator, target: QuadratureTarget) -> Batch:
        matrix = multiply(np.eye(self.operator.size))
        nodes = matrix.diagonal().real if self.f.is_identity else np.linalg.eigvalsh(matrix)
        return Batch(self.f.checked(nodes).sum(keepdims=True), float(self.f.rounding(nodes).sum()))

    def pool(self, batches: Sequence[Batch], confidence: float) -> tuple[float, Spread]:
        return float(batches[0].samples[0]), EXACT
