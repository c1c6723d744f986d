"""Subblock SLQ: traces from random sets S of s indices, in the paper's two forms.

Algorithm 3.1 averages (n/s) tr f(A[S, S]). It reads nothing but the subblocks, at O(s³) each. Its mean is not
tr f(A), but a lower bound for a convex f. Lemma 3.1 averages (n/s) tr f(A)[S, S], which is unbiased, and
takes s products with A for each Lanczos step. By Theorem 3.2, k steps on a sparse A read only the entries
within k links of S.

Yeon, Ghosal and Anitescu, "BOLT: Block-Orthonormal Lanczos for Trace Estimation of Matrix Functions".
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from hodlrkit.estimators._driver import FIRST_SAMPLES, Batch, Driver, QuadratureTarget, Sampler
from hodlrkit.estimators._estimate import EXACT, Estimate, Spread, sample_spread
from hodlrkit.estimators._products import SYMMETRY_REMEDY, CountedProducts, check_symmetry, eigenvalue_bounds
from hodlrkit.estimators._quadrature import Forms, Integrand, is_zero, quadrature_until
from hodlrkit.geometry._separation import concatenated_ranges
from hodlrkit.linalg._checked import ASYMMETRY, CheckedOperator
from hodlrkit.linalg._factored import LinearMap, as_operator
from hodlrkit.linalg._lanczos import BlockLanczos, LanczosPlan, lanczos_bytes, unit_vectors
from hodlrkit.linalg._tasks import Task, run_task
from hodlrkit.support._checks import Array, Progress, Seed, as_choice, as_count, as_numbers, as_rng
from hodlrkit.support._errors import PerformanceWarning, logger, warn
from hodlrkit.support._memory import require_memory

# Products and diagonals are put together from subblocks of at least this size.
_TILE = 256
# Most quadratures settle within so many steps, each of which reaches one link further.
_FIRST_RADIUS = 8
# Up to this size, reorthogonalizing costs little, and can end an ill-conditioned run 3 times as soon.
_SMALL_NEIGHBOURHOOD = 1024
FORMS = ("subblocks_of_f", "f_of_subblocks")
# From here on, a product reads 10⁸ entries through a Python function.
_SLOW_TO_TILE = 10_000
# A sparse matrix is localized around this many indices at a time, since far ones share no neighbours.
# On a large 2-D grid that halves the time for subblocks of 16.
_LOCAL_WIDTH = 8
_MEMORY_REMEDY = "Lower subblock_size, or raise max_bytes."


class PrincipalSubblocks:
    """An array, a sparse matrix, an operator, or a function from indices to their subblock."""

    def __init__(self, A: Any, size: int | None, subblock_size: int) -> None:
        self._tile = max(_TILE, subblock_size)
        self._function: Callable[[Array], Any] | None = None
        if callable(A) and not hasattr(A, "matvec"):
            if size is None:
                raise TypeError("A is a function, so its size is unknown. Pass size=n.")
            self._function = A
            A = LinearOperator(
                (as_count(size, "size"),) * 2, self._multiply, matmat=self._multiply, dtype=float
            )
        self.operator = CheckedOperator(A, size=size)
        self.size = self.operator.size

    @property
    def is_function(self) -> bool:
        return self._function is not None

    @property
    def is_sparse(self) -> bool:
        return scipy.sparse.issparse(self.operator.source)

    @property
    def needs_products(self) -> bool:
        source = self.operator.source
        return isinstance(source, LinearOperator) and not (self.is_function or hasattr(source, "entries"))

    def read(self, subsets: list[Array], columns: int | None = None) -> Task[list[Array]]:
        """A[S, S] for each S: from entries if there are any, and else from passes of so many columns."""
        if self.needs_products:
            return (yield from subblocks_from_products(self.size, subsets, columns or len(subsets[0])))
        return [self._subblock(indices) for indices in subsets]

    def _subblock(self, indices: Array) -> Array:
        source = self.operator.source
        if self.is_sparse:
            return source[indices][:, indices].toarray()
        if isinstance(source, np.ndarray):
            return source[np.ix_(indices, indices)]
        block = source.entries(indices, indices) if self._function is None else self._function(indices.copy())
        block = block.toarray() if scipy.sparse.issparse(block) else block
        block = as_numbers(block, "The subblock that A returned", allow_complex=True)
        if block.shape != (len(indices),) * 2:
            raise ValueError(
                f"A returned shape {block.shape} for {len(indices)} indices. Given indices S, it must return "
                "the square subblock A[S, S]."
            )
        return block

    def diagonal(self) -> Array:
        if hasattr(self.operator.source, "diagonal"):
            return np.real(self.operator.source.diagonal())
        if self.needs_products:
            raise TypeError(
                "min_diagonal needs the diagonal of A, which would take a product for every row. Pass a "
                "function that returns subblocks, or leave min_diagonal out."
            )
        return np.concatenate([self._subblock(run).diagonal().real.copy() for run in self._runs(self._tile)])

    def _runs(self, length: int) -> list[Array]:
        return np.split(np.arange(self.size), range(length, self.size, length))

    def _multiply(self, vectors: Array) -> Array:
        """A @ vectors, with each off-diagonal tile read from the subblock of its rows and columns."""
        runs = self._runs(self._tile // 2)
        parts = [self._subblock(run) @ vectors[run] for run in runs]
        for (first, rows), (second, columns) in itertools.combinations(enumerate(runs), 2):
            block = self._subblock(np.concatenate([rows, columns]))
            parts[first] = parts[first] + block[: len(rows), len(rows) :] @ vectors[columns]
            parts[second] = parts[second] + block[len(rows) :, : len(rows)] @ vectors[rows]
        return np.concatenate(parts)


def subblocks_from_products(size: int, subsets: list[Array], columns: int) -> Task[list[Array]]:
    """A[S, S] for index sets S of one length, from products with ``columns`` unit vectors at a time."""
    indices = np.concatenate(subsets)
    rows = np.repeat(subsets, len(subsets[0]), axis=0).T
    parts = []
    for first in range(0, len(indices), columns):
        batch = slice(first, first + columns)
        parts.append(np.take_along_axis((yield unit_vectors(size, indices[batch])), rows[:, batch], axis=0))
    return np.hsplit(np.hstack(parts), len(subsets))


def subblock_slq(
    read: Callable[[list[Array]], Task[list[Array]]],
    trace_of: Callable[[Array, Array], tuple[float, float]],
    active: Array | int,
    width: int,
    count: int,
    rng: np.random.Generator,
) -> Task[tuple[Array, float]]:
    """Algorithm 3.1: return a sample from each of ``count`` subblocks, and the rounding error of their mean.

    ``active`` is n, or the indices to draw from: those whose diagonal entry is not negligible. ``read``
    fetches the subblocks of some index sets. ``trace_of(S, subblock)`` returns tr f(subblock) and its
    rounding error. The paper takes that trace by Lanczos to full depth, which is an eigendecomposition.
    """
    dimension = active if isinstance(active, int) else len(active)
    if width >= dimension:
        width, count = dimension, 1
    subsets = [random_subset(rng, active, width) for _ in range(count)]
    subblocks = yield from read(subsets)
    traces, roundings = np.transpose([trace_of(*each) for each in zip(subsets, subblocks, strict=True)])
    return dimension / width * traces, dimension / width * float(roundings.mean())


def random_subset(rng: np.random.Generator, active: Array | int, width: int) -> Array:
    return np.sort(rng.choice(active, width, replace=False))


def neighbourhood(matrix: Any, indices: Array, radius: int) -> Array:
    """The sorted indices that at most ``radius`` nonzero entries of a CSR matrix link to ``indices``."""
    # Pages of zeros that are never touched cost nothing, so the work follows the neighbourhood's size.
    seen = np.zeros(matrix.shape[0], dtype=bool)
    shells = [indices]
    for _ in range(radius):
        seen[shells[-1]] = True
        starts = matrix.indptr[shells[-1]]
        counts = matrix.indptr[shells[-1] + 1] - starts
        linked = matrix.indices[concatenated_ranges(starts, counts)]
        shells.append(np.unique(linked[~seen[linked]]))
        if len(shells[-1]) == 0:
            break
    return np.sort(np.concatenate(shells))


def subblock_trace(
    A: Any,
    f: Callable[[Array], Any] | None = None,
    *,
    subblock_size: int,
    subblocks: int,
    form: str = "subblocks_of_f",
    min_diagonal: float | None = None,
    steps: int | None = None,
    rtol: float | None = None,
    confidence: float = 0.95,
    size: int | None = None,
    max_bytes: float | None = None,
    progress: Progress = None,
    client: Any = None,
    rng: Seed = None,
) -> Estimate:
    """Estimate tr f(A) from random sets S of indices.

    The interval comes from the scatter of what was sampled, so it cannot allow for a few rows that differ
    greatly from all those seen.

    Parameters
    ----------
    A : array, sparse matrix, LinearOperator or function
        A function maps a sorted array of indices S to the subblock A[S, S], and needs ``size``.
    f : function, optional
        By default the identity, for which both forms agree and read only the subblocks.
    subblock_size : int
        The number s of indices in a subblock. From the size of A on, the result is exact.
    subblocks : int
        The number of independent subblocks. With ``rtol`` it is a limit.
    form : {"subblocks_of_f", "f_of_subblocks"}
        "subblocks_of_f" averages (n/s)·tr f(A)[S, S], which is unbiased. It multiplies by all of A, or for a
        sparse A by the part near S. "f_of_subblocks" averages (n/s)·tr f(A[S, S]) and reads nothing else,
        but its mean is not tr f(A): it is a lower bound for a convex f and an upper bound for a concave one,
        and its interval is for that bound.
    min_diagonal : float, optional
        Leave out every index whose diagonal entry is at most this. The number of the others, the effective
        dimension, takes the place of n.
    steps : int, optional
        The Lanczos steps of "subblocks_of_f". For a sparse A it is also the radius of the neighbourhood
        of S that is read. The result is exact for polynomials up to twice this degree.
    rtol : float, optional
        Draw subblocks until the whole interval is within this relative distance of the value.
    confidence : float
        The level of the interval.
    size : int, optional
        The number of rows, if A is a function.
    max_bytes : float, optional
        Refuse to use more working memory than this, by default than is available.
    progress : bool or function of (stage, done, total), optional
        True shows the subblocks as they are done. A function is called with them.
    client : distributed.Client, optional
        Run the subblocks on this Dask cluster. The answer for a seed stays the same.
    rng : None, int or numpy.random.Generator
        The seed or source of the index sets.

    Returns
    -------
    Estimate
        ``matvecs`` counts products with A or with a neighbourhood in it. Reading entries takes none.

    References
    ----------
    Lemma 3.1, Algorithm 3.1 and Theorem 3.2 in Yeon, Ghosal and Anitescu, "BOLT: Block-Orthonormal Lanczos
    for Trace Estimation of Matrix Functions".

    Examples
    --------
    >>> import numpy as np
    >>> import hodlrkit as hk
    >>> def subblock(indices):
    ...     return np.exp(-np.abs(indices[:, None] - indices))
    >>> hk.subblock_trace(subblock, size=10**9, subblock_size=8, subblocks=4, rng=0).value
    1000000000.0
    """
    width = as_count(subblock_size, "subblock_size")
    budget = as_count(subblocks, "subblocks")
    steps = None if steps is None else as_count(steps, "steps")
    driver = Driver("subblocks", rtol, confidence, progress, client)
    generator = as_rng(rng)
    form = as_choice(form, "form", FORMS)
    matrix = PrincipalSubblocks(as_operator(A, "A"), size, width)
    active = None if min_diagonal is None else _active_indices(matrix, min_diagonal)
    dimension = matrix.size if active is None else len(active)
    if width >= dimension:
        width, budget = dimension, 1
    run_width = _LOCAL_WIDTH if matrix.is_sparse else width
    plan = LanczosPlan.from_arguments(steps, driver.rtol, run_width, max_bytes)
    what = f"A subblock of {width:,} rows"
    first = math.ceil(FIRST_SAMPLES / width)

    if form == "f_of_subblocks" or f is None or width == dimension:
        rows = matrix.size if matrix.needs_products else width
        require_memory(32.0 * width * rows, what, _MEMORY_REMEDY, max_bytes)
        integrand = Integrand(f, "A" if width == matrix.size else "A subblock")
        reader = _FunctionOfSubblocks(matrix.operator, integrand, width, plan, matrix=matrix, active=active)
        # With f, a whole subblock is a single sample.
        return driver.run(reader, generator, budget, first if f is None else FIRST_SAMPLES // 2)

    needed = 0 if matrix.is_sparse else lanczos_bytes(matrix.size, width, steps or 2)
    require_memory(needed, what, _MEMORY_REMEDY, max_bytes)
    integrand = Integrand(f, "A", eigenvalue_bounds(matrix.operator.source))
    kind = _Localized if matrix.is_sparse else _SubblocksOfFunction
    sampler = kind(matrix.operator, integrand, width, plan, matrix=matrix, active=active)
    if matrix.is_function and matrix.size > _SLOW_TO_TILE:
        warn(
            f'form="subblocks_of_f" reads all {matrix.size:,}² entries of A at every Lanczos step. Pass a '
            'sparse matrix, or form="f_of_subblocks" for a bound from the subblocks alone.',
            PerformanceWarning,
        )
    # Products with unit vectors show too little of A to check its symmetry on the way.
    checked = check_symmetry(matrix.operator)
    estimate = driver.run(sampler, generator, budget, first)
    return replace(estimate, matvecs=estimate.matvecs + checked)


@dataclass(frozen=True, kw_only=True)
class _SubblockSampler(Sampler):
    matrix: PrincipalSubblocks
    #: The indices that count, if not all do.
    active: Array | None

    @property
    def dimension(self) -> int:
        return self.matrix.size if self.active is None else len(self.active)

    @property
    def population(self) -> Array | int:
        return self.matrix.size if self.active is None else self.active

    def pool(self, batches: Sequence[Batch], confidence: float) -> tuple[float, Spread]:
        samples = np.concatenate([batch.samples for batch in batches])
        if self.width == self.dimension:
            return float(samples.mean()), EXACT
        # The diagonal entries of one subblock are drawn without replacement.
        fraction = self.width / self.dimension if len(samples) > len(batches) else 0.0
        return float(samples.mean()), sample_spread(samples, confidence, fraction)


class _FunctionOfSubblocks(_SubblockSampler):
    """Samples tr f(A[S, S]). Without f, each diagonal entry is a sample of its own."""

    runs_lanczos = False

    def draw(self, multiply: CountedProducts, rng: np.random.Generator, target: QuadratureTarget) -> Batch:
        if not self.f.is_identity:
            task = subblock_slq(self.matrix.read, self._trace_of, self.population, self.width, 1, rng)
            return Batch(*run_task(task, multiply))
        (block,) = run_task(self.matrix.read([random_subset(rng, self.population, self.width)]), multiply)
        if np.iscomplexobj(block):
            _require_hermitian(block)
        samples = self.dimension * block.diagonal().real
        return Batch(samples, self.f.rounding(samples).mean())

    def _trace_of(self, indices: Array, block: Array) -> tuple[float, float]:
        _require_hermitian(block)
        nodes = np.linalg.eigvalsh(block)
        return self.f.checked(nodes, _singular_remedy(block, nodes)).sum(), self.f.rounding(nodes).sum()


class _SubblocksOfFunction(_SubblockSampler):
    """Lemma 3.1: samples the diagonal of f(A) on S, by Lanczos from the unit vectors of S."""

    def draw(self, multiply: CountedProducts, rng: np.random.Generator, target: QuadratureTarget) -> Batch:
        indices = random_subset(rng, self.population, self.width)
        size = self.matrix.size
        is_active = True if self.active is None else np.isin(np.arange(size), self.active)[:, None]
        run = BlockLanczos(unit_vectors(size, indices), self.plan)
        forms = self._diagonal(run, lambda block: is_active * multiply(block), target)
        # Pooling needs only the samples, so the rules are not kept.
        return Batch.of([forms])._replace(forms=())

    def _diagonal(self, run: BlockLanczos, multiply: LinearMap, target: QuadratureTarget) -> Forms:
        def is_accurate(forms: Forms) -> bool:
            batch = Batch.of([forms])
            value, spread = self.pool([batch], 0.95)
            return target.is_met(batch, value, spread.stderr)

        task = quadrature_until(is_accurate, self.f, [run], [self.dimension], random_start=False)
        return run_task(task, multiply)[0]


class _Localized(_SubblocksOfFunction):
    """Theorem 3.2: the same for a sparse A, from the neighbourhoods of a few indices of S at a time."""

    def draw(self, multiply: CountedProducts, rng: np.random.Generator, target: QuadratureTarget) -> Batch:
        indices = rng.permutation(random_subset(rng, self.population, self.width))
        groups = np.array_split(indices, math.ceil(self.width / _LOCAL_WIDTH))
        target = replace(target, batches=target.batches * len(groups))
        parts: list[Forms] = []
        for group in groups:
            # Starting from the steps that the last group took saves a fifth of the time.
            forms, matvecs = self._near(group, target, expected_steps=parts[-1].steps if parts else 2)
            parts.append(forms)
            multiply.matvecs += matvecs
        return Batch.of(parts)._replace(forms=())

    def _near(self, indices: Array, target: QuadratureTarget, expected_steps: int) -> tuple[Forms, int]:
        """Double the radius until as many steps suffice. Also return the number of vectors multiplied."""
        matrix, plan = self.operator.source, self.plan
        radius = max(_FIRST_RADIUS, plan.first_pause, expected_steps + expected_steps // 4)
        matvecs = 0
        while True:
            radius = min(radius, plan.most_steps)
            near = neighbourhood(matrix, indices, radius)
            if self.active is not None:
                near = near[np.isin(near, self.active)]
            local_plan = replace(
                plan,
                most_steps=radius,
                first_pause=max(plan.first_pause, expected_steps - expected_steps // 4),
                keep_basis=len(near) <= _SMALL_NEIGHBOURHOOD,
            )
            run = BlockLanczos(unit_vectors(len(near), np.searchsorted(near, indices)), local_plan)
            forms = self._diagonal(run, matrix[near][:, near].__matmul__, target)
            matvecs += sum(map(len, run.diagonal_blocks))
            if forms.resolved or radius == plan.most_steps:
                return forms, matvecs
            expected_steps = radius
            radius *= 2


def _require_hermitian(block: Array) -> None:
    if np.abs(block - block.conj().T).max() > ASYMMETRY * np.abs(block).max():
        raise ValueError(f"A is not symmetric: a subblock differs from its adjoint. {SYMMETRY_REMEDY}")


def _singular_remedy(block: Array, nodes: Array) -> str:
    if is_zero(block.diagonal()).any():
        return "A has zeros on its diagonal. Pass min_diagonal to leave their rows out."
    rank = np.count_nonzero(~is_zero(nodes))
    return f"It has rank {rank}, so subblock_size must be at most {rank}." if rank < len(nodes) else ""


def _active_indices(matrix: PrincipalSubblocks, min_diagonal: Any) -> Array:
    threshold = as_numbers(min_diagonal, "min_diagonal")
    if threshold.ndim:
        raise TypeError(f"min_diagonal must be a number, not {min_diagonal!r}.")
    active = np.flatnonzero(matrix.diagonal() > threshold)
    if len(active) == 0:
        raise ValueError(f"No diagonal entry of A is above min_diagonal={min_diagonal}. Lower it.")
    logger.info("The effective dimension is %d of %d", len(active), matrix.size)
    return active
