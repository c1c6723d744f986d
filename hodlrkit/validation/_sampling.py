"""BOLT for tr g(X), with g(x) = x − log(1 + x), and the error that rounding leaves in it."""

import math

import numpy as np

from hodlrkit.estimators._estimate import Estimate
from hodlrkit.estimators._intervals import psd_interval
from hodlrkit.estimators._lanczos import BlockLanczos
from hodlrkit.estimators._probes import orthonormal_probes
from hodlrkit.estimators._quadrature import Quadrature
from hodlrkit.support._checks import EPS, Array

INFINITE = Estimate(math.inf, 0.0, math.inf, math.inf, 0)

# Beyond this many entries in a measure's bases, Lanczos orthogonalizes against the last two blocks only.
_LARGEST_BASIS = 2**23
# Noise that is dropped or mistaken for signal can be this many times its expected share of the trace.
_FLOOR_MARGIN = 6.0


def g(x: Array) -> Array:
    """x − log(1 + x), with all its digits near 0, and finite where rounding takes x to −1 or below."""
    x = np.maximum(x, EPS - 1)
    small = np.clip(x, -1e-3, 1e-3)
    series = small**2 * (1 / 2 - small * (1 / 3 - small * (1 / 4 - small / 5)))
    return np.where(x == small, series, x - np.log1p(x))


def entry_noise(gram: Array) -> float:
    """The typical rounding error in an entry of a matrix that should be symmetric, from its asymmetry."""
    return float(np.linalg.norm(gram - gram.T)) / math.sqrt(2 * max(1, len(gram) * (len(gram) - 1)))


def eigenvalue_blur(noise: float, size: int, norm: float) -> float:
    """How far ``noise`` in each entry, and the eigensolver, can move an eigenvalue."""
    return 2 * noise * math.sqrt(size) + 16 * math.sqrt(size) * EPS * max(1.0, norm)


def keeps_basis(size: int, columns: int, steps: int) -> bool:
    return size * min(size, columns * steps) <= _LARGEST_BASIS


class Run:
    """One orthonormal block of probes and its Lanczos run. ``advance`` takes X times ``block``."""

    def __init__(self, rng: np.random.Generator, size: int, width: int, keep_basis: bool) -> None:
        self.block = orthonormal_probes(rng, size, width)
        self.size, self.width = self.block.shape
        self.steps = 0
        self._keep_basis = keep_basis
        self._quadrature: Quadrature | None = None

    def advance(self, product: Array) -> None:
        if self.steps == 0:
            self._noise = entry_noise(self.block.T @ product)
            self.frobenius = math.sqrt(self.size / self.width) * float(np.linalg.norm(product))
            # Rounding is not linear, so Lanczos would chase it for ever.
            floor = 2 * self._noise * math.sqrt(self.size)
            self._lanczos = BlockLanczos(self.block, floor=floor, keep_basis=self._keep_basis)
        self._lanczos.advance(np.ascontiguousarray(product))
        self.block, self.steps, self._quadrature = self._lanczos.block, self._lanczos.steps, None

    @property
    def exhausted(self) -> bool:
        return self.block.shape[1] == 0

    @property
    def quadrature(self) -> Quadrature:
        if self._quadrature is None:
            self._quadrature = Quadrature(self._lanczos, lower=-1.0)
        return self._quadrature

    @property
    def blur(self) -> float:
        return eigenvalue_blur(self._noise, self.size, self._lanczos.norm)

    @property
    def floor(self) -> float:
        """The tr g(X) that rounding alone would give."""
        return (self.size * self._noise) ** 2 / 2

    def samples(self) -> Array:
        """One unbiased estimate of tr g(X) for each probe."""
        return self.size * self.quadrature.best(g).per_probe(g)

    def error(self) -> float:
        """The quadrature's error in the mean of the samples."""
        return self.size * self.quadrature.error(g)


def steps_to_check(most: int) -> set[int]:
    """The quadrature of a long run costs more than a step, so it is made ever more rarely."""
    checks = [1]
    while checks[-1] < most:
        checks.append(min(most, checks[-1] + 1 + checks[-1] // 4))
    return set(checks)


def trace_estimate(
    value: float, stderr: float, probes: float, confidence: float, error: float, floor: float, converged: bool
) -> Estimate:
    """The estimate of a positive semidefinite trace, its interval widened by ``error`` and by ``floor``."""
    if probes >= 32:
        # Probes that agree this well show that many directions share the trace. Credit half of them.
        probes = max(probes, min(1e8, (value / stderr) ** 2 if stderr > 0 else math.inf))
    low = psd_interval(max(0.0, value - error - _FLOOR_MARGIN * floor), probes, confidence)[0]
    high = psd_interval(value + error + _FLOOR_MARGIN * floor, probes, confidence)[1]
    return Estimate(value, stderr, low, high, 0, converged)


def exact_estimate(value: float, rounding: float) -> Estimate:
    return Estimate(value, 0.0, max(0.0, value - rounding), value + rounding, 0)
