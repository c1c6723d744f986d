"""Draw independent batches of samples, here or on a cluster, until their mean is accurate enough."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hodlrkit.estimators._estimate import Estimate, Spread
from hodlrkit.estimators._products import CountedProducts
from hodlrkit.estimators._quadrature import Forms, Integrand
from hodlrkit.linalg._checked import CheckedOperator
from hodlrkit.linalg._lanczos import LanczosPlan, child_generators
from hodlrkit.support._checks import Array, Progress, Reporter, as_positive, as_reporter
from hodlrkit.support._cluster import Workers, require_client
from hodlrkit.support._errors import warn

# The quadrature's error is a bias, so it may take only these shares of the standard error and of rtol.
_SHARE_OF_STDERR = 0.3
_SHARE_OF_RTOL = 0.25
# Without rtol, the quadrature's error need not be below this share of tr |f(A)|.
_SMALLEST_ERROR = 1e-7
# A run this long converges slowly, so a larger error is accepted. It still goes into the interval.
_LONG_RUN = 32
_SMALLEST_ERROR_OF_LONG_RUN = 1e-4
#: A variance from fewer samples is too uncertain to stop on.
FIRST_SAMPLES = 32
# With rtol, a round draws a tenth more than it forecasts. A forecast beyond 4 times would often overshoot.
_MARGIN, _MOST_GROWTH = 1.1, 4


class Batch(NamedTuple):
    """What one block of probes, or one subblock, gives. All figures are on the scale of the trace."""

    #: Each is an estimate of the trace.
    samples: Array
    rounding: float = 0.0
    quadrature_error: float = 0.0
    #: Whether the quadrature met its target before the steps ran out.
    resolved: bool = True
    forms: Sequence[Forms] = ()
    #: The covariance of two samples, as a multiple of their variance.
    covariance: float = 0.0
    matvecs: int = 0

    @classmethod
    def of(cls, forms: Sequence[Forms]) -> "Batch":
        widths = [len(each.weights) for each in forms]
        rounding, error = np.average([(each.rounding, each.error) for each in forms], 0, widths)
        samples = np.concatenate([each.samples for each in forms])
        return cls(samples, rounding, error, all(each.resolved for each in forms), forms)


@dataclass(frozen=True)
class QuadratureTarget:
    """How accurate the quadrature of a batch must be. It does not depend on batches that run beside it."""

    batches: int
    rtol: float | None = None
    #: A known term that is added to the trace.
    offset: float = 0.0
    #: The estimate from earlier rounds, with the offset.
    reference: float | None = None

    def is_met(self, batch: Batch, value: float, stderr: float) -> bool:
        """Whether a batch with this value and standard error needs no more Lanczos steps."""
        sampling = _SHARE_OF_STDERR * stderr / math.sqrt(self.batches) if math.isfinite(stderr) else 0.0
        if self.rtol is None:
            is_long = max(each.steps for each in batch.forms) >= _LONG_RUN
            magnitude = sum(each.magnitude for each in batch.forms) / len(batch.forms)
            enough = (_SMALLEST_ERROR_OF_LONG_RUN if is_long else _SMALLEST_ERROR) * magnitude
        else:
            total = self.offset + value if self.reference is None else self.reference
            enough = _SHARE_OF_RTOL * self.rtol * abs(total)
        return batch.quadrature_error <= max(batch.rounding, sampling, enough)


@dataclass(frozen=True)
class Sampler:
    """A way to draw batches for tr f(operator), from ``width`` vectors each. It is pickled for a cluster."""

    operator: CheckedOperator
    f: Integrand
    width: int
    plan: LanczosPlan
    #: Whether each batch checks, on its first products, that the operator is Hermitian.
    check_symmetry: bool = False
    #: Whether several threads may, and should, draw at once.
    threaded: bool = False

    def draw(self, multiply: CountedProducts, rng: np.random.Generator, target: QuadratureTarget) -> Batch:
        raise NotImplementedError

    def pool(self, batches: Sequence[Batch], confidence: float) -> tuple[float, Spread]:
        """The estimate from all the batches, and its sampling error."""
        raise NotImplementedError

    @property
    def runs_lanczos(self) -> bool:
        return not self.f.is_identity

    def counted_draw(
        self, rng: np.random.Generator, target: QuadratureTarget, report: Reporter | None = None
    ) -> Batch:
        report = report if self.runs_lanczos else None
        multiply = CountedProducts(self.operator, self.check_symmetry, report, self.plan.most_steps)
        batch = self.draw(multiply, rng, target)
        return batch._replace(matvecs=multiply.matvecs)


class _Tally(NamedTuple):
    """The estimate from the batches so far, and its three kinds of error."""

    value: float
    spread: Spread
    quadrature: float
    rounding: float
    resolved: bool

    @property
    def sampling(self) -> float:
        return max(self.spread.below, self.spread.above)

    @property
    def bias(self) -> float:
        """The error that more batches do not reduce."""
        return self.quadrature + self.rounding


class Driver:
    """The options that all estimators share. ``unit`` names a batch, and the argument that counts them."""

    def __init__(self, unit: str, rtol: Any, confidence: Any, progress: Progress, client: Any) -> None:
        self.rtol = None if rtol is None else as_positive(rtol, "rtol")
        self._confidence = as_positive(confidence, "confidence", below=1)
        self._unit = unit
        self.report = as_reporter(progress)
        require_client(client)
        self._client = client

    def run(
        self,
        sampler: Sampler,
        rng: np.random.Generator,
        budget: int,
        first: int,
        offset: float = 0.0,
        known_error: float = 0.0,
    ) -> Estimate:
        """Draw ``budget`` batches; with rtol, ``first`` of them and then as many as it takes.

        ``offset`` is added to their mean, and ``known_error`` to each side of the interval.
        """
        workers = Workers(self._client, sampler.counted_draw)
        target = QuadratureTarget(budget, self.rtol, offset)
        batches: list[Batch] = []
        wanted = budget if self.rtol is None else min(first, budget)
        while len(batches) < wanted:
            generators = child_generators(rng, wanted - len(batches))
            batches += self._draw(sampler, workers, generators, target, done=len(batches))
            value, spread = sampler.pool(batches, self._confidence)
            tally = _Tally(
                value + offset,
                spread,
                quadrature=float(np.mean([batch.quadrature_error for batch in batches])),
                rounding=known_error + float(np.mean([batch.rounding for batch in batches])),
                resolved=all(batch.resolved for batch in batches),
            )
            wanted = min(budget, math.ceil(wanted * self._growth(tally)))
            target = replace(target, reference=tally.value)

        converged = self._has_converged(tally)
        if not converged:
            warn(self._shortfall(tally, len(batches)))
        low = tally.value - spread.below - tally.bias
        high = tally.value + spread.above + tally.bias
        matvecs = sum(batch.matvecs for batch in batches)
        return Estimate(tally.value, spread.stderr, low, high, matvecs, converged)

    def _draw(
        self,
        sampler: Sampler,
        workers: Workers,
        generators: list[np.random.Generator],
        target: QuadratureTarget,
        done: int,
    ) -> list[Batch]:
        lock = threading.Lock()

        def reported(batch: Batch) -> Batch:
            nonlocal done
            with lock:
                done += 1
                self.report(self._unit, done, target.batches)
            return batch

        if self._client is not None or (sampler.threaded and len(generators) > 1):
            return workers.map(generators, target, keep=lambda rng, batch: reported(batch))
        # A lone batch has only its steps to show.
        report = self.report if len(generators) == 1 else None
        return [reported(sampler.counted_draw(rng, target, report)) for rng in generators]

    def _has_converged(self, tally: _Tally) -> bool:
        if self.rtol is None:
            return tally.resolved or tally.quadrature <= tally.spread.stderr < math.inf
        # No share of 0 leaves room for rounding, yet there is nothing left to improve.
        is_exactly_zero = tally.value == tally.sampling == tally.quadrature == 0
        return tally.sampling + tally.bias <= self.rtol * abs(tally.value) or is_exactly_zero

    def _growth(self, tally: _Tally) -> float:
        """The factor by which to multiply the batches. It is 1 if more are not needed, or would not help."""
        if self.rtol is None or self._has_converged(tally) or tally.sampling == 0:
            return 1
        room = self.rtol * abs(tally.value) - tally.bias
        if room <= 0 and not tally.resolved:
            return 1
        if room * math.sqrt(_MOST_GROWTH) <= tally.sampling:
            return _MOST_GROWTH
        return _MARGIN * (tally.sampling / room) ** 2

    def _shortfall(self, tally: _Tally, count: int) -> str:
        """Name the error that is to blame, and its remedy."""
        value = f"{tally.value:.6g}"
        out_of_steps = (
            f"when the Lanczos steps ran out, the quadrature's error was still about {tally.quadrature:.2g} "
            f"in {value}. Raise steps, or give logdet a preconditioner."
        )
        if self.rtol is None:
            return f"The estimate has not converged: {out_of_steps}"
        missed = f"rtol={self.rtol:g} was not reached"
        allowed = self.rtol * abs(tally.value)
        if not tally.resolved and 2 * tally.quadrature >= min(allowed, tally.sampling):
            return f"{missed}: {out_of_steps}"
        if tally.bias > max(allowed, tally.sampling):
            return f"{missed}: rounding alone may move {value} by {tally.bias:.2g}. Raise rtol."
        return (
            f"{missed}: after {self._unit}={count}, the sampling error is still {tally.sampling:.2g} in "
            f"{value}. Raise {self._unit} or rtol."
        )
