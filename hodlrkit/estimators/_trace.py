"""The trace of a function of a matrix, from products with the matrix.

``TracePlan`` turns the caller's options into a sampler, which draws one batch of samples by the chosen method
and pools batches into an estimate. The ``Driver`` decides how many batches to draw.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from hodlrkit.estimators._bolt import bolt, hutchinson
from hodlrkit.estimators._driver import FIRST_SAMPLES, Batch, Driver, QuadratureTarget
from hodlrkit.estimators._estimate import EXACT, Estimate, Spread, sample_spread, spectral_spread
from hodlrkit.estimators._products import CountedProducts, eigenvalue_bounds
from hodlrkit.estimators._quadrature import Forms, Integrand, Quadrature, lanczos_quadrature
from hodlrkit.estimators._xtrace import hutch_plus_plus, xnystrace, xtrace
from hodlrkit.linalg._checked import CheckedOperator
from hodlrkit.linalg._factored import LinearMap, as_operator
from hodlrkit.linalg._lanczos import (
    DISTRIBUTIONS,
    MEMORY_REMEDY,
    BlockLanczos,
    LanczosPlan,
    lanczos,
    lanczos_bytes,
    orthonormal_probes,
    random_probes,
)
from hodlrkit.linalg._tasks import run_task
from hodlrkit.support._checks import EPS, Array, Progress, Reporter, Seed, as_choice, as_count, as_rng
from hodlrkit.support._memory import as_limit, available_bytes, require_memory
from hodlrkit.support._threads import worker_count

_PROBES_FOR_RTOL = 4096
# Beyond this size, products with a sparse matrix cost less than the work on a wide block or on a basis.
_LARGE_SPARSE = 4096
_SPARSE_WIDTH = 2
# By default a block has at most so many entries, but 4 columns, and a kept basis has at most so many.
_BLOCK_ENTRIES = 2**24
_BASIS_ENTRIES = 2**27


class Moments(NamedTuple):
    """The mean and the standard deviation of the eigenvalues."""

    mean: float
    deviation: float

    @classmethod
    def of(cls, matrix: Any) -> "Moments":
        if scipy.sparse.issparse(matrix):
            if not matrix.has_canonical_format:
                matrix = matrix.copy()
                matrix.sum_duplicates()
            entries = matrix.data
        elif isinstance(matrix, np.ndarray):
            entries = matrix.ravel(order="K")
        else:
            raise TypeError(
                "control_variates needs the entries of A. Pass an array or a sparse matrix, with no "
                "preconditioner, or leave it out."
            )
        size = matrix.shape[0]
        mean = float(matrix.diagonal().real.mean())
        root_mean_square = scipy.linalg.norm(entries, check_finite=False) / math.sqrt(size)
        if root_mean_square <= abs(mean) * (1 + 1e-10):
            # The difference below would be mostly rounding, and so narrow a spectrum needs no square.
            return cls(mean, 0.0)
        return cls(mean, root_mean_square * math.sqrt(1 - (mean / root_mean_square) ** 2))

    def fit(self, nodes: Array, values: Array, weights: Array) -> Array:
        """At the nodes, the quadratic of zero trace that leaves ``values`` with the least variance."""
        if self.deviation == 0:
            basis = (nodes - self.mean)[:, None] / (abs(self.mean) or 1)
        else:
            standard = (nodes - self.mean) / self.deviation
            basis = np.column_stack([standard, standard**2 - 1])
        root = np.sqrt(weights)
        centred = root[:, None] * (basis - weights @ basis)
        # Directions in which the spectrum barely varies would get huge coefficients.
        inverse = scipy.linalg.pinv(centred, atol=1e-12, rtol=1e-6)
        return basis @ (inverse @ (root * (values - weights @ values)))


SKETCHES = {"hutch++": hutch_plus_plus, "xtrace": xtrace, "xnystrace": xnystrace}


@dataclass(frozen=True)
class BlockSampler:
    """The settings of every method that starts from a block of random vectors."""

    operator: CheckedOperator
    f: Integrand
    method: str
    distribution: str
    width: int
    plan: LanczosPlan
    threaded: bool
    check_symmetry: bool
    control_variates: Moments | None

    def _products(self, report: Reporter | None) -> CountedProducts:
        report = None if self.f.is_identity else report
        return CountedProducts(self.operator, self.check_symmetry, report, self.plan.most_steps)


class Exact(BlockSampler):
    """A block that spans the whole space, which leaves nothing to chance."""

    def draw(
        self, rng: np.random.Generator, target: QuadratureTarget, report: Reporter | None = None
    ) -> Batch:
        multiply = self._products(None)
        matrix = multiply(np.eye(self.operator.size))
        nodes = matrix.diagonal().real if self.f.is_identity else np.linalg.eigvalsh(matrix)
        total = self.f.checked(nodes).sum(keepdims=True)
        return Batch(total, multiply.matvecs, float(self.f.rounding(nodes).sum()))

    def pool(self, batches: Sequence[Batch], confidence: float) -> tuple[float, Spread]:
        return float(batches[0].samples[0]), EXACT


class Probing(BlockSampler):
    """The methods that average quadratic forms: "bolt", "slq" and "hutchinson"."""

    def draw(
        self, rng: np.random.Generator, target: QuadratureTarget, report: Reporter | None = None
    ) -> Batch:
        size, multiply = self.operator.size, self._products(report)
        if self.f.is_identity:
            probes = self._probes(rng)
            terms = (probes * multiply(probes)).real
            rounding = 16 * EPS * float(np.abs(terms).sum()) / self.width
            return Batch(terms.sum(axis=0), multiply.matvecs, rounding)

        def is_accurate(*forms: Forms) -> bool:
            batch = Batch.of(forms, 0)
            value, spread = self.pool([batch], 0.95)
            # A lone probe has no scatter, but its spectrum tells how much there would be.
            stderr = spread.stderr if np.isfinite(spread.stderr) else self._spectral(forms, 0.95).stderr
            return target.is_met(batch, value, stderr)

        if self.method == "bolt":
            task = bolt(self.f, size, self.width, self.plan, is_accurate, rng, self.distribution)
            forms = [run_task(task, multiply)]
        else:
            forms = run_task(hutchinson(self.f, self._probes(rng), self.plan, is_accurate), multiply)
        return Batch.of(forms, multiply.matvecs)

    def pool(self, batches: Sequence[Batch], confidence: float) -> tuple[float, Spread]:
        samples = np.concatenate([batch.samples for batch in batches])
        forms = [form for batch in batches for form in batch.forms]
        if self.control_variates is not None:
            fit = self.control_variates.fit(*_mean_rule(forms))
            fits = np.split(fit, np.cumsum([len(form.nodes) for form in forms])[:-1])
            forms = [form._replace(values=form.values - fit) for form, fit in zip(forms, fits, strict=True)]
            samples = np.concatenate([form.samples for form in forms])
        if forms and self.distribution == "gaussian" and self.method != "hutchinson":
            return float(samples.mean()), self._spectral(forms, confidence)
        fraction = self.width / self.operator.size if self.method == "bolt" else 0.0
        return float(samples.mean()), sample_spread(samples, confidence, fraction)

    def _probes(self, rng: np.random.Generator) -> Array:
        """Columns z with E[z zᵀ] = I: orthogonal for "bolt", and of length √n unless for "hutchinson"."""
        size = self.operator.size
        if self.method == "bolt":
            return math.sqrt(size) * orthonormal_probes(rng, size, self.width, self.distribution)
        probes = random_probes(rng, size, self.width, self.distribution)
        return probes * (math.sqrt(size) / np.linalg.norm(probes, axis=0)) if self.method == "slq" else probes

    def _spectral(self, forms: Sequence[Forms], confidence: float) -> Spread:
        _, values, weights = _mean_rule(forms)
        width = len(forms[0].weights)
        return spectral_spread(values, weights, self.operator.size, width, len(forms), confidence)


class Sketching(BlockSampler):
    """The methods that take out the dominant eigenvalues first: "hutch++", "xtrace" and "xnystrace".

    They need only the probes' inner products with f(A), f(A)² and f(A)³, which one block Lanczos run from
    the probes gives. So with a function f they work on f(T), for that run's small tridiagonal T.
    """

    def draw(
        self, rng: np.random.Generator, target: QuadratureTarget, report: Reporter | None = None
    ) -> Batch:
        size, multiply = self.operator.size, self._products(report)
        probes = random_probes(rng, size, self.width, self.distribution)
        if self.f.is_identity:
            samples, covariance = self._estimate(multiply, probes)
            return Batch(samples, multiply.matvecs, self._rounding(samples), covariance=covariance)

        start, triangle = np.linalg.qr(probes)
        run = BlockLanczos(start, self.plan)
        for steps in self.plan.pauses(self.width):
            run_task(lanczos(run, steps), multiply)
            quadrature = Quadrature(run)
            forms = lanczos_quadrature(quadrature, self.f, size)
            samples, covariance = self._estimate_on(quadrature.gauss.nodes, quadrature.first_rows, triangle)
            # The samples come from the Gauss rule, which is a step behind the best one.
            error = forms.error + abs(size * quadrature.gauss.mean(self.f) - forms.samples.mean())
            if run.steps > 1 and not run.exhausted:
                nodes, vectors = np.linalg.eigh(run.tridiagonal(run.steps - 1))
                previous = self._estimate_on(nodes, vectors[: self.width], triangle)[0]
                error = max(error, abs(samples.mean() - previous.mean()))
            rounding = forms.rounding + self._rounding(samples)
            batch = Batch(samples, multiply.matvecs, rounding, error, False, [forms], covariance)
            value, spread = self.pool([batch], 0.95)
            if run.exhausted or target.is_met(batch, value, spread.stderr):
                return batch._replace(resolved=True)
        return batch

    def pool(self, batches: Sequence[Batch], confidence: float) -> tuple[float, Spread]:
        samples = np.array([batch.samples for batch in batches])
        means = samples.mean(axis=1, keepdims=True)
        # Stretch each batch about its mean until its scatter accounts for the covariance within it.
        stretch = np.sqrt([[1 + samples.shape[1] * batch.covariance] for batch in batches])
        return float(means.mean()), sample_spread((means + stretch * (samples - means)).ravel(), confidence)

    def _estimate(self, multiply: LinearMap, probes: Array) -> tuple[Array, float]:
        # Only a Gaussian probe stays isotropic when its part outside the sketch is rescaled.
        return SKETCHES[self.method](multiply, probes, self.operator.size, self.distribution == "gaussian")

    def _estimate_on(self, nodes: Array, first_rows: Array, triangle: Array) -> tuple[Array, float]:
        """Run the method in the basis of the Ritz vectors, where f(T) is diagonal."""
        values = self.f(nodes)
        probes = first_rows.conj().T @ triangle
        # Nyström needs a semidefinite matrix, and a shift changes the trace by a known amount.
        shift = min(0.0, values.min()) if self.method == "xnystrace" else 0.0
        samples, covariance = self._estimate(lambda block: (values - shift)[:, None] * block, probes)
        return samples + shift * self.operator.size, covariance

    def _rounding(self, samples: Array) -> float:
        return 64 * EPS * math.sqrt(self.operator.size) * float(np.abs(samples).max())


def _mean_rule(forms: Sequence[Forms]) -> tuple[Array, Array, Array]:
    """Nodes, values and weights of the mean of all the rules, which approximates the spectrum."""
    return (
        np.concatenate([form.nodes for form in forms]),
        np.concatenate([form.values for form in forms]),
        np.concatenate([form.weights.mean(axis=0) for form in forms]) / len(forms),
    )


METHODS = ("bolt", "slq", "hutchinson", *SKETCHES)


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
        self._control_variates, self._max_bytes = control_variates, max_bytes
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
        limit = available_bytes() if self._max_bytes is None else as_limit(self._max_bytes)
        threads = min(self._blocks or FIRST_SAMPLES, worker_count()) if large_sparse else 1
        copies = threads * (2 if operator.is_complex else 1)

        block_size = self._block_size or self._default_block_size(size, large_sparse, limit / copies)
        width = min(size, 2 * block_size if method == "hutch++" else block_size)
        run_width = 1 if method in ("slq", "hutchinson") else width
        plan = LanczosPlan.from_arguments(self._steps, driver.rtol, run_width, self._max_bytes)

        def needed(steps: int, keep_basis: bool) -> float:
            return copies * width / run_width * lanczos_bytes(size, run_width, steps, keep_basis=keep_basis)

        basis = width / run_width * size * min(size, run_width * plan.most_steps)
        keep_basis = not large_sparse and basis <= _BASIS_ENTRIES and needed(plan.most_steps, True) <= limit
        if width == size:
            least = copies * 32.0 * size**2
        else:
            least = needed(0 if f.is_identity else plan.first_pause, keep_basis)
        self._require_memory(least, width, size)

        controlled = self._control_variates
        if controlled is None:
            controlled = large_sparse and method == "bolt" and not f.is_identity
        needs_symmetry = not f.is_identity or operator.is_complex or method == "xnystrace"
        sampled = Sketching if method in SKETCHES else Probing
        kind = Exact if width == size else sampled
        sampler = kind(
            operator,
            f,
            method,
            self._distribution,
            width,
            replace(plan, keep_basis=keep_basis),
            threaded=large_sparse,
            check_symmetry=needs_symmetry and not is_symmetric,
            control_variates=Moments.of(operator.source) if controlled else None,
        )
        first = math.ceil(FIRST_SAMPLES / block_size)
        budget = self._blocks or (first if driver.rtol is None else math.ceil(_PROBES_FOR_RTOL / block_size))
        return driver.run(sampler, rng, 1 if kind is Exact else budget, first, offset, known_error)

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
