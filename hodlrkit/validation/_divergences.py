"""The four divergences between two Gaussians, one call each."""

import contextlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from hodlrkit.estimators._estimate import Estimate, shifted
from hodlrkit.support._checks import Array, Seed, as_numbers, as_rng
from hodlrkit.support._errors import NotPositiveDefiniteError
from hodlrkit.support._progress import Progress
from hodlrkit.validation._factorizations import IllConditionedError, require_enough_samples
from hodlrkit.validation._kl import kl_task
from hodlrkit.validation._operand import Operand
from hodlrkit.validation._pair import STEPS, Pair
from hodlrkit.validation._proxies import Subsets, marginal_kl_task, proxy_kl_task, proxy_w2_task
from hodlrkit.validation._roots import dense_root, exact_w2, w2_by_root
from hodlrkit.validation._spectrum import Spectrum
from hodlrkit.validation._wasserstein import eigenvalue_range, w2_task

_USE_PROXY = "The KL divergence of a singular covariance is infinite: use proxy_kl or w2_squared."


def kl_divergence(
    A: Any,
    B: Any,
    *,
    mean_a: Any = None,
    mean_b: Any = None,
    probes: int | None = None,
    steps: int = STEPS,
    confidence: float = 0.95,
    rng: Seed = None,
    progress: Progress = None,
) -> Estimate:
    """Estimate KL(N(mean_a, A) ‖ N(mean_b, B)) in nats, by block Lanczos quadrature on B⁻¹A − I.

    Parameters
    ----------
    A, B : array, sparse matrix, LinearOperator, HODLR, SampleCovariance or PrecisionFactor
        Real covariances of one size. A is only multiplied, and B is factorized. A B that is only an operator
        is formed if it has at most 4,096 rows, and otherwise inverted by a polynomial in it.
    mean_a, mean_b : float or array of shape (n,), optional
        The means, zero by default. Their part of the divergence is computed, not estimated.
    probes : int, optional
        How many random vectors to use, by default 96. The relative standard deviation is at most
        √(2/probes). With n or more the result is exact, which is the default up to n = 2,048 if both
        covariances are arrays, sparse matrices, samples or precision factors.
    steps : int
        The most Lanczos steps, each one pass over A. If they do not suffice, ``converged`` is False.
    confidence : float
        The level of the interval.
    rng : None, int or numpy.random.Generator
    progress : bool or function of (stage, done, total), optional

    Raises
    ------
    NotPositiveDefiniteError
        If a covariance is indefinite, or singular, which makes the divergence infinite. See ``proxy_kl``.
    """
    pair, generator = _pair(A, B, probes, steps, confidence, progress), as_rng(rng)
    gap = _mean_gap(mean_a, mean_b, pair.size)
    try:
        require_enough_samples(pair.A)
        offset = _mahalanobis(pair, gap) / 2
    except IllConditionedError:
        raise
    except NotPositiveDefiniteError as error:
        raise NotPositiveDefiniteError(f"{error} {_USE_PROXY}") from None
    spectrum = Spectrum(pair)
    tasks = {
        "spectrum": spectrum.search(generator, stop_if_close=True),
        "kl": kl_task(pair, spectrum, generator),
    }
    estimate = pair.run(tasks)["kl"]
    if math.isinf(estimate.value):
        raise NotPositiveDefiniteError(f"B⁻¹A is singular to working precision. {_USE_PROXY}")
    slack = pair.factors.error * offset
    return _finished(replace(estimate, low=estimate.low - slack, high=estimate.high + slack), offset, pair)


def w2_squared(
    A: Any,
    B: Any,
    *,
    mean_a: Any = None,
    mean_b: Any = None,
    probes: int | None = None,
    steps: int = STEPS,
    confidence: float = 0.95,
    rng: Seed = None,
    progress: Progress = None,
) -> Estimate:
    """Estimate the squared Wasserstein-2 distance between N(mean_a, A) and N(mean_b, B).

    The arguments are those of ``kl_divergence``, but either covariance may be singular. If one is positive
    definite, the result has the same relative accuracy however close the two are. If neither is, or one is a
    ``SampleCovariance`` with fewer samples than dimensions, it comes from tr A + tr B − 2 tr √(BA), and
    ``converged`` is False where that cancels too far.
    """
    pair, generator = _pair(A, B, probes, steps, confidence, progress), as_rng(rng)
    offset = float(np.square(_mean_gap(mean_a, mean_b, pair.size)).sum())
    return _finished(_centered_w2(pair, generator), offset, pair)


def proxy_kl(
    A: Any,
    B: Any,
    *,
    subblock_size: int = 64,
    subblocks: int = 10,
    mean_a: Any = None,
    mean_b: Any = None,
    confidence: float = 0.95,
    rng: Seed = None,
    progress: Progress = None,
) -> Estimate:
    """Estimate a lower bound on the KL divergence that stays finite when a covariance is singular.

    With B = W Wᵀ, it is n/s times the mean KL from N(0, I) of random s×s principal subblocks of W⁻¹AW⁻ᵀ
    (Algorithm 3.1 of the BOLT paper). It sees only about s/n of an error off the diagonal, so a small proxy
    does not show that the KL is small. If B is singular, it compares subblocks of A with those of B.

    Parameters
    ----------
    subblock_size : int
        s. With n or more, the result is the KL itself.
    subblocks : int
        How many subblocks to average. The interval is for their expectation, not for the KL.

    The other arguments are those of ``kl_divergence``.

    Raises
    ------
    ValueError
        If ``subblock_size`` exceeds the rank of a covariance. The message names the largest valid size.
    """
    pair = _pair(A, B, None, STEPS, confidence, progress)
    subsets, gap = Subsets(subblock_size, subblocks, as_rng(rng)), _mean_gap(mean_a, mean_b, pair.size)
    try:
        offset, task = _mahalanobis(pair, gap) / 2, proxy_kl_task(pair, subsets)
    except NotPositiveDefiniteError as error:
        if pair.B.factored is not None or isinstance(error, IllConditionedError):
            raise
        if isinstance(pair.B.source, np.ndarray):
            dense_root(pair.B.source, "B")  # Raises if B is indefinite, which subblocks may not show.
        offset, task = 0.0, marginal_kl_task(pair, subsets, gap)
    return _finished(pair.run({"proxy": task})["proxy"], offset, pair)


def proxy_w2_squared(
    A: Any,
    B: Any,
    *,
    subblock_size: int = 64,
    subblocks: int = 10,
    mean_a: Any = None,
    mean_b: Any = None,
    confidence: float = 0.95,
    rng: Seed = None,
    progress: Progress = None,
) -> Estimate:
    """Estimate a lower bound on W2²: n/s times its mean over random s×s principal subblocks of A and B.

    Where the matrices give entries it needs no product and no factorization. The arguments are those of
    ``proxy_kl``, and any ``subblock_size`` suits a singular covariance.
    """
    pair = _pair(A, B, None, STEPS, confidence, progress, check_symmetry=False)
    subsets = Subsets(subblock_size, subblocks, as_rng(rng))
    offset = float(np.square(_mean_gap(mean_a, mean_b, pair.size)).sum())
    return _finished(pair.run({"proxy": proxy_w2_task(pair, subsets)})["proxy"], offset, pair)


def _pair(
    A: Any,
    B: Any,
    probes: int | None,
    steps: int,
    confidence: float,
    progress: Progress,
    check_symmetry: bool = True,
) -> Pair:
    pair = Pair(Operand(A, "A"), Operand(B, "B"), probes, steps, confidence, progress)
    pair.require_real()
    if check_symmetry:
        pair.require_symmetric()
    return pair


def _mean_gap(mean_a: Any, mean_b: Any, size: int) -> Array:
    gap = np.zeros(size)
    for sign, mean, name in ((1, mean_a, "mean_a"), (-1, mean_b, "mean_b")):
        values = as_numbers(0.0 if mean is None else mean, name)
        if values.shape not in ((), (size,), (size, 1)):
            raise ValueError(f"{name} must be one number or have shape ({size},), not {values.shape}.")
        gap += sign * values.ravel()
    return gap


def _mahalanobis(pair: Pair, gap: Array) -> float:
    """gapᵀ B⁻¹ gap. It factorizes B even if the gap is zero."""
    whiten = pair.factors.whiten
    return float(np.square(whiten(gap[:, None])).sum()) if gap.any() else 0.0


def _finished(estimate: Estimate, offset: float, pair: Pair) -> Estimate:
    return replace(shifted(estimate, offset), matvecs=pair.A.matvecs)


def _centered_w2(pair: Pair, rng: np.random.Generator) -> Estimate:
    if pair.is_exact:
        return exact_w2(pair)
    if not (pair.A.lacks_samples or pair.B.lacks_samples):
        # W2 is symmetric, so factorize whichever can be, and the cheaper one first.
        for ordered in sorted((pair, pair.swapped()), key=lambda each: _factorization_cost(each.B)):
            eigenvalues = None
            with contextlib.suppress(NotPositiveDefiniteError):
                eigenvalues = eigenvalue_range(ordered)
            if eigenvalues is not None:
                spectrum = Spectrum(ordered)
                search = spectrum.search(rng, stop_if_close=True)
                return ordered.run({"spectrum": search, "w2": w2_task(ordered, spectrum, eigenvalues, rng)})[
                    "w2"
                ]
    return w2_by_root(pair, rng)


def _factorization_cost(matrix: Operand) -> int:
    return 0 if matrix.factored is not None else 1 if matrix.is_stored else 2
