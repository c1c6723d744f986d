"""Estimators that take out the dominant eigenvalues first, for a matrix or a function of it."""

import math
from collections.abc import Sequence

import numpy as np

from hodlrkit.estimators._batches import Batch, Goal
from hodlrkit.estimators._deflation import Multiply, hutch_plus_plus, xnystrace, xtrace
from hodlrkit.estimators._depth import quadratic_forms
from hodlrkit.estimators._intervals import Spread, sample_spread
from hodlrkit.estimators._probes import random_probes
from hodlrkit.estimators._probing import BlockSampler
from hodlrkit.estimators._products import Products
from hodlrkit.estimators._quadrature import Quadrature
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._progress import Reporter

SKETCHES = {"hutch++": hutch_plus_plus, "xtrace": xtrace, "xnystrace": xnystrace}


class Sketching(BlockSampler):
    """With a function f, one block Lanczos run from the probes serves for all products with f(A).

    The methods need only the probes' inner products with f(A), f(A)² and f(A)³, which the run's quadrature
    gives. So they work on f(T) for the small block tridiagonal T.
    """

    def draw(self, rng: np.random.Generator, goal: Goal, report: Reporter | None = None) -> Batch:
        size, multiply = self.operator.size, Products(self.operator, self.verify)
        probes = random_probes(rng, size, self.width, self.distribution)
        if self.f.f is None:
            samples, covariance = self._estimate(multiply, probes)
            rounding = 64 * EPS * math.sqrt(size) * float(np.abs(samples).max())
            return Batch(samples, multiply.matvecs, rounding, detail=covariance)

        start, triangle = np.linalg.qr(probes)
        run = self._lanczos(start)
        for _ in self.depth.checkpoints([run], multiply, report):
            quadrature = Quadrature(run)
            forms = quadratic_forms(quadrature, self.f)
            coordinates = quadrature.ritz_vectors[: self.width].conj().T @ triangle
            samples, covariance = self._estimate_diagonal(self.f(quadrature.gauss.nodes), coordinates)
            error = 0.0
            if not run.exhausted:
                # The samples come from the Gauss rule, which is a step behind the best one.
                lag = abs(quadrature.gauss.mean(self.f) - quadrature.best(self.f).mean(self.f))
                error = size * (forms.error + lag)
                if run.steps > 1:
                    nodes, vectors = np.linalg.eigh(run.tridiagonal(run.steps - 1))
                    previous = self._estimate_diagonal(
                        self.f(nodes), vectors[: self.width].conj().T @ triangle
                    )
                    error = max(error, abs(samples.mean() - previous[0].mean()))
            rounding = size * forms.rounding + 64 * EPS * math.sqrt(size) * float(np.abs(samples).max())
            batch = Batch(samples, multiply.matvecs, rounding, error, False, covariance)
            value, spread = self.pool([batch], 0.95)
            if goal.is_met(batch, run.steps, value, spread.stderr, size * forms.magnitude):
                return batch._replace(settled=True)
        return batch

    def pool(self, batches: Sequence[Batch], confidence: float) -> tuple[float, Spread]:
        samples = np.array([batch.samples for batch in batches])
        means = samples.mean(axis=1, keepdims=True)
        # Stretch each batch about its mean until its scatter accounts for the covariance within it.
        stretch = np.sqrt([[1 + samples.shape[1] * batch.detail] for batch in batches])
        return float(means.mean()), sample_spread((means + stretch * (samples - means)).ravel(), confidence)

    def _estimate(self, multiply: Multiply, probes: Array) -> tuple[Array, float]:
        # Only a Gaussian probe stays isotropic when its part outside the sketch is rescaled.
        return SKETCHES[self.method](multiply, probes, self.operator.size, self.distribution == "gaussian")

    def _estimate_diagonal(self, values: Array, probes: Array) -> tuple[Array, float]:
        # Nyström needs a semidefinite matrix, and a shift changes the trace by a known amount.
        shift = min(0.0, values.min()) if self.method == "xnystrace" else 0.0
        samples, covariance = self._estimate(lambda block: (values - shift)[:, None] * block, probes)
        return samples + shift * self.operator.size, covariance
