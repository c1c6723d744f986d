"""The squared Wasserstein-2 distance without cancellation.

The textbook formula tr A + tr H − 2 tr √(HA) subtracts numbers far larger than its result. But from
√λ = (1/π) ∫ log(1 + λ/t²) dt follows, with the g of the KL divergence,

    W2² = (2/π) ∫₀^∞ tr g(P_t E) dt,     E = A − H,     P_t = H (H² + t²)⁻¹.

The trapezoid rule in log t takes about a dozen nodes. Each runs BOLT on Fᵀ E F, for a *filter* with
F Fᵀ = P_t, and all share their products with A. A filter must be exactly linear, and is the first of these
that H allows:

- The function √P_t of H itself.
- With solves S = (H + tI)⁻¹: F = (I − 2v)^−½ S W for v = tS (I − tS). The eigenvalues of v lie in [0, ¼], so
  a short series stands in for the root. Cost: one factorization, and three solves a product.
- F = φ(H) W⁻ᵀ for φ(λ) = λ / √(λ² + t²), by a Chebyshev polynomial: in H⁻¹ where t is small, and in H where
  it is large. Cost: up to about 2κ^¼ products or solves with H, for condition number κ.

The polynomials are dear, so a close pair that would need them takes a shorter way. To second order, and in
the eigenvectors of H, W2² = ½ Σ Xᵢⱼ² / (1/λᵢ + 1/λⱼ). With G = W⁻¹W⁻ᵀ that is

    W2² ≈ ∫₀^∞ ½ ‖exp(−tG/2) X exp(−tG/2)‖²_F dt.

This *heat* filter needs half the degree, a norm needs no Lanczos steps, and ‖E‖_F bounds the large t. At a
large t it passes only the largest variances, so it can run on H's marginal on a few coarse variables.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy.special

from hodlrkit.estimators._estimate import Estimate, SampledTrace
from hodlrkit.linalg._factored import LinearMap, SquareRoot, square_root
from hodlrkit.linalg._lanczos import child_generators, entry_noise, extreme_ritz_values
from hodlrkit.linalg._tasks import Task, through, together
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import NotPositiveDefiniteError, warn
from hodlrkit.validation._factorizations import (
    LARGEST_FORMED,
    Factorization,
    chebyshev_series,
    dense_function,
    polynomial,
)
from hodlrkit.validation._inputs import PrecisionFactor
from hodlrkit.validation._kl import CLOSE, FLOOR_MARGIN, Spectrum, TraceOfG, bolt_on_g
from hodlrkit.validation._pair import Pair
from hodlrkit.validation._roots import exact_w2

LOG_SPACING = 1.5
#: The most that the spacing and the filters change the integral. Polynomials for φ add as much again.
SYSTEMATIC_ERROR = 0.04
# Taylor series of (1 − 2v)^−½ whose last term is fitted to keep ∫ P_t dt = π/2. The longer one also keeps
# P_t below H⁻¹, without which g would be undefined for a nearly singular A.
SHORT_SERIES = (1.0, 1.49029196)
LONG_SERIES = (1.0, 1.0, 1.5, 4.18868767)
# The error allowed in φ², for a close pair and for one that needs P_t below H⁻¹.
_LOOSE, _TIGHT = 0.03, 0.003
_LARGEST_DEGREE = 256
_PILOT_PROBES, _PILOT_STEPS = 3, 6
# A node with less of the integral than this gets no more probes than its first.
_NEGLIGIBLE_SHARE = 0.004
#: The first node of the heat integral, over the least eigenvalue of H.
FIRST_HEAT_NODE = 0.2
# A sparse factor takes under twice as long for 16 vectors as for 4, so a second round would cost more.
_HEAT_PROBES, _PROBES_PAST_PEAK = 16, 4
# With few probes on a node that has more of the integral than this, the intervals cover too rarely.
_SHARE_FOR_ALL_PROBES = 0.08
# Where the stderr is below 7%, the margin in the three systematic errors covers a stderr that came out low.
_MOST_DOUBTED = 200
# After a node with more of the integral than this, the rest is never small enough to leave out.
_LARGEST_LAST_SHARE = 0.2
# The heat integral gives up where terms of third order may be this share of it.
_LARGEST_THIRD_ORDER = 0.1


class Filter(NamedTuple):
    expand: LinearMap  # F
    contract: LinearMap  # Fᵀ


@dataclass
class _Node:
    """One value of t, with its weight in the integral and the samples taken there."""

    weight: float
    #: Given a number of probes, it samples the integrand.
    sample: Callable[[int], Task[list[TraceOfG]]]
    blocks: list[TraceOfG] = field(default_factory=list)
    #: The part of the weight that belongs to later nodes without a filter, which this one bounds from above.
    borrowed_weight: float = 0.0

    @property
    def trace(self) -> TraceOfG:
        return TraceOfG.pooled(self.blocks)

    def top_up(self, probes: int) -> Task[None]:
        missing = probes - sum(len(each.samples) for each in self.blocks)
        if missing > 0:
            self.blocks += yield from self.sample(max(_PILOT_PROBES, missing))


class _Integral(NamedTuple):
    nodes: list[_Node]
    #: The relative error of the rule and its filters.
    tolerance: float
    most_doubted: float = math.inf

    def total(self) -> SampledTrace:
        parts = [(node.weight, node.trace) for node in self.nodes]
        value = sum(weight * trace.value for weight, trace in parts)
        error = sum(weight * (trace.error + FLOOR_MARGIN * trace.floor) for weight, trace in parts)
        if value == 0:
            return SampledTrace(0.0, 0.0, sum(len(trace.samples) for _, trace in parts), error)
        shares = [weight / value * trace.samples for weight, trace in parts]
        stderr = value * math.sqrt(sum(each.var(ddof=1) / len(each) for each in shares))
        # As many probes on one matrix would have the same variance in the worst case.
        probes = 1 / sum(each.mean() ** 2 / len(each) for each in shares)
        resolved = all(trace.resolved for _, trace in parts)
        error += self.tolerance * value
        return SampledTrace(value, stderr, probes, error, resolved=resolved, most_doubted=self.most_doubted)

    def allot(self, probes: int) -> list[int]:
        """Each node's share of the probes, by its share of the integral."""
        values = np.array([node.weight * node.trace.value for node in self.nodes])
        errors = np.array([node.weight * node.trace.error for node in self.nodes])
        floor = sum(node.weight * node.trace.floor for node in self.nodes)
        if values.sum() == 0 or (values + errors).sum() <= 2 * floor:
            return [0] * len(values)
        # The integrand is smooth, so neighbours steady each other's share.
        shares = np.convolve(values / values.sum(), [0.15, 0.7, 0.15])[1:-1]
        matters = shares + errors / values.sum() > _NEGLIGIBLE_SHARE
        return (matters * np.maximum(1, np.round(shares * probes))).astype(int).tolist()

    def top_up(self, counts: Sequence[int]) -> Task[list[None]]:
        return together([node.top_up(count) for node, count in zip(self.nodes, counts, strict=True)])


def w2_task(
    pair: Pair, spectrum: Spectrum, eigenvalues: tuple[float, float], rng: np.random.Generator
) -> Task[Estimate]:
    """Estimate W2², given H's ``eigenvalue_range``. Run ``spectrum.search`` beside it."""
    low, high = yield from spectrum.wait_for_bounds()
    integral = None
    if _prefers_polynomials(pair) and max(-low, high) < CLOSE:
        integral = yield from _heat_integral(pair, low, eigenvalues[1], rng)
    if integral is None:
        integral = yield from _shifted_integral(pair, low, high, eigenvalues, rng)

    def total(nodes: list[_Node]) -> SampledTrace:
        # W2 is a distance. An error Δ in A moves it by at most ‖Δ‖_F / (2 √λ), for A's least eigenvalue λ.
        least = eigenvalues[0] * float(np.clip(1 + spectrum.values[0], EPS, 1))
        root_error = pair.A.product_error / (2 * math.sqrt(least))
        return integral._replace(nodes=nodes).total()._replace(root_error=root_error)

    def with_probes(probes: int) -> Task[SampledTrace]:
        yield from integral.top_up(integral.allot(probes))
        return total(integral.nodes)

    first = total(integral.nodes)
    estimate = yield from pair.narrowed("W2²", first, with_probes, math.ceil(first.probes))
    if estimate is None:
        return exact_w2(pair)
    if not total(integral.nodes).resolved:
        warn(f"The quadrature of W2² has not settled after {pair.steps} steps. Raise steps.")
    if any(node.borrowed_weight for node in integral.nodes):
        # Nodes without a filter were bounded from above, so the lower end leaves them out.
        pair.findings["w2_is_upper_bound"] = True
        own = [replace(node, weight=node.weight - node.borrowed_weight) for node in integral.nodes]
        return replace(estimate, low=total(own).estimate(pair.confidence).low)
    return estimate


def eigenvalue_range(pair: Pair) -> tuple[float, float]:
    """Roughly the extreme eigenvalues of H. Raise if it is too near singular to whiten with."""
    smallest, largest = pair.least_variance, extreme_ritz_values(pair.H, pair.size, 6)[2]
    if largest * EPS > 0.01 * smallest:
        raise NotPositiveDefiniteError(f"{pair.H.name} is singular to working precision.")
    return smallest, largest


def _above_spectrum(multiply: LinearMap, size: int) -> float:
    """A polynomial grows quickly outside its interval, so the end of that must be sure."""
    return 1.1 * extreme_ritz_values(multiply, size, 24)[2]


def _prefers_polynomials(pair: Pair) -> bool:
    if pair.factors.function is not None:
        return False
    # Shifted solves with a large precision factor would fill in far beyond its own memory.
    is_large_precision = isinstance(pair.H.matrix, PrecisionFactor) and pair.size > LARGEST_FORMED
    return pair.factors.shifted_solver is None or is_large_precision


def _shifted_integral(
    pair: Pair, low: float, high: float, eigenvalues: tuple[float, float], rng: np.random.Generator
) -> Task[_Integral]:
    """The integral over P_t, for an X with eigenvalues from ``low`` to ``high``."""
    smallest, largest = eigenvalues
    is_close = low > -0.6
    shifts, weights = trapezoid_rule(smallest, largest * math.sqrt(max(1.0, 1 + high)), is_close)
    filters, tolerance = _filters(pair, shifts, is_close)
    # A filter shrinks X, up to its own error.
    bounds = 1.1 * min(low, 0.0), 1.1 * max(high, 0.0)
    streams = child_generators(rng, len(shifts))

    def sample(index: int, probes: int, *, steps: int, rtol: float, atol: float) -> Task[list[TraceOfG]]:
        own = filters[index]
        assert own is not None

        def multiply(block: Array) -> Task[Array]:
            if tolerance > SYSTEMATIC_ERROR:
                # Polynomials take far longer than a pass over A.
                pair.report("Nodes of W2²", index, len(shifts))
            return own.contract((yield from pair.difference(own.expand(block))))

        def is_accurate(trace: TraceOfG) -> bool:
            return trace.error <= max(rtol * trace.value, atol) + trace.floor

        return through(multiply, bolt_on_g(pair, probes, steps, is_accurate, streams[index], bounds))

    # A rough pilot finds where the integrand is.
    pilot_steps = 1 if max(-low, high) < CLOSE else min(_PILOT_STEPS, pair.steps)
    nodes: dict[int, _Node] = {}
    for index, weight in enumerate(weights):
        if filters[index] is None:
            nodes[max(nodes)].weight += weight
            nodes[max(nodes)].borrowed_weight += weight
        else:
            nodes[index] = _Node(
                weight, functools.partial(sample, index, steps=pilot_steps, rtol=0.5, atol=0)
            )
    integral = _Integral(list(nodes.values()), tolerance)
    yield from integral.top_up([_PILOT_PROBES] * len(nodes))

    # Fresh probes replace the pilot's where the integrand is, so that its luck leaves no bias.
    counts = integral.allot(pair.probes)
    rtol = SYSTEMATIC_ERROR if pair.rtol is None else min(SYSTEMATIC_ERROR, pair.rtol / 8)
    error_per_node = rtol * integral.total().value / len(nodes)
    for (index, node), count in zip(nodes.items(), counts, strict=True):
        atol = error_per_node / node.weight
        node.sample = functools.partial(sample, index, steps=pair.steps, rtol=rtol, atol=atol)
        node.blocks = [] if count else [each._replace(resolved=True) for each in node.blocks]
    yield from integral.top_up(counts)
    return integral


def trapezoid_rule(smallest: float, largest: float, is_close: bool) -> tuple[Array, Array]:
    """The nodes t and their weights, with the factor 2/π. Below the first, the integrand is nearly flat."""
    first = smallest * (0.6 if is_close else 0.02)
    count = 1 + math.ceil(math.log(1.5 * largest / first) / LOG_SPACING)
    shifts = first * np.exp(LOG_SPACING * np.arange(count))
    weights = 2 / math.pi * LOG_SPACING * shifts
    weight_below = weights[0] / math.expm1(LOG_SPACING)
    if is_close:
        return np.r_[0.0, shifts], np.r_[weight_below, weights]
    return shifts, np.r_[weight_below + weights[0], weights[1:]]


def _filters(pair: Pair, shifts: Array, is_close: bool) -> tuple[Sequence[Filter | None], float]:
    """The filter at each shift, or None where there is none, and the relative error of the integral."""
    factors, matrix = pair.factors, pair.H.matrix
    at_zero = [Filter(factors.whiten_adjoint, factors.whiten)] if shifts[0] == 0 else []
    shifts = shifts[len(at_zero) :]
    function = factors.function
    if _prefers_polynomials(pair):
        bounds = 1 / _above_spectrum(factors.solve, pair.size), _above_spectrum(pair.H, pair.size)
        others = [filter_by_polynomial(factors, pair.H, t, is_close, *bounds) for t in shifts]
        if None in others and pair.size <= LARGEST_FORMED:
            function = dense_function(pair.H)
        elif None not in others or factors.shifted_solver is None:
            return [*at_zero, *others], 2 * SYSTEMATIC_ERROR
    if function is not None:
        return at_zero + [_filter_by_function(function, t) for t in shifts], SYSTEMATIC_ERROR
    solver_bytes = getattr(matrix, "_solver_bytes", getattr(matrix, "nbytes", 0))
    fits = len(shifts) * solver_bytes <= pair.workspace.bytes / 2
    keep = not pair.H.is_factored or (fits and not getattr(matrix, "_refactorizes_quickly", False))
    return at_zero + [_filter_by_solves(factors, t, is_close, keep) for t in shifts], SYSTEMATIC_ERROR


def _filter_by_function(function: Callable[[LinearMap], LinearMap], shift: float) -> Filter:
    root = function(lambda values: np.sqrt(values) / np.hypot(values, shift))
    return Filter(root, root)


def _filter_by_solves(factors: Factorization, shift: float, is_close: bool, keep_solver: bool) -> Filter:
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

    return Filter(lambda x: apply(factors.color(x)), lambda x: factors.color_adjoint(apply(x)))


def filter_by_polynomial(
    factors: Factorization, multiply: LinearMap, shift: float, is_close: bool, smallest: float, largest: float
) -> Filter | None:
    """For an H with this product and range of eigenvalues. None if the degree would be too high."""
    tolerance = _LOOSE if is_close else _TIGHT
    eigenvalues = np.geomspace(smallest, largest, 600)
    wanted = 1 / (1 + (shift / eigenvalues) ** 2)
    # An eigenvalue λ below t adds only about λ to the integral, so its errors must be that much smaller.
    allowed = tolerance * np.minimum(1, eigenvalues / shift)
    scale = 1 if is_close else (1 + tolerance) ** -0.5
    in_inverse = shift / smallest <= largest / shift
    points = 1 / eigenvalues if in_inverse else eigenvalues

    def phi(x: Array) -> Array:
        return scale / np.hypot(1, shift * x) if in_inverse else scale * x / np.hypot(x, shift)

    degree = 1
    while degree <= _LARGEST_DEGREE:
        values = polynomial(points.__mul__, phi, 0.0, points.max(), degree)(np.ones_like(points)) / scale
        if (np.abs(values**2 - wanted) <= allowed).all():
            break
        degree = math.ceil(1.1 * degree)
    else:
        return None
    apply = polynomial(factors.solve if in_inverse else multiply, phi, 0.0, points.max(), degree)
    return Filter(lambda x: apply(factors.whiten_adjoint(x)), lambda x: factors.whiten(apply(x)))


class _Marginal(NamedTuple):
    """H itself, or its marginal on coarse variables, whose white noise is the first ``size`` of H's."""

    root: SquareRoot
    size: int
    smallest: float
    #: The largest variance that it leaves out, and by how much it may lower an eigenvalue that it keeps.
    dropped: float = 0.0
    shift: float = 0.0

    def heat(self, time: float) -> LinearMap:
        return heat_filter(lambda x: self.root.whiten(self.root.whiten_adjoint(x)), time, self.smallest)

    def error_from(self, time: float) -> float:
        """How far the integral may move, relatively, if the nodes from this time on use it in place of H."""
        return marginal_error(time, self.dropped, self.shift)


def marginal_error(time: float, dropped: float, shift: float) -> float:
    """The worst case over all pairs of eigenvalues, of losing those up to ``dropped`` and of the shift."""
    return math.exp(-0.45 * time / dropped) + 2.1 * shift / time if dropped else 0.0


def _marginals(pair: Pair) -> list[_Marginal]:
    """H, and then ever coarser marginals for as long as the format has them."""
    smallest = 1 / _above_spectrum(pair.factors.solve, pair.size)
    marginals, matrix = [_Marginal(pair.factors, pair.size, smallest)], pair.H.matrix
    while (matrix := getattr(matrix, "_coarse_marginal", lambda: None)()) is not None:
        finer, root, size = marginals[-1], square_root(matrix, pair.H.name), matrix.shape[0]
        # Only what is left out beyond H's least eigenvalue ties it to the variables that stay.
        shift = finer.shift + _largest_left_out(finer, root, size) - smallest
        least = 1 / _above_spectrum(matrix.solve, size)
        marginals.append(_Marginal(root, size, least, smallest + shift, shift))
    return marginals


def _largest_left_out(finer: _Marginal, coarse: SquareRoot, size: int) -> float:
    """The largest variance of a combination orthogonal to the coarse variables: the norm of WᵀW − WᶜᵀWᶜ."""

    def difference(block: Array) -> Array:
        product = finer.root.color_adjoint(finer.root.color(block))
        product[:size] -= coarse.color_adjoint(coarse.color(block[:size]))
        return product

    return extreme_ritz_values(difference, finer.size, 8)[2]


def _heat_integral(
    pair: Pair, low: float, largest: float, rng: np.random.Generator
) -> Task[_Integral | None]:
    """The integral of second order, for an X with no eigenvalue below ``low``. None if it does not serve.

    The nodes get dearer as t grows, so they are taken in turn, until a bound on the rest is small.
    """
    marginals = _marginals(pair)
    # The rest of the integral, and the marginals, may each be off by this share of it.
    share = SYSTEMATIC_ERROR / 2 if pair.rtol is None else min(pair.rtol, 0.25) / 5
    marginal_errors = [0.0]

    def coarsest_from(time: float) -> _Marginal:
        marginal = [each for each in marginals if each.error_from(time) <= share][-1]
        marginal_errors.append(marginal.error_from(time))
        return marginal

    def at(marginal: _Marginal, time: float, weight: float) -> _Node:
        heat, measure = marginal.heat(time), functools.partial(_second_order, low)
        return _norm_node(pair, weight, marginal.size, Filter(heat, heat), measure, rng)

    def bound_from(time: float) -> _Node:
        # A filter at t/20 is cheap, and removes most of E = W X Wᵀ that the nodes from t on do not see. They
        # weigh the rest of each Eᵢⱼ²/2 by no more than the peak over u of Σ h t exp(−0.95 tu) u²/4.
        marginal = coarsest_from(time)
        heat, root = marginal.heat(time / 20), marginal.root
        colored = Filter(lambda x: heat(root.color_adjoint(x)), lambda x: root.color(heat(x)))
        return _norm_node(pair, 0.24 / time, marginal.size, colored, _half_of_bound, rng)

    first = FIRST_HEAT_NODE * marginals[0].smallest
    times = np.exp(np.arange(math.log(first), math.log(30 * largest), LOG_SPACING))
    nodes = [at(marginals[0], 0.0, LOG_SPACING * first / math.expm1(LOG_SPACING))]
    yield from nodes[0].top_up(_HEAT_PROBES)
    is_past_peak = False
    for index, time in enumerate(times):
        marginal = coarsest_from(time)
        # Beyond 30 times the middle of the spectrum, the polynomials for φ are the cheaper ones.
        if time > min(30 * math.sqrt(marginal.smallest * largest), _LARGEST_DEGREE**2 * marginal.smallest):
            return None
        pair.report("Nodes of W2²", index, len(times))
        nodes.append(at(marginal, time, LOG_SPACING * time))
        yield from nodes[-1].top_up(_PROBES_PAST_PEAK if is_past_peak else _HEAT_PROBES)
        parts = [node.weight * node.trace.value for node in nodes]
        if parts[-1] > _SHARE_FOR_ALL_PROBES * sum(parts):
            yield from nodes[-1].top_up(_HEAT_PROBES)
            parts[-1] = nodes[-1].weight * nodes[-1].trace.value
        is_past_peak = parts[-1] <= parts[-2]
        if parts[-1] > _LARGEST_LAST_SHARE * sum(parts):
            continue
        if sum(node.weight * node.trace.error for node in nodes) > _LARGEST_THIRD_ORDER * sum(parts):
            return None
        tail = bound_from(time * math.exp(LOG_SPACING))
        yield from tail.top_up(_HEAT_PROBES // 2)
        if tail.weight * tail.trace.value <= share * sum(parts):
            pair.report("Nodes of W2²", len(times), len(times))
            integral = _Integral([*nodes, tail], SYSTEMATIC_ERROR + max(marginal_errors), _MOST_DOUBTED)
            if pair.rtol is None:
                yield from integral.top_up(integral.allot(pair.probes))
            return integral
    return None


def _norm_node(
    pair: Pair,
    weight: float,
    size: int,
    own: Filter,
    measure: Callable[[Array, Array], TraceOfG],
    rng: np.random.Generator,
) -> _Node:
    """A node whose samples ``measure`` makes from Gaussian probes and their images under Fᵀ X F.

    F is a filter on the first ``size`` white variables.
    """
    (stream,) = child_generators(rng, 1)

    def block(width: int) -> Task[TraceOfG]:
        probes = stream.standard_normal((size, width))
        images = yield from pair.whitened(np.pad(own.expand(probes), ((0, pair.size - size), (0, 0))))
        return measure(probes, own.contract(images[:size]))

    def sample(probes: int) -> Task[list[TraceOfG]]:
        blocks = []
        for width in pair.workspace.block_widths(probes):
            blocks.append((yield from pair.workspace.admit(width, block(width))))
        return blocks

    return _Node(weight, sample)


def heat_filter(multiply: LinearMap, time: float, smallest: float) -> LinearMap:
    """exp(−time · G/2) by its Chebyshev series, for a G with eigenvalues up to 1 / ``smallest``."""
    if time == 0:
        return lambda block: block
    # The least degree that keeps the integral within SYSTEMATIC_ERROR for every pair of eigenvalues.
    degree = 1 + math.ceil(1.25 * math.sqrt(time / smallest))
    orders = np.arange(degree + 1)
    coefficients = 2 * (-1.0) ** orders * scipy.special.ive(orders, time / (4 * smallest))
    coefficients[0] /= 2
    return chebyshev_series(multiply, coefficients, 0.0, 1 / smallest)


def _second_order(low: float, probes: Array, images: Array) -> TraceOfG:
    """Samples of ½ tr X² from images = X · probes, and the error of taking that for tr g(X)."""
    gram = images.T @ images
    second = float(gram.diagonal().mean())
    # For two different probes u and v, the mean of (uᵀX²v)² is tr X⁴. And |tr X³|² ≤ tr X² tr X⁴.
    fourth = float(np.square(gram[np.triu_indices(len(gram), 1)]).mean())
    error = math.sqrt(second * fourth) / 3 + fourth / (4 * (1 + min(low, 0.0)))
    return TraceOfG(gram.diagonal() / 2, error, floor=entry_noise(probes.T @ images) ** 2 / 2)


def _half_of_bound(probes: Array, images: Array) -> TraceOfG:
    """For a term between 0 and ½‖E‖²_F, from images = E · probes: the middle, give or take as much."""
    samples = np.einsum("ij,ij->j", images, images) / 4
    return TraceOfG(samples, error=float(samples.mean()), floor=0.0)
