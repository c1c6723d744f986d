"""All measures of a HODLR matrix against the true one, from shared passes."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from hodlrkit.estimators._estimate import Estimate
from hodlrkit.estimators._probes import child_generators
from hodlrkit.operators._factored import FactoredCovariance
from hodlrkit.support._checks import Seed, as_rng
from hodlrkit.support._errors import NotPositiveDefiniteError, warn
from hodlrkit.support._progress import Progress
from hodlrkit.validation._frobenius import frobenius_task
from hodlrkit.validation._kl import kl_task
from hodlrkit.validation._operand import Operand
from hodlrkit.validation._pair import PROBES, STEPS, Pair
from hodlrkit.validation._passes import Task
from hodlrkit.validation._proxies import SingularSubblockError, Subsets, proxy_kl_task, proxy_w2_task
from hodlrkit.validation._report import LABELS, Report
from hodlrkit.validation._roots import exact_w2, w2_by_root
from hodlrkit.validation._sampling import INFINITE
from hodlrkit.validation._spectrum import Spectrum
from hodlrkit.validation._wasserstein import eigenvalue_range, w2_task

_MEASURES = (*LABELS, "spectrum")
_HISTOGRAM_BINS = 24


def validate(
    A: Any,
    H: FactoredCovariance,
    *,
    confidence: float = 0.95,
    measures: Iterable[str] | None = None,
    probes: int = PROBES,
    steps: int = STEPS,
    subblock_size: int = 64,
    subblocks: int = 4,
    rng: Seed = None,
    progress: Progress = None,
) -> Report:
    """Measure how far N(0, H) is from N(0, A), with confidence intervals.

    Parameters
    ----------
    A : array, sparse matrix or LinearOperator
        The true covariance, such as a ``KernelMatrix``. A tighter ``HODLR`` is much quicker, but then the
        report cannot show an error that both share.
    H : HODLR
        Its approximation. If that is not positive definite, the report says so.
    confidence : float
        The level of each interval.
    measures : iterable of str, optional
        Any of "kl", "proxy_kl", "w2_squared", "proxy_w2_squared", "relative_error" and "spectrum"; by default
        all. For a given seed, a measure's value does not depend on which others are taken.
    probes : int
        How many random vectors the KL and W2² each use. Their relative standard deviation is at most about
        √(2/probes). With n or more, all but the proxies are exact.
    steps : int
        The most Lanczos steps in a run, each one pass over A.
    subblock_size, subblocks : int
        The size and number of the proxies' subblocks.
    rng : None, int or numpy.random.Generator
    progress : bool or function of (stage, done, total), optional

    Returns
    -------
    Report

    Raises
    ------
    NotPositiveDefiniteError
        If H is positive definite but A turns out to have a negative eigenvalue.
    """
    if not isinstance(H, FactoredCovariance):
        raise TypeError(
            f"H must be a FactoredCovariance, not {type(H).__name__}. Call validate(A, H) with the "
            "true matrix first; for any other pair, use kl_divergence and w2_squared."
        )
    pair = Pair(Operand(A, "A"), Operand(H, "H"), probes, steps, confidence, progress)
    wanted = _as_measures(measures)
    streams = dict(zip(_MEASURES, child_generators(as_rng(rng), len(_MEASURES)), strict=True))
    subsets = {
        name: Subsets(subblock_size, subblocks, streams[name]) for name in ("proxy_kl", "proxy_w2_squared")
    }
    try:
        _ = pair.factors
        obstacle = ""
    except NotPositiveDefiniteError as error:
        obstacle = str(error)

    spectrum, tasks = Spectrum(pair), dict[str, Task[Any]]()
    if not obstacle and wanted != {"relative_error"}:
        pair.require_real(' Pass measures=["relative_error"].')
        tasks["symmetry"] = pair.A.symmetry_check()
        if wanted & {"kl", "w2_squared", "spectrum"}:
            tasks["spectrum"] = spectrum.search(streams["spectrum"], stop_if_close="spectrum" not in wanted)
        divergences = {
            "kl": kl_task(pair, spectrum, streams["kl"]),
            "proxy_kl": _unless_singular(proxy_kl_task(pair, subsets["proxy_kl"])),
            "w2_squared": _w2_task(pair, spectrum, streams["w2_squared"]),
            "proxy_w2_squared": proxy_w2_task(pair, subsets["proxy_w2_squared"]),
        }
        tasks |= {name: task for name, task in divergences.items() if name in wanted}
    if "relative_error" in wanted:
        tasks["relative_error"] = frobenius_task(pair, streams["relative_error"])
    results = pair.run(tasks)

    if obstacle and "kl" in wanted:
        results["kl"] = INFINITE
    report = Report(
        size=pair.size,
        confidence=pair.confidence,
        positive_definite=not obstacle,
        passes=pair.A.passes,
        matvecs=pair.A.matvecs,
        **{name: results.get(name) for name in LABELS},
        _obstacle=obstacle,
        _against_hodlr=isinstance(A, FactoredCovariance),
    )
    return _with_spectrum(report, spectrum, pair) if "spectrum" in wanted and not obstacle else report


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
        yield from spectrum.wait()
        return exact_w2(pair)
    try:
        eigenvalues = eigenvalue_range(pair)
    except NotPositiveDefiniteError:
        return w2_by_root(pair, rng)
    return (yield from w2_task(pair, spectrum, eigenvalues, rng))


def _with_spectrum(report: Report, spectrum: Spectrum, pair: Pair) -> Report:
    if not spectrum.converged:
        warn(
            f"The extreme eigenvalues of H⁻¹A have not settled after {pair.steps} steps, so the true "
            "spectrum is wider than the one reported. Raise steps."
        )
    low, high = float(spectrum.values[0]), float(spectrum.values[-1])
    reach = max(spectrum.blur, math.ulp(max(1.0, high)))
    edges = np.linspace(low - reach, high + reach, _HISTOGRAM_BINS + 1)
    counts = np.histogram(spectrum.values, edges, weights=spectrum.counts)[0]
    return replace(
        report,
        spectrum=(0.0 if spectrum.is_singular else 1 + low, 1 + high),
        _histogram=(tuple(edges.tolist()), tuple(counts.tolist())),
    )
