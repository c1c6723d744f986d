"""The KL divergence by BOLT: KL(N(0, A) ‖ N(0, H)) = ½ tr g(X), with g(x) = x − log(1 + x).

X is the whitened difference of the pair. Each Lanczos step costs a product with A, one with H and two solves
with H's factor. One step is enough for a close pair. A second run finds the extreme eigenvalues of X.

Yeon, Ghosal and Anitescu, "BOLT: Block-Orthonormal Lanczos for Trace Estimation of Matrix Functions".
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hodlrkit.estimators._bolt import bolt
from hodlrkit.estimators._estimate import (
    INFINITE,
    Estimate,
    eigenvalue_error,
    exact_estimate,
    sample_spread,
    sampled_estimate,
    with_root_error,
)
from hodlrkit.estimators._kl_budget import g
from hodlrkit.estimators._quadrature import LEFT, RIGHT, Forms, Integrand, Quadrature
from hodlrkit.linalg._lanczos import BlockLanczos, LanczosPlan, entry_noise, lanczos
from hodlrkit.linalg._probes import child_generators, orthonormal_probes
from hodlrkit.linalg._tasks import Task, through, together
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import warn
from hodlrkit.validation._pair import Pair

_WIDTH = 16
# A Ritz value's error is about the square of its residual, so a loose residual gives two digits.
_RESIDUAL = 0.15
#: Two Gaussians count as close if no eigenvalue of X is further from 0 than this.
CLOSE = 0.5


class Spectrum:
    """What is known so far of the eigenvalues of X. Other tasks read it while ``search`` runs."""

    def __init__(self, pair: Pair) -> None:
        self._pair = pair
        #: Ritz values, and how many eigenvalues each stands for.
        self.values: Array = np.zeros(1)
        self.counts: Array = np.zeros(1)
        #: What rounding leaves uncertain in each eigenvalue, and in an entry of X if all of X was formed.
        self.rounding = self.noise = 0.0
        self.is_singular = self.converged = self._is_done = False
        # Intervals that hold the spectrum: the latest, and the first to show that the pair is close.
        self._bounds = (-math.inf, math.inf)
        self._close_bounds: tuple[float, float] | None = None

    def search(self, rng: np.random.Generator, *, stop_if_close: bool = False) -> Task[None]:
        pair = self._pair
        if pair.is_exact:
            matrix = yield from pair.whole_whitened()
            self.noise, self.converged = entry_noise(matrix), True
            self._record(np.linalg.eigvalsh((matrix + matrix.T) / 2), np.ones(pair.size), self.noise)
        else:
            width = min(_WIDTH, pair.workspace.columns)
            yield from pair.workspace.admit(width, self._by_lanczos(width, rng, stop_if_close))
        self._is_done = True

    def wait(self, *, stop_if_close: bool = True) -> Task[tuple[float, float]]:
        """Sit out passes until the search ends, or shows that the pair is close. Return bounds on X."""
        while not (self._is_done or (stop_if_close and self._close_bounds)):
            yield None
        return (stop_if_close and self._close_bounds) or self._bounds

    def _by_lanczos(self, width: int, rng: np.random.Generator, stop_if_close: bool) -> Task[None]:
        pair = self._pair
        plan = LanczosPlan(pair.steps, 1, pair.workspace.keeps_basis(width, pair.steps), noisy=True)
        run = BlockLanczos(orthonormal_probes(rng, pair.size, width), plan)
        for steps in plan.pauses(width):
            yield from through(pair.whitened, lanczos(run, steps))
            self._assess(Quadrature(run))
            if self.converged or (stop_if_close and self._close_bounds):
                return

    def _record(self, values: Array, counts: Array, noise: float) -> None:
        self.values, self.counts = values, counts
        self.rounding = eigenvalue_error(noise, self._pair.size, np.abs(values).max())
        self.is_singular = self._pair.is_singular(values[0], self.rounding)

    def _assess(self, quadrature: Quadrature) -> None:
        run, (nodes, weights) = quadrature.run, quadrature.gauss
        self._record(nodes, run.size * weights.mean(axis=0), run.noise)
        low, high = self._bounds = quadrature.reach(LEFT), quadrature.reach(RIGHT)
        if max(-low, high) < CLOSE:
            self._close_bounds = self._close_bounds or self._bounds
        # Near −1, it is the distance from there that matters.
        scales = np.minimum(np.abs(nodes).max(), math.inf if self.is_singular else 1 + nodes[[0, -1]])
        is_settled = (
            quadrature.residual_norms[[0, -1]] <= np.maximum(_RESIDUAL * scales, self.rounding)
        ).all()
        # Small residuals do not rule out a lone eigenvalue further down, but the lower bound does.
        is_complete = self.is_singular or low > -1
        self.converged = run.exhausted or (run.steps >= 3 and bool(is_settled) and is_complete)


# The quadrature's error is held to this share of the sampling error's worst case, √(2/probes).
_QUADRATURE_SHARE = 0.2
#: Rounding that is dropped or mistaken for signal can be this many times its expected share of the trace.
FLOOR_MARGIN = 6.0


def kl_task(pair: Pair, spectrum: Spectrum, rng: np.random.Generator) -> Task[Estimate]:
    """The KL, or infinity if A is singular. It waits for ``spectrum.search``: run both together."""
    if pair.is_exact:
        yield from spectrum.wait()
        return INFINITE if spectrum.is_singular else _from_eigenvalues(pair, spectrum)

    def is_singular(trace: TraceOfG) -> bool:
        return spectrum.is_singular or pair.is_singular(trace.least_ritz_value, trace.ritz_rounding)

    def is_accurate(trace: TraceOfG) -> bool:
        tolerance = _QUADRATURE_SHARE * math.sqrt(2 / pair.probes)
        return is_singular(trace) or trace.error <= tolerance * trace.value + trace.floor

    trace = yield from through(pair.whitened, trace_of_g(pair, pair.probes, pair.steps, is_accurate, rng))
    # Beside a large KL, a lone zero eigenvalue hardly shows in the quadrature. Yet it makes the KL infinite.
    yield from spectrum.wait()
    if is_singular(trace):
        return INFINITE
    if not trace.resolved:
        warn(
            f"The quadrature of the KL has not settled after {pair.steps} steps, so it may be too low. "
            f"Raise steps. If {pair.A.name} is singular the KL is infinite: use proxy_kl."
        )
    fraction = pair.workspace.block_widths(pair.probes)[0] / pair.size
    kl, stderr = trace.value / 2, sample_spread(trace.samples / 2, pair.confidence, fraction).stderr
    floor = FLOOR_MARGIN * trace.floor / 2
    error = trace.error / 2 + floor + 2 * pair.factors.error * kl
    estimate = sampled_estimate(kl, stderr, pair.probes, pair.confidence, error, trace.resolved)
    return _with_product_error(estimate, floor, min(trace.least_ritz_value, spectrum.values[0]), pair)


class _IntegrandG(Integrand):
    pole = -1.0


class TraceOfG(NamedTuple):
    """Unbiased ``samples`` of tr g(X), one for each probe, and the quadrature's ``error`` in their mean."""

    samples: Array
    value: float
    error: float
    #: The trace that rounding errors alone would give.
    floor: float
    least_ritz_value: float
    ritz_rounding: float
    resolved: bool

    @classmethod
    def of(cls, blocks: Sequence[Forms]) -> "TraceOfG":
        samples, size = np.concatenate([each.samples for each in blocks]), int(blocks[0].scale)
        error, floor = np.mean([(each.error, (size * each.noise) ** 2 / 2) for each in blocks], axis=0)
        lowest = min(blocks, key=lambda each: each.least_ritz_value)
        rounding = eigenvalue_error(lowest.noise, size, np.abs(lowest.nodes).max())
        resolved = all(each.resolved for each in blocks)
        return cls(samples, float(samples.mean()), error, floor, lowest.least_ritz_value, rounding, resolved)


def trace_of_g(
    pair: Pair,
    probes: int,
    most_steps: int,
    is_accurate: Callable[[TraceOfG], bool],
    rng: np.random.Generator,
    bounds: tuple[float, float] = (-math.inf, math.inf),
) -> Task[TraceOfG]:
    """BOLT for tr g of the matrix that the task is run on, whose eigenvalues lie within ``bounds``.

    Each block has its own probes and stops by itself, so the result does not depend on which run together.
    """
    workspace, integrand = pair.workspace, _IntegrandG(g, "X", bounds)
    plan = LanczosPlan(most_steps, 1, workspace.keeps_basis(pair.probes, pair.steps), noisy=True)
    widths = workspace.block_widths(probes)
    blocks = [
        workspace.admit(
            width,
            bolt(integrand, pair.size, width, plan, lambda forms: is_accurate(TraceOfG.of([forms])), stream),
        )
        for width, stream in zip(widths, child_generators(rng, len(widths)), strict=True)
    ]
    return TraceOfG.of((yield from together(blocks)))


def _from_eigenvalues(pair: Pair, spectrum: Spectrum) -> Estimate:
    values = spectrum.values
    kl, noise = float(g(values).sum()) / 2, spectrum.noise + EPS * max(1.0, np.abs(values).max())
    first_order, floor = 4 * noise * float(np.abs(values / (1 + values)).sum()), (len(values) * noise) ** 2
    return _with_product_error(exact_estimate(kl, first_order + floor + 1e-12 * kl), floor, values[0], pair)


def _with_product_error(estimate: Estimate, floor: float, least: float, pair: Pair) -> Estimate:
    # The derivative of g is x / (1 + x), so an error counts for more where A has less variance than B.
    error = pair.whitened_error / (2 * min(1.0, 1 + least))
    pair.kl_resolution = float(math.sqrt(floor) + error) ** 2
    return with_root_error(estimate, error)
