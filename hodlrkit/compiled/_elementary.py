"""exp, log and sine without branches or library calls, so that loops over them vectorize.

Each is a truncated Taylor series after argument reduction, good to a few units in the last place.
"""

import math

import numpy as np

from hodlrkit.compiled._intrinsics import bits_of, float_from_bits
from hodlrkit.compiled._jit import ordered_helper

# ln 2 in two parts, the first so short that its integer multiples are exact.
_LN2_HIGH = float.fromhex("0x1.62e42fee00000p-1")
_LN2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
# Adding this to a number below 2⁵¹ rounds it to an integer, which is left in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
# Smaller results become zero, as their products would be subnormal numbers, which are very slow.
_SMALLEST_EXPONENT = -300.0

_EXP = tuple(1 / math.factorial(k) for k in range(14))
_SINE = tuple((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11))
_ATANH = tuple(2 / (2 * k + 1) for k in range(11))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@ordered_helper
def _series(x: float, c: tuple[float, ...]) -> float:
    """The polynomial with the first eleven coefficients, grouped so that its steps overlap."""
    x2 = x * x
    x4 = x2 * x2
    tail = (
        (c[2] + c[3] * x)
        + x2 * (c[4] + c[5] * x)
        + x4 * ((c[6] + c[7] * x) + x2 * (c[8] + c[9] * x) + x4 * c[10])
    )
    return c[0] + x * (c[1] + x * tail)


_EXP_TAIL = _EXP[3:]


@ordered_helper
def decay(t: float) -> float:
    """exp(−t) for t ≥ 0, as 2ᵏ exp(x) with |x| ≤ ln 2 / 2. It adds k to the bits of the exponent."""
    shifted = _ROUNDER - t * (1 / math.log(2.0))
    power = shifted - _ROUNDER
    x = (-t - power * _LN2_HIGH) - power * _LN2_LOW
    value = 1.0 + x * (1.0 + x * (0.5 + x * _series(x, _EXP_TAIL)))
    value = float_from_bits(bits_of(value) + (bits_of(shifted) << 52))
    return value if t < -_SMALLEST_EXPONENT else 0.0


@ordered_helper
def log1p(x: float) -> float:
    """log(1 + x) for x ≥ 0, as k ln 2 + 2 atanh((m − 1) / (m + 1)), where 1 + x = 2ᵏm and √½ ≤ m < √2."""
    whole = 1.0 + x
    power = (bits_of(whole) - _SQRT_HALF_BITS) >> 52
    mantissa = float_from_bits(bits_of(whole) - (power << 52))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    # This corrects for the digits of x that 1 + x has rounded away.
    lost = (x - (whole - 1.0)) / whole
    return power * _LN2_HIGH + (ratio * _series(ratio * ratio, _ATANH) + (lost + power * _LN2_LOW))


@ordered_helper
def sine_up_to_sign(x: float) -> float:
    """±sin(πx), for callers that square it."""
    x -= np.rint(x)
    return x * _series(x * x, _SINE)


@ordered_helper
def cosine_of_turns(x: float) -> float:
    """cos(2πx), as a sine. Its error is absolute, so it has few correct digits near its zeros."""
    x = 0.5 - 2.0 * abs(x - np.rint(x))
    return x * _series(x * x, _SINE)
