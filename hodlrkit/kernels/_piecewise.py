"""Piecewise polynomials on (0, ∞) whose piece is read from the bits of the argument.

Each octave [2ᵉ, 2ᵉ⁺¹) has 16 equal pieces of degree 7, so the pieces shrink toward 0. That reaches rounding
error for a function that is analytic off the negative axis, however it behaves at 0. The exponent and the
first four bits of the mantissa number the piece, and the other bits are the place within it.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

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
    pieces, nodes = 2**PIECE_BITS, chebyshev.chebpts1(COEFFICIENTS)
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
