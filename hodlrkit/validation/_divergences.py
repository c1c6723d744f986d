"""The four divergences between two Gaussians, one call each."""

import contextlib
import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from hodlrkit.estimators._estimate import Estimate
from hodlrkit.linalg._tasks import run_task
from hodlrkit.support._checks import Array, Progress, Seed, as_numbers, as_rng
from hodlrkit.support._errors import NotPositiveDefiniteError, warn
from hodlrkit.validation._factorizations import IllConditionedError, require_enough_samples
from hodlrkit.validation._inputs import Operand
from hodlrkit.validation._kl import Spectrum, kl_needs_spectrum, kl_task
from hodlrkit.validation._pair import STEPS, Pair
from hodlrkit.validation._proxies import Proxies
from hodlrkit.validation._roots import dense_root, exact_w2, w2_by_root
from hodlrkit.validation._wasserstein import eigenvalue_range, w2_task

_USE_PROXY = "The KL divergence of a singular covariance is infinite: use proxy_kl or w2_squared."


def kl_divergence(
    A: Any,
    B: Any,
    *,
    mean_a: Any = None,
    mean_b: Any = None,
    probes: int | None = None,
    rtol: float | None = None,
    steps: int = STEPS,
    confidence: float = 0.95,
    rng: Seed = None,
    progress: Progress = None,
    exact_products: bool = False,
    max_bytes: float | None = None,
) -> Estimate:
    """Estimate KL(N(mean_a, A) ‖ N(mean_b, B)) in nats, by block Lanczos quadrature on B⁻¹A − I.

    Parameters
    ----------
    A, B : array, sparse matrix, LinearOperator, FactoredCovariance, SampleCovariance or PrecisionFactor
        Real covariances of one size. A is only multiplied, and B is factorized. A B that is only an operator
        is formed from n products. If that does not fit ``max_bytes``, it is inverted by polynomials.
    mean_a, mean_b : float or array of shape (n,), optional
        The means, zero by default. Their part of the divergence is computed, not estimated.
    probes : int, optional
        How many random vectors to use, by default 96. The relative standard deviation is at most about
        √(2/probes). With n or more the result is exact, which is the default up to n = 2,048 if both
        covariances are arrays, sparse matrices, samples or precision factors.
    rtol : float, optional
        Add probes until the half-width of the interval is this share of the value, and no more. They start
        at 24, and end at 4,096 or at ``probes`` if that is more.
    steps : int
        The most Lanczos steps, each one pass over A. If they do not suffice, ``converged`` is False.
    confidence : float
        The level of the interval.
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
        If a covariance is indefinite, or singular, which makes the divergence infinite. See ``proxy_kl``.

    Examples
    --------
    >>> import numpy as np
    >>> import hodlrkit as hk
    >>> round(hk.kl_divergence(np.eye(4), 2 * np.eye(4)).value, 3)
    0.386
    """
    options = {"probes": probes, "rtol": rtol, "steps": steps, "exact_products": exact_products}
    pair = _pair(A, B, confidence=confidence, progress=progress, max_bytes=max_bytes, **options)
    gap = _mean_gap(mean_a, mean_b, pair.size)
    generator = as_rng(rng)
    try:
        require_enough_samples(pair.A)
        offset = _mahalanobis(pair, gap) / 2
        offset_error = pair.factors.error * offset
    except IllConditionedError:
        raise
    except NotPositiveDefiniteError as error:
        raise NotPositiveDefiniteError(f"{error} {_USE_PROXY}") from None

    def measure() -> Estimate:
        spectrum = Spectrum(pair)
        search = {"spectrum": spectrum.search(generator)} if kl_needs_spectrum(pair) else {}
        return pair.run({**search, "kl": kl_task(pair, spectrum, generator)})["kl"]

    estimate = pair.measured(measure)
    if math.isinf(estimate.value):
        raise NotPositiveDefiniteError(f"inv(B) @ A is singular to working precision. {_USE_PROXY}")
    return _finished(estimate, pair, offset, offset_error)


def w2_squared(
    A: Any,
    B: Any,
    *,
    mean_a: Any = None,
    mean_b: Any = None,
    probes: int | None = None,
    rtol: float | None = None,
    steps: int = STEPS,
    confidence: float = 0.95,
    rng: Seed = None,
    progress: Progress = None,
    exact_products: bool = False,
    max_bytes: float | None = None,
) -> Estimate:
    """Estimate the squared Wasserstein-2 distance between N(mean_a, A) and N(mean_b, B).

    If one covariance is positive definite, the result has the same relative accuracy however close the two
    are. If neither is, or one is a ``SampleCovariance`` with fewer samples than dimensions, it comes from
    tr A + tr B − 2 tr √(BA), and ``converged`` is False where that cancels too far.

    Parameters
    ----------
    A, B : array, sparse matrix, LinearOperator, FactoredCovariance, SampleCovariance or PrecisionFactor
        Real covariances of one size. Either may be singular.
    mean_a, mean_b, probes, rtol, steps, confidence, rng, progress, exact_products, max_bytes
        As for ``kl_divergence``.

    Examples
    --------
    >>> import numpy as np
    >>> import hodlrkit as hk
    >>> round(hk.w2_squared(np.eye(4), 9 * np.eye(4)).value, 3)
    16.0
    """
    options = {"probes": probes, "rtol": rtol, "steps": steps, "exact_products": exact_products}
    pair = _pair(A, B, confidence=confidence, progress=progress, max_bytes=max_bytes, **options)
    offset = float(np.square(_mean_gap(mean_a, mean_b, pair.size)).sum())
    return _finished(_centered_w2(pair, as_rng(rng)), pair, offset)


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
    A, B : array, sparse matrix, LinearOperator, FactoredCovariance, SampleCovariance or PrecisionFactor
        Real covariances of one size. Either may be singular.
    subblock_size : int
        The number s of indices in a subblock. With n or more, the result is the divergence itself.
    subblocks : int
        How many subblocks to average. The interval is for their expectation, not for the divergence.
    mean_a, mean_b, confidence, rng, progress
        As for ``kl_divergence``.

    Raises
    ------
    ValueError
        If ``subblock_size`` exceeds the rank of a covariance. The message names the largest valid size.

    Examples
    --------
    >>> import numpy as np
    >>> import hodlrkit as hk
    >>> round(hk.proxy_kl(np.eye(4), 2 * np.eye(4), subblock_size=2, rng=0).value, 3)
    0.386
    """
    pair = _pair(A, B, confidence=confidence, progress=progress)
    proxies = Proxies(pair, subblock_size, subblocks)
    gap = _mean_gap(mean_a, mean_b, pair.size)
    generator = as_rng(rng)
    try:
        offset = _mahalanobis(pair, gap) / 2
        measure = proxies.kl
    except NotPositiveDefiniteError as error:
        if pair.H.is_factored or isinstance(error, IllConditionedError):
            raise
        if isinstance(pair.H.matrix, np.ndarray):
            dense_root(pair.H.matrix, "B")  # Raises if B is indefinite, which subblocks may not show.
        offset = 0.0
        measure = functools.partial(proxies.marginal_kl, gap)
    return _finished(pair.measured(lambda: pair.run({"proxy": measure(generator)})["proxy"]), pair, offset)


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

    Where the matrices give entries it needs no product and no factorization.

    Parameters
    ----------
    A, B, subblock_size, subblocks, mean_a, mean_b, confidence, rng, progress
        As for ``proxy_kl``.

    Examples
    --------
    >>> import numpy as np
    >>> import hodlrkit as hk
    >>> round(hk.proxy_w2_squared(np.eye(4), 9 * np.eye(4), subblock_size=2, rng=0).value, 3)
    16.0
    """
    # The subblocks are checked for symmetry, which takes no product.
    pair = Pair(Operand(A, "A"), Operand(B, "B"), confidence=confidence, progress=progress)
    pair.require_real()
    task = Proxies(pair, subblock_size, subblocks).w2_squared(as_rng(rng))
    offset = float(np.square(_mean_gap(mean_a, mean_b, pair.size)).sum())
    return _finished(pair.run({"proxy": task})["proxy"], pair, offset)


def _pair(A: Any, B: Any, **options: Any) -> Pair:
    pair = Pair(Operand(A, "A"), Operand(B, "B"), **options)
    pair.require_real()
    run_task(pair.A.symmetry_check(), pair.A)
    # An operator may be about to be formed, after which its check takes no product.
    if pair.H.is_stored or pair.H.is_factored:
        run_task(pair.H.symmetry_check(), pair.H)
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
    """gapᵀ H⁻¹ gap. It factorizes H even if the gap is zero."""
    whiten = pair.factors.whiten
    return float(np.square(whiten(gap[:, None])).sum()) if gap.any() else 0.0


def _finished(estimate: Estimate, pair: Pair, offset: float, error: float = 0.0) -> Estimate:
    """Add the means' part, which is ``offset`` give or take ``error``, and count all the products with A."""
    low, high = estimate.low + offset - error, estimate.high + offset + error
    return replace(estimate, value=estimate.value + offset, low=low, high=high, matvecs=pair.A.matvecs)


def _centered_w2(pair: Pair, rng: np.random.Generator) -> Estimate:
    run_task(pair.H.symmetry_check(), pair.H)
    if pair.is_exact:
        return exact_w2(pair)
    if not (pair.A.lacks_samples or pair.H.lacks_samples):
        # W2 is symmetric, so factorize whichever can be, and the cheaper one first.
        for ordered in sorted((pair, pair.swapped()), key=lambda each: _factorization_cost(each.H)):
            eigenvalues = None
            with contextlib.suppress(NotPositiveDefiniteError):
                eigenvalues = eigenvalue_range(ordered)
            if eigenvalues is not None:
                return _w2_by_integral(ordered, eigenvalues, rng)
    return w2_by_root(pair, rng)


def _w2_by_integral(pair: Pair, eigenvalues: tuple[float, float], rng: np.random.Generator) -> Estimate:
    def measure() -> Estimate:
        spectrum = Spectrum(pair)
        search = spectrum.search(rng)
        return pair.run({"spectrum": search, "w2": w2_task(pair, spectrum, eigenvalues, rng)})["w2"]

    estimate = pair.measured(measure)
    if not pair.findings.get("w2_is_upper_bound"):
        return estimate
    warn(
        f"{pair.H.name} is so ill-conditioned that the value is only an upper bound on W2², which lies in "
        "the interval. Add noise to both covariances, or pass a HODLR matrix."
    )
    return replace(estimate, converged=False)


def _factorization_cost(operand: Operand) -> int:
    if operand.is_factored:
        return 0
    return 1 if operand.is_stored else 2
