"""Draw independent batches of samples, here or on a cluster, until their mean is accurate enough."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from hodlrkit.estimators._estimate import Estimate, Spread
from hodlrkit.estimators._quadrature import Forms
from hodlrkit.linalg._lanczos import child_generators
from hodlrkit.support._checks import Array, Progress, Reporter, as_positive, as_reporter
from hodlrkit.support._cluster import Workers, require_client
from hodlrkit.support._errors import warn
from hodlrkit.support._threads import run_tasks

# The quadrature's error is a bias, so it may take only these shares of the standard error and of rtol.
_SHARE_OF_STDERR = 0.3
_SHARE_OF_RTOL = 0.25
# Without rtol, the quadrature's error need not be below this share of tr |f(A)|.
_SMALLEST_ERROR = 1e-7
# A run this long converges slowly, so a larger error is accepted. It still goes into the interval.
_LONG_RUN, _SMALLEST_ERROR_OF_LONG_RUN = 32, 1e-4
#: A variance from fewer samples is too uncertain to stop on.
FIRST_SAMPLES = 32


class Batch(NamedTuple):
    """What one block of probes, or one subblock, gives. All figures are on the scale of the trace."""

    #: Each is an estimate of the trace.
    samples: Array
    matvecs: int
    rounding: float = 0.0
    quadrature_error: float = 0.0
    #: Whether the quadrature met its target before the steps ran out.
    resolved: bool = True
    forms: Sequence[Forms] = ()
    #: The covariance of two samples, as a multiple of their variance.
    covariance: float = 0.0

    @classmethod
    def of(cls, forms: Sequence[Forms], matvecs: int) -> "Batch":
        widths = [len(each.weights) for each in forms]
        rounding, error = np.average([(each.rounding, each.error) for each in forms], 0, widths)
        samples = np.concatenate([each.samples for each in forms])
        return cls(samples, matvecs, rounding, error, all(each.resolved for each in forms), forms)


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


class Sampler(Protocol):
    """A way to draw batches. It is pickled for a cluster."""

    @property
    def threaded(self) -> bool:
        """Whether several threads may, and should, draw at once."""

    def draw(
        self, rng: np.random.Generator, target: QuadratureTarget, report: Reporter | None = None
    ) -> Batch: ...

    def pool(self, batches: Sequence[Batch], confidence: float) -> tuple[float, Spread]:
        """The estimate from all the batches, and its sampling error."""


class Driver:
    """The options that all estimators share. ``unit`` names a batch, and the argument that counts them."""

    def __init__(self, unit: str, rtol: Any, confidence: Any, progress: Progress, client: Any) -> None:
        self.rtol = None if rtol is None else as_positive(rtol, "rtol")
        self._confidence = as_positive(confidence, "confidence", below=1)
        self._unit = unit
        self.report = as_reporter(progress)
        self._client = client
        if client is not None:
            require_client(client)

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
        cluster = None if self._client is None else Workers(self._client, sampler.draw)
        target = QuadratureTarget(budget, self.rtol, offset)
        batches: list[Batch] = []
        wanted = budget if self.rtol is None else min(first, budget)
        while True:
            self._draw(sampler, cluster, child_generators(rng, wanted - len(batches)), target, batches)
            value, spread = sampler.pool(batches, self._confidence)
            value += offset
            quadrature = float(np.mean([batch.quadrature_error for batch in batches]))
            bias = known_error + quadrature + float(np.mean([batch.rounding for batch in batches]))
            resolved = all(batch.resolved for batch in batches)
            reach = max(spread.below, spread.above)
            if self.rtol is None:
                converged = resolved or quadrature <= spread.stderr < math.inf
                break
            room = self.rtol * abs(value) - bias
            # Nothing is left to improve on a value that is exact but for rounding, even if it is 0.
            converged = reach <= room or (value == 0 and reach + quadrature == 0)
            if converged or wanted == budget or (room <= 0 and not resolved) or reach == 0:
                break
            growth = 1.1 * (reach / room) ** 2 if 2 * room > reach else 4
            wanted = min(budget, math.ceil(wanted * growth))
            target = replace(target, reference=value)
        if not converged:
            warn(self._shortfall(value, reach, quadrature, bias - quadrature, resolved, len(batches)))
        low, high = value - spread.below - bias, value + spread.above + bias
        return Estimate(value, spread.stderr, low, high, sum(batch.matvecs for batch in batches), converged)

    def _draw(
        self,
        sampler: Sampler,
        cluster: Workers | None,
        generators: list[np.random.Generator],
        target: QuadratureTarget,
        batches: list[Batch],
    ) -> None:
        lock, done = threading.Lock(), len(batches)

        def counted(batch: Batch) -> Batch:
            nonlocal done
            with lock:
                done += 1
                self.report(self._unit, done, target.batches)
            return batch

        if cluster is not None:
            batches += cluster.map(generators, target, keep=lambda rng, batch: counted(batch))
        elif sampler.threaded and len(generators) > 1:
            batches += run_tasks(lambda rng: counted(sampler.draw(rng, target)), generators)
        else:
            # A lone batch has only its steps to show.
            report = self.report if len(generators) == 1 else None
            batches += [counted(sampler.draw(rng, target, report)) for rng in generators]

    def _shortfall(
        self, value: float, reach: float, quadrature: float, rounding: float, resolved: bool, count: int
    ) -> str:
        allowed = 0.0 if self.rtol is None else self.rtol * abs(value)
        start = (
            "The estimate has not converged" if self.rtol is None else f"rtol={self.rtol:g} was not reached"
        )
        if self.rtol is None or (not resolved and 2 * quadrature >= min(allowed, reach)):
            return (
                f"{start}: when the Lanczos steps ran out, the quadrature's error was still about "
                f"{quadrature:.2g} in {value:.6g}. Raise steps, or give logdet a preconditioner."
            )
        if rounding + quadrature > max(allowed, reach):
            return f"{start}: rounding alone may move {value:.6g} by {rounding + quadrature:.2g}. Raise rtol."
        return (
            f"{start}: after {self._unit}={count}, the sampling error is still {reach:.2g} in {value:.6g}. "
            f"Raise {self._unit} or rtol."
        )
