"""A quick test of whether a KL divergence is within a budget, for the constructors of the formats.

With X = W⁻¹ A W⁻ᵀ − I and g(x) = x − log(1 + x), the KL is ½ tr g(X), which is ¼‖X‖²_F when X is small. One
product with Gaussian probes V estimates that norm, and the rows of XV show where it comes from. A short
Lanczos run from XV then gives the factor between the norm and the KL. Cost: mostly one product with 16
vectors. ``validate`` is the thorough measurement, which also rules out a lone eigenvalue near −1.

Yeon, Ghosal and Anitescu, "BOLT: Block-Orthonormal Lanczos for Trace Estimation of Matrix Functions".
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from hodlrkit.linalg._factored import LinearMap
from hodlrkit.linalg._lanczos import BlockLanczos
from hodlrkit.support._checks import EPS, Array

PROBES_PER_ROUND = 16
# The chance that the KL is above the upper bound.
_RISK = 1e-5
# Up to this typical size of the eigenvalues, g(x) is x²/2 to within the margin that follows.
_SMALL, _SERIES_MARGIN = 0.1, 1.07
# Up to this size they are far from the pole of g at −1, and few steps of Lanczos resolve it.
_MILD = 0.6
_LANCZOS_WIDTH, _FEW_STEPS, _MOST_STEPS = 2, 2, 8
# Beyond this many budgets, the norm alone shows that the budget is missed.
_FAR_ABOVE = 1.5
# At the risk above, the upper bound lies about 7 / √(degrees of freedom) of the value above it.
_BOUND_WIDTH = 7


class MeasuredKL(NamedTuple):
    """An estimate of the KL, an upper bound on it, and each row's part of the estimate."""

    kl: float
    upper: float
    by_row: Array


def g(x: Array) -> Array:
    """x − log(1 + x), with all its digits near 0, and finite where rounding takes x to −1 or below."""
    x = np.maximum(x, EPS - 1)
    small = np.clip(x, -1e-3, 1e-3)
    series = small**2 * (1 / 2 - small * (1 / 3 - small * (1 / 4 - small / 5)))
    return np.where(x == small, series, x - np.log1p(x))


def kl_against_budget(
    times_x: LinearMap,
    size: int,
    budget: float,
    rng: np.random.Generator,
    *,
    most_probes: int = 128,
    error_in_x: float = 0.0,
) -> MeasuredKL:
    """Draw probes until the upper bound is within the budget, or ``most_probes`` would not get it there.

    ``times_x`` multiplies a block by X, and ``error_in_x`` bounds the Frobenius norm of that product's error.
    Far above the budget, the result is ¼‖X‖²_F, which only tells the KL's order of magnitude.
    """
    row_squares = np.zeros(size)
    fourth_moments = []
    ratio = 1.0
    for probes in range(PROBES_PER_ROUND, most_probes + 1, PROBES_PER_ROUND):
        images = times_x(rng.standard_normal((size, PROBES_PER_ROUND)))
        row_squares += np.einsum("ij,ij->i", images, images)
        # For two different probes u and v, the mean of (uᵀX²v)² is tr X⁴.
        fourth_moments.append(np.square(images.T @ images)[np.triu_indices(PROBES_PER_ROUND, 1)].mean())
        second = float(row_squares.sum()) / probes
        fourth = float(np.mean(fourth_moments))
        if probes == PROBES_PER_ROUND and second / 4 < _FAR_ABOVE * budget:
            ratio = _ratio_to_norm(times_x, images, second, fourth)
        kl = ratio * second / 4

        # The estimate is close to a chi-squared variable, of at least one degree of freedom a probe.
        degrees_per_probe = max(second**2 / fourth / 2, 1.0) if fourth else 1.0
        degrees = probes * degrees_per_probe
        sampled_upper = _SERIES_MARGIN * kl * degrees / scipy.special.chdtri(degrees, 1 - _RISK)
        upper = (math.sqrt(sampled_upper) + error_in_x / 2) ** 2
        upper_with_most_probes = kl * (1 + _BOUND_WIDTH / math.sqrt(most_probes * degrees_per_probe))
        if upper <= budget or upper_with_most_probes > budget:
            break
    return MeasuredKL(kl, upper, ratio * row_squares / (4 * probes))


def _ratio_to_norm(times_x: LinearMap, images: Array, second: float, fourth: float) -> float:
    """tr g(X) over ½‖X‖²_F, by Gauss quadrature of 2 g(x) / x² from XV, given tr X² and tr X⁴."""
    is_mild = fourth <= _MILD**4
    if is_mild and fourth <= _SMALL**2 * second:
        return 1.0
    run = BlockLanczos(np.linalg.qr(images[:, :_LANCZOS_WIDTH]).Q)
    while run.steps < (_FEW_STEPS if is_mild else _MOST_STEPS) and not run.exhausted:
        run.advance(times_x(run.block))
        if run.norm <= _SMALL:
            return 1.0
    nodes, vectors = np.linalg.eigh(run.tridiagonal())
    nodes = np.where(np.abs(nodes) < EPS, EPS, np.maximum(nodes, EPS - 1))
    return float(np.square(vectors[: run.width]).mean(axis=0) @ (2 * g(nodes) / nodes**2))
