"""Intervals for the divergences, which are traces of positive semidefinite matrices."""

import math
from dataclasses import replace

from hodlrkit.estimators._estimate import Estimate
from hodlrkit.estimators._intervals import psd_interval
from hodlrkit.support._checks import EPS

INFINITE = Estimate(math.inf, 0.0, math.inf, math.inf, 0)


def sampled_estimate(
    value: float, stderr: float, probes: float, confidence: float, error: float, converged: bool = True
) -> Estimate:
    """The estimate from so many probes, with an interval that allows for a systematic ``error`` too."""
    probes = credited_probes(value, stderr, probes)
    low = psd_interval(max(0.0, value - error), probes, confidence)[0]
    return Estimate(value, stderr, low, psd_interval(value + error, probes, confidence)[1], 0, converged)


def credited_probes(value: float, stderr: float, probes: float) -> float:
    """Probes that agree closely show that many directions share the trace, and so count as more probes."""
    if probes < 24:
        return probes
    # The variance is that of 2 (value / stderr)² probes in a single direction. Credit half of them.
    return max(probes, min(1e8, (value / stderr) ** 2 if stderr > 0 else math.inf))


def exact_estimate(value: float, rounding: float) -> Estimate:
    return Estimate(value, 0.0, max(0.0, value - rounding), value + rounding, 0)


def with_root_error(estimate: Estimate, error: float) -> Estimate:
    """Widen the interval of a squared distance, given an error in the distance."""
    if error == 0:
        return estimate
    low, high = max(0.0, math.sqrt(estimate.low) - error), math.sqrt(estimate.high) + error
    return replace(estimate, low=low**2, high=high**2)


def eigenvalue_error(noise: float, size: int, norm: float) -> float:
    """How far ``noise`` in each entry of X, and the eigensolver, can move an eigenvalue."""
    return 2 * noise * math.sqrt(size) + 16 * math.sqrt(size) * EPS * max(1.0, norm)
