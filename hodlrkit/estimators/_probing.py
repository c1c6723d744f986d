"""Estimators that average quadratic forms: BOLT, scalar Lanczos quadrature and Hutchinson's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hodlrkit.estimators._batches import Batch, Goal
from hodlrkit.estimators._depth import Depth, Forms, quadratic_forms
from hodlrkit.estimators._integrand import Integrand
from hodlrkit.estimators._intervals import EXACT, Spread, sample_spread, spectral_spread
from hodlrkit.estimators._lanczos import BlockLanczos
from hodlrkit.estimators._moments import Moments
from hodlrkit.estimators._probes import orthonormal_probes, random_probes
from hodlrkit.estimators._products import Products
from hodlrkit.estimators._quadrature import Quadrature
from hodlrkit.operators._checked import CheckedOperator
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._progress import Reporter


@dataclass(frozen=True)
class BlockSampler:
    """The settings of every method that starts from a block of random vectors."""

    operator: CheckedOperator
    f: Integrand
    method: str
    distribution: str
    width: int
    depth: Depth
    keep_basis: bool
    threaded: bool
    #: Whether the symmetry of the operator is in doubt.
    verify: bool
    moments: Moments | None

    def _lanczos(self, start: Array) -> BlockLanczos:
        return BlockLanczos(start, keep_basis=self.keep_basis, max_bytes=self.depth.max_bytes)


class Exact(BlockSampler):
    """A block that spans the whole space, which leaves nothing to chance."""

    def draw(self, rng: np.random.Generator, goal: Goal, report: Reporter | None = None) -> Batch:
        multiply = Products(self.operator, self.verify)
        matrix = multiply(np.eye(self.operator.size))
        nodes = matrix.diagonal().real if self.f.f is None else np.linalg.eigvalsh(matrix)
        total = self.f.checked(nodes).sum(keepdims=True)
        return Batch(total, multiply.matvecs, float(self.f.rounding(nodes).sum()))

    def pool(self, batches: Sequence[Batch], confidence: float) -> tuple[float, Spread]:
        return float(batches[0].samples[0]), EXACT


class Probing(BlockSampler):
    """Orthonormal probes for "bolt", independent unit ones for "slq", and unscaled ones for "hutchinson"."""

    def draw(self, rng: np.random.Generator, goal: Goal, report: Reporter | None = None) -> Batch:
        size, multiply = self.operator.size, Products(self.operator, self.verify)
        probes, scales = self._unit_probes(rng)
        if self.f.f is None:
            terms = (probes * multiply(probes)).real
            rounding = 16 * EPS * float(np.mean(scales * np.abs(terms).sum(axis=0)))
            return Batch(scales * terms.sum(axis=0), multiply.matvecs, rounding)

        starts = [probes] if self.method == "bolt" else np.hsplit(probes, self.width)
        runs = [self._lanczos(np.ascontiguousarray(start)) for start in starts]
        del probes, starts
        for _ in self.depth.checkpoints(runs, multiply, report):
            forms = [quadratic_forms(Quadrature(run), self.f) for run in runs]
            error, rounding, magnitude = size * np.mean(
                [(x.error, x.rounding, x.magnitude) for x in forms], 0
            )
            samples = scales * np.concatenate([x.weights @ x.values for x in forms])
            batch = Batch(samples, multiply.matvecs, rounding, error, False, (forms, scales))
            value, spread = self.pool([batch], 0.95)
            # A lone probe has no scatter, but its spectrum tells how much there would be.
            stderr = spread.stderr if np.isfinite(spread.stderr) else self._spectral(forms, 1, 0.95).stderr
            if goal.is_met(batch, max(run.steps for run in runs), value, stderr, magnitude):
                return batch._replace(settled=True)
        return batch

    def pool(self, batches: Sequence[Batch], confidence: float) -> tuple[float, Spread]:
        samples = np.concatenate([batch.samples for batch in batches])
        if self.f.f is not None:
            forms = [form for batch in batches for form in batch.detail[0]]
            if self.moments is not None:
                forms = _less_fit(forms, self.moments)
                scales = np.concatenate([batch.detail[1] for batch in batches])
                samples = scales * np.concatenate([form.weights @ form.values for form in forms])
            if self.distribution == "gaussian" and self.method != "hutchinson":
                return float(samples.mean()), self._spectral(forms, len(samples), confidence)
        fraction = self.width / self.operator.size if self.method == "bolt" else 0.0
        return float(samples.mean()), sample_spread(samples, confidence, fraction)

    def _unit_probes(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The probes, and the factors that turn their quadratic forms into estimates of the trace."""
        size = self.operator.size
        scales = np.full(self.width, float(size))
        if self.method == "bolt":
            return orthonormal_probes(rng, size, self.width, self.distribution), scales
        probes = random_probes(rng, size, self.width, self.distribution)
        squares = np.einsum("ij,ij->j", probes, probes)
        return probes / np.sqrt(squares), squares if self.method == "hutchinson" else scales

    def _spectral(self, forms: list[Forms], probes: int, confidence: float) -> Spread:
        _, values, weights = _spectrum(forms)
        width = len(forms[0].weights)
        return spectral_spread(values, weights, self.operator.size, width, probes // width, confidence)


def _spectrum(forms: list[Forms]) -> tuple[Array, Array, Array]:
    """Nodes, values and weights of the mean of all the rules."""
    return (
        np.concatenate([form.nodes for form in forms]),
        np.concatenate([form.values for form in forms]),
        np.concatenate([form.weights.mean(axis=0) for form in forms]) / len(forms),
    )


def _less_fit(forms: list[Forms], moments: Moments) -> list[Forms]:
    fits = np.split(moments.fit(*_spectrum(forms)), np.cumsum([len(form.nodes) for form in forms])[:-1])
    return [form._replace(values=form.values - fit) for form, fit in zip(forms, fits, strict=True)]
