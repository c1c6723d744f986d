"""Lanczos quadrature: vᴴ f(X) v for each start vector v of a run, and how far off that may be.

The eigenvalues of the run's tridiagonal T are the nodes of a Gauss rule, and the squares of the first entries
of its eigenvectors are the weights. A Gauss–Radau rule has one more node, placed at will. Placed at an end of
the spectrum, it gets all the weight that an eigenvalue not yet found could have. So the gap between the rules
stays open until a lone eigenvalue is resolved or ruled out. For the logarithm, that gap bounds the error.
Each rule costs one dense eigenproblem of the size of T.

Golub and Meurant, "Matrices, Moments and Quadrature with Applications" (2010), chapters 6 and 7.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from hodlrkit.linalg._lanczos import BlockLanczos, lanczos
from hodlrkit.linalg._tasks import Task, together
from hodlrkit.support._checks import EPS, ROUNDING, Array, as_numbers
from hodlrkit.support._errors import NotPositiveDefiniteError

# A computed eigenvalue up to this share of the largest passes for 0.
_ZERO = 32 * EPS
# The chance that random probes give an eigenvector so little weight that it is wrongly ruled out.
_MISS_PROBABILITY = 1e-4
# The distances from the Ritz values at which eigenvalues are ruled out, on a logarithmic scale from 0 to 1.
_LADDER = np.linspace(0, 1, 48)
# The range of p in the model error ∝ steps^−p. At the slow end the error is 35 times the last change.
_SLOWEST, _FASTEST = 0.1, 60.0
# At so many points f is searched for a bend that lies between the nodes.
_SCAN_POINTS = 2**14
LEFT, RIGHT = -1, 1


@dataclass
class Integrand:
    """Evaluates ``f``, by default the identity, on all the eigenvalues or Ritz values of one matrix."""

    f: Callable[[Array], Any] | None
    #: What to call that matrix in a message.
    name: str = "A"
    #: An interval that is known to hold its eigenvalues.
    bounds: tuple[float, float] = (-math.inf, math.inf)
    #: The p for which f is ±log(x − p) plus a straight line, if that is known.
    pole: float | None = None

    def __post_init__(self) -> None:
        if self.f is not None and not callable(self.f):
            raise TypeError(f"f must be a vectorized function, such as numpy.log, or None, not {self.f!r}.")
        if self.f is np.log:
            self.pole = 0.0

    @property
    def is_identity(self) -> bool:
        return self.f is None

    @property
    def is_logarithmic(self) -> bool:
        return self.pole is not None

    def __call__(self, nodes: Array) -> Array:
        """f at the nodes: NaN or infinite where it is undefined."""
        # The zero eigenvalues of a singular matrix come out with either sign.
        return nodes if self.f is None else self.unrounded(np.where(is_zero(nodes), 0.0, nodes))

    def unrounded(self, points: Array) -> Array:
        """f at exactly these points, however near 0 they are."""
        with np.errstate(all="ignore"):
            values = points if self.f is None else self.f(points.copy())
        values = as_numbers(values, "The result of f", finite=False)
        if values.shape != points.shape:
            raise ValueError(
                f"f returned shape {values.shape} for eigenvalues of shape {points.shape}. It must act on "
                "each entry of an array, as numpy.log does."
            )
        return values

    def domain_edge(self, inside: float, outside: float) -> float:
        """Return ``outside``, or if f is undefined there, the last point on the way at which it is finite."""
        if not np.isnan(self.unrounded(np.array([outside]))[0]):
            return outside
        # Each round narrows the edge down by 7 bits.
        for _ in range(8):
            points = np.linspace(inside, outside, 129)
            last = max(0, int(np.isfinite(self.unrounded(points)).argmin()) - 1)
            inside, outside = points[last : last + 2]
        return inside

    def checked(self, nodes: Array, remedy: str = "") -> Array:
        """f at nodes that lie within the range of the spectrum, where it must be defined."""
        values = self(nodes)
        undefined = ~np.isfinite(values)
        if not undefined.any():
            return values
        first = undefined.argmax()
        where = "zero to working precision" if is_zero(nodes)[first] else f"{nodes[first]:.3g}"
        if self.f is np.log:
            raise NotPositiveDefiniteError(
                f"{self.name} is not positive definite: its spectrum reaches down to {where}, and up to "
                f"{nodes.max():.3g}. {remedy or 'Add to its diagonal.'}"
            )
        raise ValueError(
            f"f is {values[first]} at {where}, which is in the range of the eigenvalues of {self.name}. "
            f"{remedy or 'Pass an f that is finite on all of that range.'}"
        )

    def rounding(self, nodes: Array) -> Array:
        """How far rounding in each node may have moved f there."""
        values = self(nodes)
        with np.errstate(all="ignore"):
            shift = np.where(is_zero(nodes), 2 * _ZERO, ROUNDING) * np.abs(nodes).max()
            moved = np.abs(self(nodes + shift) - values)
        return np.where(np.isfinite(moved), moved, 0.0) + 16 * EPS * np.abs(values)


def is_zero(nodes: Array) -> Array:
    return np.abs(nodes) <= _ZERO * np.abs(nodes).max()


class Forms(NamedTuple):
    """Estimates of a trace from the quadratic forms of some probes: ``scale * (weights @ values)``."""

    nodes: Array
    #: f at the nodes.
    values: Array
    #: One row for each probe.
    weights: Array
    scale: float
    #: The quadrature's error, and that of rounding, in the mean of the samples.
    error: float
    rounding: float
    steps: int
    least_ritz_value: float
    #: The rounding error in an entry of X, if it was measured.
    noise: float
    #: Whether the quadrature became accurate enough before the steps ran out.
    resolved: bool = False

    @property
    def samples(self) -> Array:
        return self.scale * (self.weights @ self.values)

    @property
    def magnitude(self) -> float:
        """The estimate of tr |f(X)|."""
        return self.scale * float((self.weights @ np.abs(self.values)).mean())


def quadrature_until(
    is_accurate: Callable[..., bool],
    f: Integrand,
    runs: Sequence[BlockLanczos],
    scales: Sequence[float],
    random_start: bool = True,
) -> Task[list[Forms]]:
    """Advance runs of one plan and width together, until ``is_accurate(*forms)`` or their steps run out."""
    for steps in runs[0].plan.pauses(runs[0].width):
        yield from together([lanczos(run, steps) for run in runs])
        forms = [
            Quadrature(run, random_start).forms(f, scale) for run, scale in zip(runs, scales, strict=True)
        ]
        if is_accurate(*forms) or all(run.exhausted for run in runs):
            return [each._replace(resolved=True) for each in forms]
    return forms


class Rule(NamedTuple):
    """Ascending ``nodes``, and one row of ``weights`` for each probe. Every row sums to 1."""

    nodes: Array
    weights: Array

    def mean(self, f: Callable[[Array], Array]) -> float:
        """The mean of vᴴ f(X) v over the probes: NaN or infinite where f is undefined."""
        with np.errstate(all="ignore"):
            return float(self.weights.mean(axis=0) @ f(self.nodes))


class Quadrature:
    """The rules of a run as it stands, after k ≥ 1 steps. ``random_start`` is False for unit vectors.

    ``gauss`` is exact up to degree 2k − 1, and its nodes are the Ritz values. The other rules border T with
    the last residual block and a chosen next diagonal block. They are exact up to degree 2k.
    """

    def __init__(self, run: BlockLanczos, random_start: bool = True) -> None:
        self.run = run
        self._matrix = run.tridiagonal()
        nodes, vectors = np.linalg.eigh(self._matrix)
        #: The start vectors in the basis of the Ritz vectors, one a row.
        self.first_rows = vectors[: run.width]
        self.gauss = Rule(nodes, np.abs(self.first_rows) ** 2)
        self._coupling = run.residual_blocks[-1]
        self._last_rows = vectors[-self._coupling.shape[1] :]
        #: The residuals of the Ritz vectors, one a column, in the basis of the next block.
        self._residuals = self._coupling @ self._last_rows
        #: X has an eigenvalue within this distance of each Ritz value.
        self.residual_norms = np.hypot.reduce(np.abs(self._residuals), axis=0, initial=0.0)
        #: The start vectors almost surely give each eigenvector this much weight.
        degrees = run.width if random_start else 1
        self._least_weight = float(scipy.special.chdtri(degrees, 1 - _MISS_PROBABILITY)) / run.size
        self._tiny = ROUNDING * run.norm

    def forms(self, f: Integrand, scale: float) -> Forms:
        """``scale`` · vᴴ f(X) v for each start vector v. Raise if f is undefined at a Ritz value."""
        f.checked(self.gauss.nodes)
        rule = self.best(f)
        return Forms(
            rule.nodes,
            f(rule.nodes),
            rule.weights,
            scale,
            error=scale * self._error(f, rule),
            rounding=scale * rule.mean(f.rounding),
            steps=self.run.steps,
            least_ritz_value=self._end(LEFT),
            noise=self.run.noise,
        )

    def best(self, f: Integrand) -> Rule:
        """Extend T by one block, guessed so that the last pivot of T − pole·I about repeats.

        That gains accuracy for no product. Return the Gauss rule if f is not finite on the new nodes.
        """
        nodes = self.gauss.nodes
        pole = f.pole
        if pole is None:
            pole = 0.0 if nodes[0] > 0 else -math.inf
        if self.run.exhausted or nodes[0] - pole <= 2 * self._tiny:
            return self.gauss
        shares = (np.abs(self._last_rows) ** 2).sum(axis=0) / (nodes - pole if pole > -math.inf else 1)
        rule = self._bordered(pole, (shares / shares.sum()) @ nodes)
        return rule if math.isfinite(rule.mean(f)) else self.gauss

    def radau(self, node: float) -> Rule:
        """The Gauss–Radau rule with this node, which lies outside the range of the Ritz values."""
        nodes, weights = self._bordered(node, node)
        # Rounding must not carry the node across the edge of f's domain.
        return Rule(nodes.clip(node) if node < self.gauss.nodes[0] else nodes.clip(None, node), weights)

    def reach(self, side: int) -> float:
        """A point on this side of the Ritz values beyond which X almost surely has no eigenvalue.

        An eigenvector u with eigenvalue x has ‖Vᴴu‖ ≤ ‖E₁ᴴ (T − xI)⁻¹ Eₖ Bₖᴴ‖, which falls quickly with the
        distance of x. But random probes V give every u about the same weight. E₁ and Eₖ are the first and
        last block columns of I, and Bₖ is the last residual block.
        """
        end = self._end(side)
        unit = float(np.hypot.reduce(self.residual_norms))
        if unit == 0:
            return end
        # In these units the bound is at most 1 / distance, so the last distance is always ruled out.
        distances = 1e-4 * (1e4 / math.sqrt(self._least_weight)) ** _LADDER
        gaps = np.abs(self.gauss.nodes - end) / unit + distances[:, None, None]
        overlaps = (self.first_rows / gaps) @ (self._residuals.conj().T / unit)
        weights = np.linalg.norm(overlaps.conj().mT @ overlaps, axis=(1, 2))
        possible = np.flatnonzero(weights[:-1] > self._least_weight)
        return end + side * unit * distances[possible.max(initial=-1) + 1]

    def _error(self, f: Integrand, rule: Rule) -> float:
        """The error of ``rule.mean(f)``: a bound if ``f.is_logarithmic``, and otherwise an estimate."""
        if self.run.exhausted:
            return 0.0
        value = rule.mean(f)
        steps = self.run.steps
        # The logarithm lies between the Gauss rule and the left Radau rule, and between both Radau rules.
        is_bound = f.is_logarithmic and rule is not self.gauss
        sides = [LEFT] if is_bound and steps > 1 else [LEFT, RIGHT]
        others = [self.radau(node).mean(f.unrounded) for side in sides for node in self._radau_nodes(f, side)]
        if steps > 1:
            others.append(self.gauss.mean(f))
        errors = [abs(value - other) for other in others]
        if not is_bound:
            errors += [self._trend(f, rule), _unseen_error(f, rule.nodes, steps)]
        return max(errors) if math.isfinite(sum(errors)) else math.inf

    def _end(self, side: int) -> float:
        return float(self.gauss.nodes[0 if side == LEFT else -1])

    def _radau_nodes(self, f: Integrand, side: int) -> Iterator[float]:
        """The places on this side where an eigenvalue that has not been found would do most harm."""
        end = self._end(side)
        far = self.reach(side)
        known = f.bounds[0 if side == LEFT else 1]
        if side * end < side * known < side * far:
            far = known
        # Many functions are singular at 0, whether or not they are defined beyond it.
        pole = 0.0 if f.pole is None else f.pole
        if side * end < side * pole <= side * far:
            nearest = max(self._tiny, ROUNDING * abs(pole))
            yield pole - side * min(nearest, abs(end - pole) / 2)
            if f.is_logarithmic or np.isnan(f.unrounded(np.array([far]))[0]) or far == pole:
                return
        far = f.domain_edge(end, far)
        if abs(far - end) > self._tiny:
            yield far

    def _trend(self, f: Integrand, rule: Rule) -> float:
        """The error that the last changes of the value suggest."""
        steps = self.run.steps
        if steps >= 3:
            before = steps - max(1, steps // 4)
            counts = (before - max(1, before // 4), before, steps)
            return _power_law_remainder(counts, [self._gauss_after(count).mean(f) for count in counts])
        if steps == 1:
            return math.inf if rule is self.gauss else 0.0
        values = [self._gauss_after(1).mean(f), self.gauss.mean(f), rule.mean(f)]
        return abs(values[1] - values[0]) if rule is self.gauss else _power_law_remainder((1, 2, 3), values)

    def _gauss_after(self, steps: int) -> Rule:
        return self.gauss if steps == self.run.steps else self._rule(self.run.tridiagonal(steps))

    def _bordered(self, point: float, pivot: float) -> Rule:
        """The rule whose matrix, less point·I, has the last block pivot (pivot − point)·I."""
        old, new = len(self._matrix), len(self._coupling)
        corner = (self._residuals / (self.gauss.nodes - point)) @ self._residuals.conj().T
        matrix = np.zeros((old + new, old + new), corner.dtype)
        matrix[:old, :old] = self._matrix
        matrix[old:, old:] = corner + pivot * np.eye(new)
        matrix[old:, old - self._coupling.shape[1] : old] = self._coupling
        return self._rule(matrix)

    def _rule(self, matrix: Array) -> Rule:
        nodes, vectors = np.linalg.eigh(matrix, UPLO="L")
        return Rule(nodes, np.abs(vectors[: self.run.width]) ** 2)


def _power_law_remainder(counts: tuple[int, int, int], values: list[float]) -> float:
    """What is left after the last of three values, if their error falls as a power of the step count.

    Ill-conditioned problems converge like that for a long time. Where convergence is geometric, the power
    law errs on the safe side.
    """
    earlier, later = abs(values[1] - values[0]), abs(values[2] - values[1])
    if not math.isfinite(earlier + later):
        return math.inf
    if later <= 64 * EPS * abs(values[2]):
        return later
    first, second = counts[2] / counts[0], counts[2] / counts[1]

    def mismatch(power: float) -> float:
        return (first**power - second**power) / (second**power - 1) - earlier / later

    if mismatch(_SLOWEST) >= 0:
        power = _SLOWEST
    elif mismatch(_FASTEST) <= 0:
        power = _FASTEST
    else:
        power = scipy.optimize.brentq(mismatch, _SLOWEST, _FASTEST, rtol=1e-6)
    return later / (second**power - 1)


def _unseen_error(f: Integrand, nodes: Array, steps: int) -> float:
    """What a step, a hinge or a peak may add while f is a straight line at every node so far.

    The rules then all agree, which says nothing of their error.
    """
    values = f(nodes)
    span = nodes[-1] - nodes[0]
    if len(nodes) < 3 or span == 0:
        return 0.0

    def deviation(points: Array) -> float:
        with np.errstate(all="ignore"):
            gaps = np.abs(f(points) - values[0] - (points - nodes[0]) / span * (values[-1] - values[0]))
        return float(gaps.max(where=np.isfinite(gaps), initial=0.0))

    noise = 4 * f.rounding(nodes).max()
    if deviation(nodes) > noise:
        return 0.0
    # Ritz values approach the ends of the spectrum as 1/steps², and a gap holds about 1/steps of it.
    reach = span * min(1.0, 4 / steps**2)
    bend = deviation(np.linspace(nodes[0] - reach, nodes[-1] + reach, _SCAN_POINTS))
    if bend <= 100 * noise:
        return 0.0
    return bend / steps if bend < 1e150 else np.inf
