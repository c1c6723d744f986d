"""Factors F with F Fᵀ ≈ P_t = B (B² + t²)⁻¹, one for each node t of the integral for W2².

P_t is the real part of (B + itI)⁻¹, but complex factorizations are dear, and not every B offers them. There
are two other ways, and both are exactly linear, as Lanczos needs.

With solves S = (B + tI)⁻¹, F = (I − 2v)^−½ S W for v = tS (I − tS). The eigenvalues of v lie in [0, ¼], so a
short series stands in for the root. Cost: one real factorization, and three solves a product.

Without them, F = φ(B) W⁻ᵀ for φ(λ) = λ / √(λ² + t²). A Chebyshev polynomial stands in for φ: in B⁻¹ where t
is small, and in B where it is large. Cost: up to about 2κ^¼ products or solves with B, for condition
number κ.

The squared Wasserstein-2 distance without cancellation.

The textbook formula tr A + tr B − 2 tr √(BA) subtracts numbers far larger than its result. But from
√λ = (1/π) ∫ log(1 + λ/t²) dt follows

    W2² = (2/π) ∫₀^∞ tr g(P_t E) dt,     E = A − B,     P_t = B (B² + t²)⁻¹,

with the g of the KL divergence. The integrand is twice the KL at t = 0, and falls from there to 0. The
trapezoid rule in log t takes about a dozen nodes. Each runs BOLT on Fᵀ E F, for a filter with F Fᵀ = P_t, and
all share their products with A.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hodlrkit.estimators._estimate import Estimate, credited_probes, sampled_estimate, with_root_error
from hodlrkit.linalg._factored import LinearMap
from hodlrkit.linalg._lanczos import extreme_ritz_values
from hodlrkit.linalg._tasks import Task, through, together
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import NotPositiveDefiniteError, warn
from hodlrkit.validation._factorizations import (
    LARGEST_FORMED,
    Factorization,
    dense_shifted_solver,
    polynomial,
)
from hodlrkit.validation._kl import CLOSE, FLOOR_MARGIN, Spectrum, TraceOfG, trace_of_g
from hodlrkit.validation._pair import Pair

# Taylor series of (1 − 2v)^−½ whose last term is fitted to keep ∫ P_t dt = π/2. The longer one also keeps
# P_t below B⁻¹, without which g would be undefined for a nearly singular A.
SHORT_SERIES = (1.0, 1.49029196)
LONG_SERIES = (1.0, 1.0, 1.5, 4.18868767)
# The error allowed in φ², for a close pair and for one that needs P_t below B⁻¹.
_LOOSE, _TIGHT = 0.03, 0.003
_LARGEST_DEGREE = 256


class Filter(NamedTuple):
    expand: LinearMap  # F
    contract: LinearMap  # Fᵀ


def filter_by_solves(factors: Factorization, shift: float, is_close: bool, keep_solver: bool) -> Filter:
    assert factors.shifted_solver is not None
    make_solver = functools.partial(factors.shifted_solver, shift)
    solver = functools.cache(make_solver) if keep_solver else make_solver
    series = SHORT_SERIES if is_close else LONG_SERIES

    def apply(block: Array) -> Array:
        solve = solver()
        term = solve(block)
        total = series[0] * term
        for coefficient in series[1:]:
            term = shift * solve(term)
            term -= shift * solve(term)
            total += coefficient * term
        return total

    return Filter(
        lambda block: apply(factors.color(block)), lambda block: factors.color_adjoint(apply(block))
    )


def filter_by_polynomial(
    factors: Factorization, multiply: LinearMap, shift: float, is_close: bool, smallest: float, largest: float
) -> Filter | None:
    """For a B with this product and range of eigenvalues. None if the degree would be too high."""
    tolerance = _LOOSE if is_close else _TIGHT
    eigenvalues = np.geomspace(smallest, largest, 600)
    wanted = 1 / (1 + (shift / eigenvalues) ** 2)
    # An eigenvalue λ below t adds only about λ to the integral, so its errors must be that much smaller.
    allowed = tolerance * np.minimum(1, eigenvalues / shift)
    scale = 1 if is_close else (1 + tolerance) ** -0.5
    if shift / smallest <= largest / shift:
        assert factors.solve is not None
        multiply, points, top = factors.solve, 1 / eigenvalues, 1 / smallest
        function: LinearMap = lambda x: scale / np.hypot(1, shift * x)  # noqa: E731
    else:
        points, top = eigenvalues, largest
        function = lambda x: scale * x / np.hypot(x, shift)  # noqa: E731

    degree = 1
    while degree <= _LARGEST_DEGREE:
        values = polynomial(points.__mul__, function, 0.0, top, degree)(np.ones_like(points)) / scale
        if (np.abs(values**2 - wanted) <= allowed).all():
            break
        degree = math.ceil(1.1 * degree)
    else:
        return None
    apply = polynomial(multiply, function, 0.0, top, degree)
    return Filter(lambda x: apply(factors.whiten_adjoint(x)), lambda x: factors.whiten(apply(x)))


LOG_SPACING = 1.5
#: The most that the spacing and the filters change the integral, with solves and with polynomials.
SYSTEMATIC_ERROR, POLYNOMIAL_ERROR = 0.04, 0.08
_PILOT_PROBES, _PILOT_STEPS = 3, 6
# A node with less of the integral than this keeps its pilot's estimate.
_NEGLIGIBLE_SHARE = 0.004


@dataclass
class _Node:
    """One value of t."""

    filter: Filter
    weight: float
    #: The weight of later nodes that got no filter. This node's value bounds theirs from above.
    skipped_weight: float = 0.0


def w2_task(
    pair: Pair, spectrum: Spectrum, eigenvalues: tuple[float, float], rng: np.random.Generator
) -> Task[Estimate]:
    """Estimate W2², given B's ``eigenvalue_range``. It waits for ``spectrum.search``: run both together.

    May set ``pair.w2_is_upper_bound``.
    """
    # Polynomials make each step dear, and narrower bounds on X save steps.
    by_polynomials = pair.factors.shifted_solver is None
    low, high = yield from spectrum.wait(stop_if_close=not by_polynomials)
    nodes = _nodes(pair, low, high, *eigenvalues)
    tolerance = POLYNOMIAL_ERROR if by_polynomials else SYSTEMATIC_ERROR

    def sample(node: _Node, probes: int, steps: int, relative: float, absolute: float) -> Task[TraceOfG]:
        def multiply(block: Array) -> Task[Array]:
            if by_polynomials:
                # These filters take far longer than a pass over A.
                pair.report("Nodes of W2²", nodes.index(node), len(nodes))
            return node.filter.contract((yield node.filter.expand(block)))

        def is_accurate(trace: TraceOfG) -> bool:
            return trace.error <= max(relative * trace.value, absolute / _weight(node)) + trace.floor

        # A filter shrinks X, up to its own error.
        bounds = 1.1 * min(low, 0.0), 1.1 * max(high, 0.0)
        stream = np.random.default_rng(rng.integers(2**63, size=2))
        return through(multiply, trace_of_g(pair, probes, steps, is_accurate, stream, bounds))

    # A pilot finds where the integrand is. With polynomials it gets all the probes, and is often enough.
    if by_polynomials:
        pilot = max(4, pair.probes // len(nodes)), pair.steps, tolerance
    else:
        pilot = _PILOT_PROBES, 1 if max(-low, high) < CLOSE else min(_PILOT_STEPS, pair.steps), 0.5
    traces = yield from through(pair.difference, together([sample(node, *pilot, 0.0) for node in nodes]))
    value, stderr, probes, _, _ = _sum(nodes, traces)
    is_enough = by_polynomials and credited_probes(value, stderr, probes) >= pair.probes / 2
    chosen = dict.fromkeys(range(len(nodes)), 0) if is_enough else _share_probes(nodes, traces, pair.probes)

    # Fresh probes then go where the integrand is, so that the pilot's luck leaves no bias.
    if not is_enough:
        absolute = tolerance * value / len(nodes)
        tasks = [
            sample(nodes[index], count, pair.steps, tolerance, absolute) for index, count in chosen.items()
        ]
        for index, trace in zip(chosen, (yield from through(pair.difference, together(tasks))), strict=True):
            traces[index] = trace
    if not (converged := all(traces[index].resolved for index in chosen)):
        warn(f"The quadrature of W2² has not settled after {pair.steps} steps. Raise steps.")

    def estimate(nodes: Sequence[_Node]) -> Estimate:
        value, stderr, probes, error, floor = _sum(nodes, traces)
        error += tolerance * value + FLOOR_MARGIN * floor
        return sampled_estimate(value, stderr, probes, pair.confidence, error, converged)

    pair.w2_is_upper_bound = any(node.skipped_weight for node in nodes)
    result = replace(estimate(nodes), low=estimate([replace(node, skipped_weight=0.0) for node in nodes]).low)
    # W2 is a distance, and an error Δ in A moves it by at most ‖Δ‖_F / (2 √λ) for A's least eigenvalue λ.
    least = eigenvalues[0] * float(np.clip(1 + spectrum.values[0], EPS, 1))
    return with_root_error(result, pair.A.product_error / (2 * math.sqrt(least)))


def eigenvalue_range(pair: Pair) -> tuple[float, float]:
    """The extreme eigenvalues of B. Raise if it is too near singular to whiten with."""
    solve = pair.factors.solve
    if solve is None:
        smallest, largest = pair.least_variance, extreme_ritz_values(pair.B, pair.size, 6)[2]
    else:
        # A polynomial grows quickly outside its interval, so these must be sure.
        inverse, largest = (1.1 * extreme_ritz_values(each, pair.size, 24)[2] for each in (solve, pair.B))
        smallest = 1 / inverse
    if largest * EPS > 0.01 * smallest:
        raise NotPositiveDefiniteError(f"{pair.B.name} is singular to working precision.")
    return smallest, largest


def trapezoid_rule(smallest: float, largest: float, is_close: bool) -> tuple[Array, Array]:
    """The nodes t and their weights, with the factor 2/π. Below the first, the integrand is nearly flat."""
    first = smallest * (0.6 if is_close else 0.02)
    shifts = first * np.exp(
        LOG_SPACING * np.arange(1 + math.ceil(math.log(1.5 * largest / first) / LOG_SPACING))
    )
    weights = 2 / math.pi * LOG_SPACING * shifts
    tail = weights[0] / math.expm1(LOG_SPACING)
    if is_close:
        return np.r_[0.0, shifts], np.r_[tail, weights]
    return shifts, np.r_[tail + weights[0], weights[1:]]


def _nodes(pair: Pair, low: float, high: float, smallest: float, largest: float) -> list[_Node]:
    """The nodes for an X with eigenvalues from ``low`` to ``high``."""
    factors, is_close = pair.factors, low > -0.6
    shifts, weights = trapezoid_rule(smallest, largest * math.sqrt(max(1.0, 1 + high)), is_close)
    filters: list[Filter | None] = [Filter(factors.whiten_adjoint, factors.whiten)] if is_close else []
    shifts = shifts[len(filters) :]
    if factors.shifted_solver is None:
        others = [filter_by_polynomial(factors, pair.B, t, is_close, smallest, largest) for t in shifts]
        if None in others and pair.size <= LARGEST_FORMED:
            factors = replace(factors, shifted_solver=dense_shifted_solver(pair.B))
    if factors.shifted_solver is not None:
        fits = len(shifts) * getattr(pair.B.matrix, "nbytes", 0) <= pair.workspace.bytes / 2
        keep = not pair.B.is_factored or (fits and not getattr(pair.B.matrix, "_refactorizes_quickly", False))
        others = [filter_by_solves(factors, t, is_close, keep) for t in shifts]
    nodes: list[_Node] = []
    for each, weight in zip(filters + others, weights, strict=True):
        if each is None:
            nodes[-1].skipped_weight += weight
        else:
            nodes.append(_Node(each, weight))
    return nodes


def _weight(node: _Node) -> float:
    return node.weight + node.skipped_weight


def _share_probes(nodes: Sequence[_Node], traces: Sequence[TraceOfG], probes: int) -> dict[int, int]:
    """The number of probes for each node that matters, by its index."""
    weights = np.array([_weight(node) for node in nodes])
    values, errors, floors = weights * np.transpose([(each.value, each.error, each.floor) for each in traces])
    if (values + errors).sum() <= 2 * floors.sum() or values.sum() == 0:
        return {}
    # The integrand is smooth, so neighbours steady each other's share.
    shares = np.convolve(values / values.sum(), [0.15, 0.7, 0.15])[1:-1]
    matter = np.flatnonzero(shares + errors / values.sum() > _NEGLIGIBLE_SHARE)
    return {int(index): max(_PILOT_PROBES, round(shares[index] * probes)) for index in matter}


def _sum(nodes: Sequence[_Node], traces: Sequence[TraceOfG]) -> tuple[float, float, float, float, float]:
    """The integral, with its standard error, effective probes, quadrature error and rounding floor."""
    weights = np.array([_weight(node) for node in nodes])
    values, errors, floors = weights * np.transpose([(each.value, each.error, each.floor) for each in traces])
    value, widths = float(values.sum()), np.array([len(each.samples) for each in traces])
    stderr, probes = 0.0, float(widths.sum())
    if value > 0:
        deviations = [
            np.std(w * each.samples / value, ddof=1) for w, each in zip(weights, traces, strict=True)
        ]
        stderr = value * math.sqrt((np.square(deviations) / widths).sum())
        # As many probes on one matrix would have the same variance in the worst case.
        probes = 1 / ((values / value) ** 2 / widths).sum()
    return value, stderr, probes, float(errors.sum()), float(floors.sum())
