"""All measures of an approximation against the true matrix, from shared passes."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.linalg

from hodlrkit.estimators._estimate import INFINITE, Estimate, SampledTrace, exact_estimate, sample_spread
from hodlrkit.linalg._factored import FactoredCovariance
from hodlrkit.linalg._lanczos import child_generators, orthonormal_probes
from hodlrkit.linalg._tasks import Task
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import EPS, Array, Progress, Seed, as_rng
from hodlrkit.support._errors import NotPositiveDefiniteError, warn
from hodlrkit.validation._factorizations import IllConditionedError
from hodlrkit.validation._inputs import Operand
from hodlrkit.validation._kl import Spectrum, kl_needs_spectrum, kl_task
from hodlrkit.validation._pair import PROBES, STEPS, Pair
from hodlrkit.validation._proxies import Proxies, SingularSubblockError
from hodlrkit.validation._report import LABELS, Report
from hodlrkit.validation._roots import exact_w2, w2_by_root
from hodlrkit.validation._wasserstein import eigenvalue_range, w2_task

_MEASURES = (*LABELS, "spectrum")
_HISTOGRAM_BINS = 24
# Up to this relative error, the exact norm of H tells that of A better than probes do.
_SMALL = 0.1
# The relative error of a product itself.
_ROUNDING = 8 * EPS


def validate(
    A: Any,
    H: Any,
    *,
    confidence: float = 0.95,
    measures: Iterable[str] | None = None,
    probes: int = PROBES,
    rtol: float | None = None,
    steps: int = STEPS,
    subblock_size: int = 64,
    subblocks: int = 4,
    rng: Seed = None,
    progress: Progress = None,
    exact_products: bool = False,
    max_bytes: float | None = None,
) -> Report:
    """Measure how far N(0, H) is from N(0, A), with confidence intervals.

    Parameters
    ----------
    A : array, sparse matrix or LinearOperator
        The true covariance, such as a ``KernelMatrix``. If it is a tighter approximation, the report cannot
        show an error that both share.
    H : FactoredCovariance, PrecisionFactor, array, sparse matrix or LinearOperator
        Its approximation, such as a ``HODLR``, a ``Multiscale`` or a ``LowRank``. If that is not positive
        definite, the report says so. An operator is formed from n products. If that does not fit
        ``max_bytes``, it is inverted by polynomials.
    confidence : float
        The level of each interval.
    measures : iterable of str, optional
        Any of "kl", "proxy_kl", "w2_squared", "proxy_w2_squared", "relative_error" and "spectrum"; by default
        all. For a given seed, a measure's value does not depend on which others are taken.
    probes : int
        How many random vectors the KL and W2² each use. Their relative standard deviation is at most about
        √(2/probes). With n or more, all but the proxies are exact.
    rtol : float, optional
        Add probes until the half-width of the KL's interval, and of that of W2², is this share of the value,
        and no more. They start at 24, and end at 4,096 or at ``probes`` if that is more.
    steps : int
        The most Lanczos steps in a run, each one pass over A.
    subblock_size, subblocks : int
        The size and number of the proxies' subblocks.
    rng : None, int or numpy.random.Generator
        The seed or source of the random draws.
    progress : bool or function of (stage, done, total), optional
        True shows the passes over A as they are done. A function is called with them.
    exact_products : bool
        A large ``KernelMatrix`` on scattered points is by default multiplied by interpolation, whose error
        goes into the interval. True forces exact products, which take O(n²) each.
    max_bytes : float, optional
        The limit on working memory, beside the matrices and their factorizations. The probes go in batches
        that fit. By default it is half of what is available, and at most 5 GiB.

    Raises
    ------
    NotPositiveDefiniteError
        If H is positive definite but A turns out to have a negative eigenvalue.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.gaussian_process.kernels import RBF
    >>> import hodlrkit as hk
    >>> A = hk.KernelMatrix(RBF(0.1), np.linspace(0, 1, 300), noise=0.01)
    >>> report = hk.validate(A, hk.compress(A, rng=0), rng=0)
    >>> report.kl.high < 0.01
    True
    """
    if isinstance(H, KernelMatrix) and isinstance(A, FactoredCovariance):
        raise TypeError(
            f"H is a KernelMatrix and A a {type(A).__name__}. Call validate(A, H) with the true matrix "
            "first; for the other direction, use kl_divergence."
        )
    options: dict[str, Any] = {"probes": probes, "rtol": rtol, "steps": steps, "confidence": confidence}
    options |= {"progress": progress, "exact_products": exact_products, "max_bytes": max_bytes}
    pair = Pair(Operand(A, "A"), Operand(H, "H"), **options)
    wanted = _as_measures(measures)
    proxies = Proxies(pair, subblock_size, subblocks)
    streams = dict(zip(_MEASURES, child_generators(as_rng(rng), len(_MEASURES)), strict=True))

    obstacle = _obstacle_to_factors(pair)
    possible = wanted & {"relative_error"} if obstacle else wanted
    if possible - {"relative_error"}:
        pair.require_real(' Pass measures=["relative_error"].')
    measure = functools.partial(_measure, pair, possible, proxies, streams)
    needs_products = possible - {"proxy_w2_squared"}
    results = pair.measured(measure, is_definite=not obstacle) if needs_products else measure()
    if obstacle and "kl" in wanted:
        results["kl"] = INFINITE
    return Report(
        size=pair.size,
        confidence=pair.confidence,
        positive_definite=not obstacle,
        passes=pair.A.passes,
        matvecs=pair.A.matvecs,
        product=pair.A.product_name,
        _obstacle=obstacle,
        _against_hodlr=pair.A.is_factored,
        _advice=pair.H.advice,
        **pair.findings,
        **results,
    )


def _obstacle_to_factors(pair: Pair) -> str:
    """Factorize H, or return why it is not positive definite."""
    if pair.H.is_complex and not pair.H.is_factored:
        pair.require_real()
    try:
        _ = pair.factors
    except IllConditionedError:
        raise
    except NotPositiveDefiniteError as error:
        return str(error)
    return ""


def validate_model(A: Any, H: Any, advice: str = "lower max_kl", /, **options: Any) -> Report:
    """``validate`` for a Gaussian process that uses H for its likelihood, and A itself for its predictions.

    ``advice`` completes the sentence "To get closer, ...".
    """
    return dataclasses.replace(validate(A, H, **options), _advice=advice, _is_of_model=True)


def _measure(
    pair: Pair, wanted: set[str], proxies: Proxies, streams: dict[str, np.random.Generator]
) -> dict[str, Any]:
    """The report's fields for the wanted measures."""
    spectrum, tasks = Spectrum(pair), dict[str, Task[Any]]()
    if wanted - {"relative_error"}:
        tasks["symmetry"] = pair.A.symmetry_check()
    if wanted & {"w2_squared", "spectrum"} or ("kl" in wanted and kl_needs_spectrum(pair)):
        tasks["search"] = spectrum.search(streams["spectrum"], to_the_end="spectrum" in wanted)
    # A task does nothing until it is run.
    measures = {
        "kl": kl_task(pair, spectrum, streams["kl"]),
        "proxy_kl": _unless_singular(proxies.kl(streams["proxy_kl"])),
        "w2_squared": _w2_task(pair, spectrum, streams["w2_squared"]),
        "proxy_w2_squared": proxies.w2_squared(streams["proxy_w2_squared"]),
        "relative_error": frobenius_task(pair, streams["relative_error"]),
    }
    results = pair.run(tasks | {name: task for name, task in measures.items() if name in wanted})
    fields = {name: results.get(name) for name in LABELS}
    if "spectrum" in wanted:
        fields |= _spectrum_fields(spectrum, pair)
    return fields


def _as_measures(measures: Iterable[str] | None) -> set[str]:
    if measures is None:
        return set(_MEASURES)
    names = [measures] if isinstance(measures, str) or not isinstance(measures, Iterable) else list(measures)
    if not names or any(name not in _MEASURES for name in names):
        raise ValueError(f"measures must name one or more of {', '.join(_MEASURES)}, not {measures!r}.")
    return set(names)


def _unless_singular(task: Task[Estimate]) -> Task[Estimate]:
    try:
        return (yield from task)
    except SingularSubblockError:
        return INFINITE


def _w2_task(pair: Pair, spectrum: Spectrum, rng: np.random.Generator) -> Task[Estimate]:
    if pair.is_exact:
        yield from spectrum.wait_for_singularity()
        return exact_w2(pair)
    try:
        eigenvalues = eigenvalue_range(pair)
    except NotPositiveDefiniteError:
        return w2_by_root(pair, rng)
    return (yield from w2_task(pair, spectrum, eigenvalues, rng))


def _spectrum_fields(spectrum: Spectrum, pair: Pair) -> dict[str, Any]:
    if not spectrum.converged:
        warn(
            f"The extreme eigenvalues of H⁻¹A have not settled after {pair.steps} steps, so the true "
            "spectrum may be wider than the one reported. Raise steps."
        )
    low, high = float(spectrum.values[0]), float(spectrum.values[-1])
    reach = max(spectrum.rounding, math.ulp(max(1.0, high)))
    edges = np.linspace(low - reach, high + reach, _HISTOGRAM_BINS + 1)
    counts = np.histogram(spectrum.values, edges, weights=spectrum.counts)[0]
    return {
        "spectrum": (0.0 if spectrum.is_singular else 1 + low, 1 + high),
        "_histogram": (tuple(edges.tolist()), tuple(counts.tolist())),
    }


def frobenius_task(pair: Pair, rng: np.random.Generator) -> Task[Estimate]:
    """The relative error ‖A − H‖_F / ‖A‖_F, from ‖M‖²_F = n E‖Mv‖² for a random unit vector v."""

    def lengths(width: int) -> Task[Array]:
        """‖A v‖ and ‖(A − H) v‖ for a block of probes v."""
        probes = orthonormal_probes(rng, pair.size, width)
        products = yield probes
        # Unlike NumPy's norm, SciPy's does not overflow on a vector.
        norms = [list(map(scipy.linalg.norm, each.T)) for each in (products, products - pair.H(probes))]
        return np.array(norms)

    if pair.is_exact:
        pair.require_dense(copies=4)
        widths = [pair.size]
    else:
        # A root halves the relative error, so a third of the probes match the other measures.
        others = PROBES if pair.rtol else pair.probes
        widths = pair.workspace.block_widths(max(8, others // 3))
    blocks = []
    for width in widths:
        blocks.append((yield from pair.workspace.admit(width, lengths(width))))
    scale = max(block.max() for block in blocks)
    if scale == 0:
        return exact_estimate(0.0, 0.0)
    of_matrix, of_error = np.hstack(blocks) / scale

    error = _norm(of_error, widths[0], pair, pair.confidence)
    known = getattr(pair.H.matrix, "_frobenius_norm", lambda: 0.0)() / scale
    if not pair.is_exact and error.high < _SMALL * known:
        norm = Estimate(known, 0.0, known - error.high, known + error.high, 0)
    else:
        error, norm = (
            _norm(each, widths[0], pair, (1 + pair.confidence) / 2) for each in (of_error, of_matrix)
        )
    if norm.value == 0:
        return Estimate(math.inf, 0.0, math.inf, math.inf, 0)
    value = error.value / norm.value
    stderr = math.hypot(error.stderr, value * norm.stderr) / norm.value
    slack = _ROUNDING + pair.A.product_error / scale / norm.low
    return Estimate(value, stderr, max(0.0, error.low / norm.high - slack), error.high / norm.low + slack, 0)


def _norm(lengths: Array, width: int, pair: Pair, confidence: float) -> Estimate:
    """The Frobenius norm of a matrix, from the lengths of its products with orthonormal blocks."""
    samples = pair.size * lengths**2
    value = math.sqrt(samples.mean())
    if pair.is_exact or value == 0:
        return exact_estimate(value, 0.0)
    stderr = sample_spread(samples, confidence, width / pair.size).stderr
    square = SampledTrace(value**2, stderr, len(samples)).estimate(confidence)
    return Estimate(value, stderr / (2 * value), math.sqrt(square.low), math.sqrt(square.high), 0)
