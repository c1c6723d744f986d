"""The Matérn correlation of any smoothness ν, and its derivatives, as tables of piecewise polynomials.

With t = r² / 2ℓ², the correlation is a mixture of Gaussians: f(t) = E exp(−t e⁻ᵘ), where u has a density
proportional to exp(−ν (eᵘ − 1 − u)). This is the Bessel function's integral (DLMF 10.32.10). The trapezoid
rule in u converges geometrically, adds only positive terms, cannot overflow, and gives the derivatives in t
and ν as means under the same weights. The tables hold logarithms, so that the tail keeps its digits.

Each octave [2ᵉ, 2ᵉ⁺¹) of t has 16 equal pieces of degree 7, which shrink toward 0. That reaches rounding
error for a function that is analytic off the negative axis, however it behaves at 0. The exponent and the
first four bits of the mantissa number the piece, and the other bits are the place within it.

Cost: some milliseconds for each new ν, then one polynomial and one exponential an entry.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import digamma, gammaln

from hodlrkit.support._checks import Array

PIECE_BITS = 4
COEFFICIENTS = 8
#: Shifting a float's bits right by this many leaves the number of its piece.
PLACE_BITS = 52 - PIECE_BITS
PLACE_MASK = 2**PLACE_BITS - 1
BITS_OF_ONE = int(np.float64(1.0).view(np.int64))

# One polynomial through this many samples resolves a whole octave. The pieces are cut from it, which takes
# a sixth of the function values that sampling each piece would.
_OCTAVE_NODES = chebyshev.chebpts1(22)


class Piecewise(NamedTuple):
    """Row i holds the powers of piece ``first + i``, in a variable that runs from −½ to ½ across it.

    The first and last rows are constants, for all smaller and all larger arguments.
    """

    first: int
    coefficients: Array

    def __call__(self, x: Array) -> Array:
        bits = np.ascontiguousarray(x, dtype=np.float64).view(np.int64)
        piece = np.clip((bits >> PLACE_BITS) - self.first, 0, len(self.coefficients) - 1)
        place = ((bits & PLACE_MASK) << PIECE_BITS | BITS_OF_ONE).view(np.float64) - 1.5
        total = np.zeros(bits.shape)
        for power in reversed(range(COEFFICIENTS)):
            total *= place
            total += self.coefficients[:, power][piece]
        return total


def sample_points(exponents: range) -> Array:
    """Where ``fit_pieces`` needs a function: a row for each octave."""
    return np.ldexp(1.5 + _OCTAVE_NODES / 2, np.array(exponents)[:, None])


def fit_pieces(exponents: range, samples: Array, below: float, above: float) -> Piecewise:
    """Interpolate the values at ``sample_points(exponents)``. Outside the octaves, take two constants."""
    pieces = 2**PIECE_BITS
    nodes = chebyshev.chebpts1(COEFFICIENTS)
    in_octave = (2 * np.arange(pieces)[:, None] + 1 + nodes).ravel() / pieces - 1
    # Without their level, the samples lose fewer digits in the steps below.
    level = samples.mean(axis=1, keepdims=True)
    values = chebyshev.chebval(in_octave, _chebyshev_series(_OCTAVE_NODES, (samples - level).T))
    series = _chebyshev_series(nodes, values.reshape(-1, COEFFICIENTS).T)
    to_powers = np.zeros((COEFFICIENTS, COEFFICIENTS))
    for degree, unit in enumerate(np.eye(COEFFICIENTS)):
        to_powers[degree, : degree + 1] = chebyshev.cheb2poly(unit) * 2.0 ** np.arange(degree + 1)
    coefficients = np.pad(series.T @ to_powers, ((1, 1), (0, 0)))
    coefficients[:, 0] += np.concatenate([[below], np.repeat(level, pieces), [above]])
    return Piecewise(int(np.ldexp(1.0, exponents.start).view(np.int64) >> PLACE_BITS) - 1, coefficients)


def _chebyshev_series(nodes: Array, values: Array) -> Array:
    return np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1)) @ values


# Below t = 2⁻⁶⁴, f is 1 to rounding for ν ≥ 0.9, and two terms of its series for smaller ν.
_SERIES_EXPONENT, _ROUGH = -64, 0.9
# The integral is cut where its integrand has fallen by e⁻⁴⁵.
_DROP = 45.0
# exp(−_VANISHED) is 0.
_VANISHED = 1000.0
# From here on, f is the Gaussian to rounding.
_LARGEST_NU = 1e22


class MaternTables(NamedTuple):
    """Functions of t. The comments say how each gives a result."""

    value: Piecewise  # f = exp(−value)
    in_scale: Piecewise  # ∂f/∂log ℓ = exp(−in_scale)
    in_axis_scale: Piecewise  # ∂f/∂log ℓₐ = exp(−in_axis_scale)·tₐ, where tₐ is the part of t from axis a
    in_nu: Piecewise  # ∂f/∂log ν = f·in_nu


@functools.lru_cache(maxsize=8)
def matern_tables(nu: float) -> MaternTables:
    if not nu > 0:
        raise ValueError(f"nu must be positive, not {nu}.")
    nu = min(nu, _LARGEST_NU)
    # From where 1 − f ≈ tᵛ is below rounding, to where f is below exp(−300).
    lowest = _SERIES_EXPONENT if nu >= _ROUGH else max(-math.ceil(60 / nu), -1000)
    exponents = range(lowest, math.ceil(math.log2(640 + 320**2 / (2 * nu))))
    t = sample_points(exponents)
    log_f, log_in_scale, in_nu = _samples(nu, t.ravel()).reshape(3, *t.shape)
    return MaternTables(
        value=fit_pieces(exponents, -log_f, 0.0, _VANISHED),
        in_scale=fit_pieces(exponents, -log_in_scale, _VANISHED, _VANISHED),
        in_axis_scale=fit_pieces(exponents, np.log(t) - log_in_scale, _VANISHED, _VANISHED),
        in_nu=fit_pieces(exponents, in_nu, 0.0, 0.0),
    )


def _samples(nu: float, t: Array) -> Array:
    """Rows of log f, log(∂f/∂log ℓ) and ∂(log f)/∂log ν, for ascending t."""
    junction = np.array([2.0**_SERIES_EXPONENT])
    # In batches, as each takes the number of steps that its hardest integral needs.
    batches = np.array_split(np.concatenate([junction, t[t >= junction]]), 16)
    integrals = np.hstack([_integrals(nu, batch) for batch in batches])
    # The density's constant, and its derivative in ν, follow from the known values at the junction.
    known = _series(nu, junction) if nu < _ROUGH else np.zeros((3, 1))
    log_constant, _, its_derivative = known - integrals[:, :1]
    large = integrals[:, 1:] + [log_constant, log_constant, its_derivative]
    return np.hstack([_series(nu, t[t < junction]), large]) if nu < _ROUGH else large


def _series(nu: float, t: Array) -> Array:
    """The same rows from f = 1 − Γ(1 − ν) / Γ(1 + ν)·(νt)ᵛ + O(t)."""
    log_nu_t = math.log(nu) + np.log(t)
    log_gap = gammaln(1 - nu) - gammaln(1 + nu) + nu * log_nu_t
    f = -np.expm1(log_gap)
    in_nu = nu * np.exp(log_gap) / f * (digamma(1 - nu) + digamma(1 + nu) - log_nu_t - 1)
    return np.array([np.log(f), log_gap + math.log(2 * nu), in_nu])


def _integrals(nu: float, t: Array) -> Array:
    """The same rows by the trapezoid rule, up to the density's constant."""
    peak = np.log1p(2 * t / nu / (1 + np.sqrt(1 + 4 * t / nu)))
    # At u = peak + x, the integrand has fallen from its peak by exp(−right·φ(x) − left·φ(−x)).
    right, left = nu * np.exp(peak), t * np.exp(-peak)
    # To the left, the first term alone suffices if it outgrows the derivative's factor e⁻ˣ.
    spare = np.maximum(right - 1, 1e-300)
    by_first_term = (2 + _DROP + np.sqrt((2 + _DROP) ** 2 + 8 * _DROP * spare)) / (2 * spare)
    start, stop = -np.minimum(_phi_reaches(_DROP / left), by_first_term), _phi_reaches(_DROP / right)
    # The step resolves the curvature at the peak, and is at most 0.22 for the sake of the tails.
    count = math.ceil(((stop - start) * np.sqrt(20 + 3 * (right + left))).max())
    step = (stop - start) / count
    x = start[:, None] + step[:, None] * np.arange(count + 1)
    first_term = right[:, None] * _phi(x)
    weights = np.exp(-first_term - left[:, None] * _phi(-x))
    total, at_peak = weights.sum(axis=1), nu * _phi(peak)

    def mean(values: Array) -> Array:
        return (weights * values).sum(axis=1) / total

    # The factor keeps the integral near 1, so that a large logarithm does not swallow its last digits.
    log_f = np.log(step * total * math.sqrt(1 + nu)) - at_peak - left
    in_nu = -(at_peak + mean(first_term) + left * mean(x))
    return np.array([log_f, log_f + np.log(2 * left * mean(np.exp(-x))), in_nu])


def _phi(x: Array) -> Array:
    """φ(x) = eˣ − 1 − x, without cancellation."""
    values, is_small = np.expm1(x) - x, np.abs(x) < 0.05
    small = x[is_small]
    values[is_small] = small**2 * np.polyval([1 / math.factorial(k) for k in range(10, 1, -1)], small)
    return values


def _phi_reaches(level: Array) -> Array:
    """An x > 0 with φ(x) just above the level."""
    return np.log1p(level + np.sqrt(2 * level))
