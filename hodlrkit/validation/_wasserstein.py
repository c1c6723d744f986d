"""W2² without cancellation: (2/π) ∫ tr g(P_t E) dt, with E = A − B and P_t = B (B² + t²)⁻¹.

P_t is the real part of (B + itI)⁻¹, but a real shift is several times cheaper to factorize. With
S = (B + tI)⁻¹ and v = tS (I − tS), whose eigenvalues lie in [0, ¼],

    P_t = F Fᵀ   for   F = (I − 2v)^−½ S W,

and a short polynomial in v stands in for the root. Each node t runs BOLT on Fᵀ E F.
"""

import functools
import math

import numpy as np

from hodlrkit.estimators._estimate import Estimate
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import NotPositiveDefiniteError, warn
from hodlrkit.support._memory import require_memory
from hodlrkit.validation._chebyshev import Map, extreme_ritz_values
from hodlrkit.validation._factorizations import Factorization
from hodlrkit.validation._pair import Pair
from hodlrkit.validation._passes import Task, joined, split_like
from hodlrkit.validation._sampling import Run, keeps_basis, steps_to_check, trace_estimate
from hodlrkit.validation._spectrum import Spectrum

# Taylor series of (1 − 2v)^−½ whose last term is fitted to keep ∫ P_t dt = π/2. The longer one also keeps
# P_t below B⁻¹, without which g would be undefined for a singular A.
_SHORT_SERIES = (1.0, 1.49029196)
_LONG_SERIES = (1.0, 1.0, 1.5, 4.18868767)
_LOG_SPACING = 1.5
#: The most that the spacing and the series change the integral, over all pairs of eigenvalues.
SYSTEMATIC_ERROR = 0.04
_PILOT_PROBES = 3
# A node with less of the integral than this keeps its pilot's estimate.
_NEGLIGIBLE_SHARE = 0.004
_QUADRATURE_TOLERANCE = 0.04


class Node:
    """One value of t, with its weight in the integral and its current block of probes."""

    run: Run

    def __init__(
        self, factors: Factorization, shift: float, weight: float, series: tuple[float, ...]
    ) -> None:
        self.weight = weight
        self._factors, self._shift, self._series = factors, shift, series
        solver = functools.partial(factors.shifted_solver, shift)
        self._solver = functools.cache(solver) if factors.keep_solvers else solver

    def expand(self, block: Array) -> Array:
        """F times the block."""
        if self._shift == 0:
            return self._factors.whiten_transposed(block)
        return self._filter(self._solver(), self._factors.color(block))

    def contract(self, block: Array) -> Array:
        """Fᵀ times the block."""
        if self._shift == 0:
            return self._factors.whiten(block)
        return self._factors.color_transposed(self._filter(self._solver(), block))

    def value(self) -> float:
        return self.weight * float(self.run.samples().mean())

    def _filter(self, solve: Map, block: Array) -> Array:
        term = solve(block)
        total = self._series[0] * term
        for coefficient in self._series[1:]:
            term = self._shift * solve(term)
            term -= self._shift * solve(term)
            total += coefficient * term
        return total


def eigenvalue_range(pair: Pair) -> tuple[float, float]:
    """Roughly the extreme eigenvalues of B. Raise if it is too near singular to whiten with."""
    factors = pair.factors
    largest = extreme_ritz_values(pair.B, pair.size, 6)[2]
    inverse = extreme_ritz_values(lambda x: factors.whiten_transposed(factors.whiten(x)), pair.size, 8)[2]
    if largest * inverse * EPS > 0.01:
        raise NotPositiveDefiniteError(f"{pair.B.name} is singular to working precision.")
    return 1 / inverse, largest


def w2_task(
    pair: Pair, spectrum: Spectrum, eigenvalues: tuple[float, float], rng: np.random.Generator
) -> Task[Estimate]:
    """Needs ``spectrum.search`` beside it, and the ``eigenvalue_range``."""
    yield from spectrum.wait()
    nodes, is_close = _nodes(pair.factors, spectrum, *eigenvalues), spectrum.is_close
    columns = pair.probes + _PILOT_PROBES * len(nodes)
    require_memory(8.0 * 10 * pair.size * columns, f"Lanczos on {columns:,} probes", "Lower probes.")
    keep_basis = keeps_basis(pair.size, columns, pair.steps)

    # A pilot finds where the integrand is. Fresh probes then go there, so that its luck leaves no bias.
    for node in nodes:
        node.run = Run(rng, pair.size, _PILOT_PROBES, keep_basis)
    yield from _advance(pair, nodes)
    if not is_close:
        yield from _settle(pair, nodes, 0.5)
    values = np.array([node.value() for node in nodes])
    if values.sum() > sum(node.weight * node.run.floor for node in nodes):
        # The integrand is smooth, so neighbours steady each other's share.
        shares = np.convolve(values / values.sum(), [0.15, 0.7, 0.15])[1:-1]
        chosen = [
            (node, share) for node, share in zip(nodes, shares, strict=True) if share > _NEGLIGIBLE_SHARE
        ]
        for node, share in chosen:
            node.run = Run(rng, pair.size, max(_PILOT_PROBES, round(share * pair.probes)), keep_basis)
        yield from _advance(pair, [node for node, _ in chosen])
    error, converged = yield from _settle(pair, nodes, _QUADRATURE_TOLERANCE)
    if not converged:
        warn(f"The quadrature of W2² has not settled after {pair.steps} steps. Raise steps.")
    return _total(pair, nodes, error, converged)


def _nodes(factors: Factorization, spectrum: Spectrum, smallest: float, largest: float) -> list[Node]:
    """The trapezoid rule in log t. The integrand is nearly constant below the first node."""
    is_regular = spectrum.is_close or (spectrum.converged and spectrum.values[0] > -0.6)
    first = smallest * (0.6 if is_regular else 0.02)
    last = 1.5 * largest * math.sqrt(max(1.0, 1 + spectrum.values[-1]))
    shifts = first * np.exp(_LOG_SPACING * np.arange(1 + math.ceil(math.log(last / first) / _LOG_SPACING)))
    weights = 2 / math.pi * _LOG_SPACING * shifts
    tail = weights[0] / math.expm1(_LOG_SPACING)
    if is_regular:
        shifts, weights = np.r_[0.0, shifts], np.r_[tail, weights]
    else:
        weights[0] += tail
    series = _SHORT_SERIES if is_regular else _LONG_SERIES
    return [Node(factors, shift, weight, series) for shift, weight in zip(shifts, weights, strict=True)]


def _advance(pair: Pair, nodes: list[Node]) -> Task[None]:
    differences = yield from pair.difference(joined([node.expand(node.run.block) for node in nodes]))
    for node, difference in zip(
        nodes, split_like(differences, [node.run.block for node in nodes]), strict=True
    ):
        node.run.advance(node.contract(difference))


def _settle(pair: Pair, nodes: list[Node], tolerance: float) -> Task[tuple[float, bool]]:
    """Advance the nodes that hold most of the quadrature's error. Return that error, and if it is small."""
    checks = steps_to_check(pair.steps)
    while True:
        errors = np.array([node.weight * node.run.error() for node in nodes])
        allowed = sum(tolerance * node.value() + node.weight * node.run.floor for node in nodes)
        poor = [node for node, error in zip(nodes, errors, strict=True) if error > allowed / len(nodes)]
        poor = [node for node in poor if node.run.steps < pair.steps]
        if errors.sum() <= allowed or not poor:
            return float(errors.sum()), bool(errors.sum() <= allowed)
        while poor:
            yield from _advance(pair, poor)
            poor = [node for node in poor if not (node.run.exhausted or node.run.steps in checks)]


def _total(pair: Pair, nodes: list[Node], error: float, converged: bool) -> Estimate:
    values = np.array([node.value() for node in nodes])
    widths = np.array([node.run.width for node in nodes])
    value, floor = float(values.sum()), sum(node.weight * node.run.floor for node in nodes)
    stderr, probes = 0.0, float(pair.probes)
    if value > 0:
        spreads = [np.std(node.weight * node.run.samples() / value, ddof=1) for node in nodes]
        stderr = value * math.sqrt((np.square(spreads) / widths).sum())
        # As many probes on one matrix would have the same variance in the worst case.
        probes = 1 / ((values / value) ** 2 / widths).sum()
    error += SYSTEMATIC_ERROR * value
    return trace_estimate(value, stderr, probes, pair.confidence, error, floor, converged)
