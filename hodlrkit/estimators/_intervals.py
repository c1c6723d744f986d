"""Standard errors and confidence intervals for means of random quadratic forms."""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from hodlrkit.support._checks import Array


class Spread(NamedTuple):
    """The sampling error of an estimate: its interval is [value − below, value + above]."""

    stderr: float
    below: float
    above: float


EXACT = Spread(0.0, 0.0, 0.0)
UNKNOWN = Spread(math.inf, math.inf, math.inf)


def psd_interval(value: float, probes: float, confidence: float) -> tuple[float, float]:
    """An interval for the trace of a positive semidefinite matrix, whatever its spectrum.

    With m Gaussian probes, orthonormalized or not, the estimate is beyond θ times the truth with
    probability at most exp(−m(θ − 1 − ln θ)/2).
    """
    argument = -math.exp(-1 - 2 * math.log(2 / (1 - confidence)) / probes)
    smallest, largest = (-scipy.special.lambertw(argument, branch).real for branch in (0, -1))
    return value / largest, value / smallest


def sample_spread(samples: Array, confidence: float, fraction: float = 0.0) -> Spread:
    """The error of the mean of ``samples``: Student's interval, stretched on the side of their skew.

    ``fraction`` is the share of a finite population that the samples exhaust: b/n for the columns of an
    orthonormal block, whose errors partly cancel.
    """
    count = len(samples)
    if fraction >= 1:
        return EXACT
    if count < 2:
        return UNKNOWN
    deviations = samples - samples.mean()
    scale = np.abs(deviations).max()
    if scale == 0:
        return EXACT
    deviations = deviations / scale
    variance = (deviations**2).sum() / (count - 1)
    third = (deviations**3).sum() * count / ((count - 1) * (count - 2)) if count > 2 else 0.0
    share = (1 - fraction) / count
    quantile = scipy.special.stdtrit(count - 1, (1 + confidence) / 2)
    return _skewed_spread(share * variance, share * third / variance, quantile, scale)


def spectral_spread(
    values: Array, weights: Array, size: int, block_size: int, blocks: int, confidence: float
) -> Spread:
    """The error of BOLT with Gaussian blocks, from the variance in Theorem 2.1 of its paper.

    ``values`` are f at the nodes of a quadrature for the spectrum and ``weights`` sum to 1. They tell the
    variance far better than the scatter of the probes does, and even a single probe has one.
    """
    if block_size >= size:
        return EXACT
    deviations = values - weights @ values
    scale = np.abs(deviations[weights > 0]).max()
    if scale == 0:
        return EXACT
    deviations = np.where(weights > 0, deviations, 0) / scale
    second, third, fourth = (size * (weights @ deviations**power) for power in (2, 3, 4))
    share = 2 * size * (size - block_size) / (block_size * blocks * (size + 2) * (size - 1))
    # The variance comes from the same probes. It is as uncertain as a chi-squared with so many degrees.
    degrees = block_size * blocks * max(1.0, second**2 / fourth)
    quantile = scipy.special.stdtrit(degrees, (1 + confidence) / 2)
    return _skewed_spread(share * second, share * third / second, quantile, scale)


def _skewed_spread(variance: float, growth: float, quantile: float, scale: float) -> Spread:
    # A draw that misses a heavy direction underestimates the variance too. If the truth is value + δ, the
    # variance is about variance + growth·δ, so solve δ² = quantile²·(variance + growth·δ).
    lean = quantile**2 * growth / 2
    plain = quantile * math.sqrt(variance)
    reach = math.hypot(plain, lean)
    return Spread(
        scale * math.sqrt(variance), scale * max(plain, reach - lean), scale * max(plain, reach + lean)
    )
