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
    SampledTrace,
    eigenvalue_error,
    exact_estimate,
    sample_spread,
    with_root_error,
)
from hodlrkit.estimators._kl_budget import g
from hodlrkit.estimators._quadrature import LEFT, RIGHT, Forms, Integrand, Quadrature
from hodlrkit.linalg._lanczos import (
    BlockLanczos,
    LanczosPlan,
    child_generators,
    entry_noise,
    lanczos,
    orthonormal_probes,
)
from hodlrkit.linalg._tasks import Task, through, together
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import warn
from hodlrkit.validation._pair import FEWEST_COLUMNS, SPECTRUM_WIDTH, Pair

# A Ritz value's error is about the square of its residual, so a loose residual gives two digits.
_RESIDUAL = 0.15
#: Two Gaussians count as close if no eigenvalue of X is further from 0 than this.
CLOSE = 0.5
# A pair that so many steps do not show to be close counts as far.
_STEPS_TO_TELL = 5
# The quadrature's error is held to this share of rtol, or of the sampling error's worst case, √(2/probes).
_QUADRATURE_SHARE = 0.2
#: Rounding that is dropped or mistaken for signal can be this many times its expected share of the trace.
FLOOR_MARGIN = 6.0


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
        self._is_close = False
        # The first interval around the spectrum that tells a close pair from a far one.
        self._bounds: tuple[float, float] | None = None

    def search(self, rng: np.random.Generator, *, to_the_end: bool = False) -> Task[None]:
        """Find the extreme eigenvalues, or else only what the divergences must know of them."""
        pair = self._pair
        if pair.is_exact:
            yield from self.take_all()
        else:
            width = min(SPECTRUM_WIDTH, pair.workspace.columns)
            yield from pair.workspace.admit(width, self._by_lanczos(width, rng, to_the_end))
        self._is_done = True

    def take_all(self) -> Task[None]:
        """All the eigenvalues, from n products."""
        matrix = yield from self._pair.whole_whitened()
        self.noise, self.converged = entry_noise(matrix), True
        self._record(np.linalg.eigvalsh((matrix + matrix.T) / 2), np.ones(len(matrix)), self.noise)

    def wait_for_bounds(self) -> Task[tuple[float, float]]:
        """Sit out passes until it is known whether the pair is close. Return bounds on X's eigenvalues."""
        while self._bounds is None:
            yield None
        return self._bounds

    def wait_for_singularity(self) -> Task[bool]:
        """Sit out passes until it is known whether A is singular."""
        while not (self._is_done or self._is_close):
            yield None
        return self.is_singular

    def _by_lanczos(self, width: int, rng: np.random.Generator, to_the_end: bool) -> Task[None]:
        pair = self._pair
        plan = LanczosPlan(pair.steps, 1, pair.workspace.keeps_basis(width, pair.steps), noisy=True)
        run = BlockLanczos(orthonormal_probes(rng, pair.size, width), plan)
        for steps in plan.pauses(width):
            yield from through(pair.whitened, lanczos(run, steps))
            self._assess(Quadrature(run))
            is_enough = self._is_close or (self._bounds is not None and pair.A.has_noise)
            if self.converged or (is_enough and not to_the_end):
                return

    def _record(self, values: Array, counts: Array, noise: float) -> None:
        self.values, self.counts = values, counts
        self.rounding = eigenvalue_error(noise, self._pair.size, np.abs(values).max())
        self.is_singular = self._pair.is_singular(values[0], self.rounding)

    def _assess(self, quadrature: Quadrature) -> None:
        run, (nodes, weights) = quadrature.run, quadrature.gauss
        self._record(nodes, run.size * weights.mean(axis=0), run.noise)
        low, high = quadrature.reach(LEFT), quadrature.reach(RIGHT)
        self._is_close |= max(-low, high) < CLOSE
        is_last = run.exhausted or run.steps >= min(_STEPS_TO_TELL, self._pair.steps)
        # Near −1, it is the distance from there that matters.
        scales = np.minimum(np.abs(nodes).max(), math.inf if self.is_singular else 1 + nodes[[0, -1]])
        allowed = np.maximum(_RESIDUAL * scales, self.rounding)
        is_settled = (quadrature.residual_norms[[0, -1]] <= allowed).all()
        # Small residuals do not rule out a lone eigenvalue further down, but the lower bound does.
        is_complete = self.is_singular or low > -1
        self.converged = run.exhausted or (run.steps >= 3 and bool(is_settled) and is_complete)
        if self._bounds is None and (self._is_close or is_last or self.converged):
            self._bounds = low, high


def kl_task(pair: Pair, spectrum: Spectrum, rng: np.random.Generator) -> Task[Estimate]:
    """The KL, or infinity if A is singular. If ``kl_needs_spectrum``, run ``spectrum.search`` beside it."""
    if pair.is_exact:
        yield from spectrum.wait_for_singularity()
        return _from_eigenvalues(pair, spectrum)
    tolerance = _QUADRATURE_SHARE * min(0.5, pair.rtol or math.sqrt(2 / pair.probes))
    blocks: list[TraceOfG] = []

    def is_singular(trace: TraceOfG) -> bool:
        return spectrum.is_singular or pair.is_singular(trace.least_ritz_value, trace.ritz_rounding)

    def is_accurate(trace: TraceOfG) -> bool:
        return is_singular(trace) or trace.error <= tolerance * trace.value + trace.floor

    def with_probes(probes: int) -> Task[SampledTrace]:
        more = max(FEWEST_COLUMNS, probes - sum(len(each.samples) for each in blocks))
        task = bolt_on_g(pair, more, pair.steps, is_accurate, rng)
        blocks.extend((yield from through(pair.whitened, task)))
        trace = TraceOfG.pooled(blocks)
        fraction = min(len(each.samples) for each in blocks) / pair.size
        stderr = sample_spread(trace.samples / 2, pair.confidence, fraction).stderr
        floor = FLOOR_MARGIN * trace.floor / 2
        error = trace.error / 2 + floor + pair.factors.error * trace.value
        root_error = _note_findings(pair, floor, trace.least_ritz_value, trace.squared_norm)
        return SampledTrace(trace.value / 2, stderr, len(trace.samples), error, root_error, trace.resolved)

    first = yield from with_probes(pair.probes)
    # Beside a large KL, a lone zero eigenvalue hardly shows in the quadrature. Yet it makes the KL infinite.
    if kl_needs_spectrum(pair):
        yield from spectrum.wait_for_singularity()
    if is_singular(TraceOfG.pooled(blocks)):
        return INFINITE
    estimate = yield from pair.narrowed("the KL", first, with_probes, pair.probes)
    if estimate is None:
        spectrum = Spectrum(pair)
        yield from spectrum.take_all()
        return _from_eigenvalues(pair, spectrum)
    if is_singular(TraceOfG.pooled(blocks)):
        return INFINITE
    if all(each.resolved for each in blocks):
        pair.findings["_kl_missed_rtol"] = not estimate.converged
    else:
        warn(
            f"The quadrature of the KL has not settled after {pair.steps} steps, so it may be too low. "
            f"Raise steps. If {pair.A.name} is singular the KL is infinite: use proxy_kl."
        )
    return estimate


def kl_needs_spectrum(pair: Pair) -> bool:
    return pair.is_exact or not pair.A.has_noise


class TraceOfG(NamedTuple):
    """Unbiased ``samples`` of tr g(X), one for each probe, and the quadrature's ``error`` in their mean."""

    samples: Array
    error: float
    #: The trace that rounding errors alone would give.
    floor: float
    resolved: bool = True
    #: An estimate of tr X².
    squared_norm: float = 0.0
    least_ritz_value: float = 0.0
    ritz_rounding: float = 0.0

    @property
    def value(self) -> float:
        return float(self.samples.mean())

    @classmethod
    def of(cls, forms: Forms) -> "TraceOfG":
        size = int(forms.scale)
        return cls(
            forms.samples,
            forms.error,
            floor=(size * forms.noise) ** 2 / 2,
            resolved=forms.resolved,
            squared_norm=size * float(forms.weights.mean(axis=0) @ forms.nodes**2),
            least_ritz_value=forms.least_ritz_value,
            ritz_rounding=eigenvalue_error(forms.noise, size, np.abs(forms.nodes).max()),
        )

    @classmethod
    def pooled(cls, blocks: Sequence["TraceOfG"]) -> "TraceOfG":
        widths = [len(each.samples) for each in blocks]
        lowest = min(blocks, key=lambda each: each.least_ritz_value)
        return lowest._replace(
            samples=np.concatenate([each.samples for each in blocks]),
            error=float(np.average([each.error for each in blocks], weights=widths)),
            floor=float(np.average([each.floor for each in blocks], weights=widths)),
            resolved=all(each.resolved for each in blocks),
            squared_norm=float(np.average([each.squared_norm for each in blocks], weights=widths)),
        )


def bolt_on_g(
    pair: Pair,
    probes: int,
    most_steps: int,
    is_accurate: Callable[[TraceOfG], bool],
    rng: np.random.Generator,
    bounds: tuple[float, float] = (-math.inf, math.inf),
) -> Task[list[TraceOfG]]:
    """Blocks of BOLT for tr g of the matrix that the task is run on, whose eigenvalues lie within ``bounds``.

    Each block has its own probes and stops by itself, so the result does not depend on which run together.
    """
    workspace = pair.workspace
    integrand = Integrand(g, "X", bounds, pole=-1.0)
    plan = LanczosPlan(most_steps, 1, workspace.keeps_basis(probes, pair.steps), noisy=True)

    def block(width: int, stream: np.random.Generator) -> Task[Forms]:
        task = bolt(integrand, pair.size, width, plan, lambda forms: is_accurate(TraceOfG.of(forms)), stream)
        return workspace.admit(width, task)

    widths = workspace.block_widths(probes)
    blocks = yield from together(list(map(block, widths, child_generators(rng, len(widths)))))
    return list(map(TraceOfG.of, blocks))


def _from_eigenvalues(pair: Pair, spectrum: Spectrum) -> Estimate:
    if spectrum.is_singular:
        return INFINITE
    values = spectrum.values
    kl = float(g(values).sum()) / 2
    noise = spectrum.noise + EPS * max(1.0, np.abs(values).max())
    first_order = 4 * noise * float(np.abs(values / (1 + values)).sum())
    floor = (len(values) * noise) ** 2
    root_error = _note_findings(pair, floor, values[0], float(values @ values))
    return with_root_error(exact_estimate(kl, first_order + floor + 1e-12 * kl), root_error)


def _note_findings(pair: Pair, floor: float, least: float, squared_norm: float) -> float:
    """Note what the report says beside the KL. Return how far the product's error can move the KL's root."""
    # The derivative of g is x / (1 + x), so an error counts for more where A has less variance than H.
    root_error = pair.whitened_error / (2 * float(np.clip(1 + least, EPS, 1)))
    pair.findings["kl_resolution"] = float(math.sqrt(floor) + root_error) ** 2
    # On a draw from A, the two log-likelihoods differ by a constant and ½ zᵀXz, for white noise z.
    pair.findings["_likelihood_scatter"] = math.sqrt(squared_norm / 2)
    return root_error
