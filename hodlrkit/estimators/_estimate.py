"""An estimate with its uncertainty, and the confidence intervals for means of random quadratic forms."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.special

from hodlrkit.support._checks import EPS, Array

#: The scatter of fewer probes is too uncertain to narrow an interval.
TRUSTED_PROBES = 24


@dataclass(frozen=True)
class Estimate:
    """A randomized estimate with its uncertainty. ``float(estimate)`` is its value.

    Parameters
    ----------
    value : float
        The estimate.
    stderr : float
        The standard deviation of ``value`` from sampling alone: 0 if nothing was left to chance, and
        infinite if there were too few samples to tell.
    low, high : float
        A confidence interval, by default at 95%. It includes the error of the quadrature, and it need
        not be symmetric about ``value``.
    matvecs : int
        How many vectors were multiplied by the matrix.
    converged : bool
        True if the quadrature is resolved, lone extreme eigenvalues included, and any ``rtol`` is met.
        False if the budget ended first. A warning then says why.

    Examples
    --------
    >>> import hodlrkit as hk
    >>> estimate = hk.Estimate(value=2.5, stderr=0.1, low=2.3, high=2.7, matvecs=32)
    >>> print(estimate)
    2.5 in [2.3, 2.7] (32 products)
    """

    value: float
    stderr: float
    low: float
    high: float
    matvecs: int
    converged: bool = True

    def __post_init__(self) -> None:
        # Plain Python numbers print cleanly and go into JSON.
        for name in ("value", "stderr", "low", "high"):
            object.__setattr__(self, name, float(getattr(self, name)))
        object.__setattr__(self, "matvecs", int(self.matvecs))
        object.__setattr__(self, "converged", bool(self.converged))

    def __float__(self) -> float:
        return self.value

    def __format__(self, specification: str) -> str:
        return format(self.value, specification) if specification else str(self)

    def __str__(self) -> str:
        # Two digits of the interval's width, however large the value is beside it.
        digits = 12
        if self.value != 0 and self.high > self.low:
            resolution = abs(self.value) / (self.high - self.low)
            digits = min(12, 3 + int(math.log10(resolution))) if 1 < resolution < math.inf else 3
        value, low, high = (f"{number:.{digits}g}" for number in (self.value, self.low, self.high))
        notes = [f"{self.matvecs} products"] if self.matvecs else []
        if not self.converged:
            notes.append("not converged")
        text = value if low == high else f"{value} in [{low}, {high}]"
        return f"{text} ({', '.join(notes)})" if notes else text


INFINITE = Estimate(math.inf, 0.0, math.inf, math.inf, 0)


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


class SampledTrace(NamedTuple):
    """The trace of a positive semidefinite matrix, from so many Gaussian probes."""

    value: float
    stderr: float
    probes: float
    #: The errors that more probes do not reduce: one in the value, and one in its root.
    error: float = 0.0
    root_error: float = 0.0
    #: Whether the quadrature behind the samples became accurate before its steps ran out.
    resolved: bool = True
    #: Of the probes that the variance suggests, half are doubted, but no more than this.
    most_doubted: float = math.inf

    @property
    def credited_probes(self) -> float:
        """Probes that agree closely show that many directions share the trace, and so count as more."""
        if self.probes < TRUSTED_PROBES:
            return self.probes
        # So many probes would give this variance if one direction had all of the trace.
        suggested = min(2e8, 2 * (self.value / self.stderr) ** 2 if self.stderr > 0 else math.inf)
        return max(self.probes, suggested - min(suggested / 2, self.most_doubted))

    def estimate(self, confidence: float) -> Estimate:
        low = psd_interval(max(0.0, self.value - self.error), self.credited_probes, confidence)[0]
        high = psd_interval(self.value + self.error, self.credited_probes, confidence)[1]
        estimate = Estimate(self.value, self.stderr, low, high, 0, self.resolved)
        return with_root_error(estimate, self.root_error)

    def half_width(self, confidence: float, growth: float = 1.0) -> float:
        """Half the interval's width, as it would be with ``growth`` times the probes."""
        grown = self._replace(stderr=self.stderr / math.sqrt(growth), probes=self.probes * growth)
        estimate = grown.estimate(confidence)
        return (estimate.high - estimate.low) / 2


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
