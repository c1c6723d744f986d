"""How each method of ``trace`` draws one batch of samples, and pools batches into an estimate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hodlrkit.estimators._bolt import bolt
from hodlrkit.estimators._control_variates import Moments
from hodlrkit.estimators._driver import Batch, QuadratureTarget
from hodlrkit.estimators._hutchinson import hutchinson
from hodlrkit.estimators._hutchpp import hutch_plus_plus
from hodlrkit.estimators._integrand import Integrand
from hodlrkit.estimators._intervals import EXACT, Spread, sample_spread, spectral_spread
from hodlrkit.estimators._products import CountedProducts
from hodlrkit.estimators._quadrature import Forms, Quadrature, lanczos_quadrature
from hodlrkit.estimators._xtrace import xnystrace, xtrace
from hodlrkit.linalg._checked import CheckedOperator
from hodlrkit.linalg._factored import LinearMap
from hodlrkit.linalg._lanczos import BlockLanczos, LanczosPlan, lanczos
from hodlrkit.linalg._probes import orthonormal_probes, random_probes
from hodlrkit.linalg._tasks import run_task
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._progress import Reporter

SKETCHES = {"hutch++": hutch_plus_plus, "xtrace": xtrace, "xnystrace": xnystrace}


@dataclass(frozen=True)
class BlockSampler:
    """The settings of every method that starts from a block of random vectors."""

    operator: CheckedOperator
    f: Integrand
    method: str
    distribution: str
    width: int
    plan: LanczosPlan
    threaded: bool
    check_symmetry: bool
    control_variates: Moments | None

    def _products(self, report: Reporter | None) -> CountedProducts:
        report = None if self.f.is_identity else report
        return CountedProducts(self.operator, self.check_symmetry, report, self.plan.most_steps)


class Exact(BlockSampler):
    """A block that spans the whole space, which leaves nothing to chance."""

    def draw(
        self, rng: np.random.Generator, target: QuadratureTarget, report: Reporter | None = None
    ) -> Batch:
        multiply = self._products(None)
        matrix = multiply(np.eye(self.operator.size))
        nodes = matrix.diagonal().real if self.f.is_identity else np.linalg.eigvalsh(matrix)
        total = self.f.checked(nodes).sum(keepdims=True)
        return Batch(total, multiply.matvecs, float(self.f.rounding(nodes).sum()))

    def pool(self, batches: Sequence[Batch], confidence: float) -> tuple[float, Spread]:
        return float(batches[0].samples[0]), EXACT


class Probing(BlockSampler):
    """The methods that average quadratic forms: "bolt", "slq" and "hutchinson"."""

    def draw(
        self, rng: np.random.Generator, target: QuadratureTarget, report: Reporter | None = None
    ) -> Batch:
        size, multiply = self.operator.size, self._products(report)
        if self.f.is_identity:
            probes = self._probes(rng)
            terms = (probes * multiply(probes)).real
            rounding = 16 * EPS * float(np.abs(terms).sum()) / self.width
            return Batch(terms.sum(axis=0), multiply.matvecs, rounding)

        def is_accurate(*forms: Forms) -> bool:
            batch = Batch.of(forms, 0)
            value, spread = self.pool([batch], 0.95)
            # A lone probe has no scatter, but its spectrum tells how much there would be.
            stderr = spread.stderr if np.isfinite(spread.stderr) else self._spectral(forms, 0.95).stderr
            return target.is_met(batch, value, stderr)

        if self.method == "bolt":
            task = bolt(self.f, size, self.width, self.plan, is_accurate, rng, self.distribution)
            forms = [run_task(task, multiply)]
        else:
            forms = run_task(hutchinson(self.f, self._probes(rng), self.plan, is_accurate), multiply)
        return Batch.of(forms, multiply.matvecs)

    def pool(self, batches: Sequence[Batch], confidence: float) -> tuple[float, Spread]:
        samples = np.concatenate([batch.samples for batch in batches])
        forms = [form for batch in batches for form in batch.forms]
        if self.control_variates is not None:
            fit = self.control_variates.fit(*_mean_rule(forms))
            fits = np.split(fit, np.cumsum([len(form.nodes) for form in forms])[:-1])
            forms = [form._replace(values=form.values - fit) for form, fit in zip(forms, fits, strict=True)]
            samples = np.concatenate([form.samples for form in forms])
        if forms and self.distribution == "gaussian" and self.method != "hutchinson":
            return float(samples.mean()), self._spectral(forms, confidence)
        fraction = self.width / self.operator.size if self.method == "bolt" else 0.0
        return float(samples.mean()), sample_spread(samples, confidence, fraction)

    def _probes(self, rng: np.random.Generator) -> Array:
        """Columns z with E[z zᵀ] = I: orthogonal for "bolt", and of length √n unless for "hutchinson"."""
        size = self.operator.size
        if self.method == "bolt":
            return math.sqrt(size) * orthonormal_probes(rng, size, self.width, self.distribution)
        probes = random_probes(rng, size, self.width, self.distribution)
        return probes * (math.sqrt(size) / np.linalg.norm(probes, axis=0)) if self.method == "slq" else probes

    def _spectral(self, forms: Sequence[Forms], confidence: float) -> Spread:
        _, values, weights = _mean_rule(forms)
        width = len(forms[0].weights)
        return spectral_spread(values, weights, self.operator.size, width, len(forms), confidence)


class Sketching(BlockSampler):
    """The methods that take out the dominant eigenvalues first: "hutch++", "xtrace" and "xnystrace".

    They need only the probes' inner products with f(A), f(A)² and f(A)³, which one block Lanczos run from
    the probes gives. So with a function f they work on f(T), for that run's small tridiagonal T.
    """

    def draw(
        self, rng: np.random.Generator, target: QuadratureTarget, report: Reporter | None = None
    ) -> Batch:
        size, multiply = self.operator.size, self._products(report)
        probes = random_probes(rng, size, self.width, self.distribution)
        if self.f.is_identity:
            samples, covariance = self._estimate(multiply, probes)
            return Batch(samples, multiply.matvecs, self._rounding(samples), covariance=covariance)

        start, triangle = np.linalg.qr(probes)
        run = BlockLanczos(start, self.plan)
        for steps in self.plan.pauses(self.width):
            run_task(lanczos(run, steps), multiply)
            quadrature = Quadrature(run)
            forms = lanczos_quadrature(quadrature, self.f, size)
            samples, covariance = self._estimate_on(quadrature.gauss.nodes, quadrature.first_rows, triangle)
            # The samples come from the Gauss rule, which is a step behind the best one.
            error = forms.error + abs(size * quadrature.gauss.mean(self.f) - forms.samples.mean())
            if run.steps > 1 and not run.exhausted:
                nodes, vectors = np.linalg.eigh(run.tridiagonal(run.steps - 1))
                previous = self._estimate_on(nodes, vectors[: self.width], triangle)[0]
                error = max(error, abs(samples.mean() - previous.mean()))
            rounding = forms.rounding + self._rounding(samples)
            batch = Batch(samples, multiply.matvecs, rounding, error, False, [forms], covariance)
            value, spread = self.pool([batch], 0.95)
            if run.exhausted or target.is_met(batch, value, spread.stderr):
                return batch._replace(resolved=True)
        return batch

    def pool(self, batches: Sequence[Batch], confidence: float) -> tuple[float, Spread]:
        samples = np.array([batch.samples for batch in batches])
        means = samples.mean(axis=1, keepdims=True)
        # Stretch each batch about its mean until its scatter accounts for the covariance within it.
        stretch = np.sqrt([[1 + samples.shape[1] * batch.covariance] for batch in batches])
        return float(means.mean()), sample_spread((means + stretch * (samples - means)).ravel(), confidence)

    def _estimate(self, multiply: LinearMap, probes: Array) -> tuple[Array, float]:
        # Only a Gaussian probe stays isotropic when its part outside the sketch is rescaled.
        return SKETCHES[self.method](multiply, probes, self.operator.size, self.distribution == "gaussian")

    def _estimate_on(self, nodes: Array, first_rows: Array, triangle: Array) -> tuple[Array, float]:
        """Run the method in the basis of the Ritz vectors, where f(T) is diagonal."""
        values, probes = self.f(nodes), first_rows.conj().T @ triangle
        # Nyström needs a semidefinite matrix, and a shift changes the trace by a known amount.
        shift = min(0.0, values.min()) if self.method == "xnystrace" else 0.0
        samples, covariance = self._estimate(lambda block: (values - shift)[:, None] * block, probes)
        return samples + shift * self.operator.size, covariance

    def _rounding(self, samples: Array) -> float:
        return 64 * EPS * math.sqrt(self.operator.size) * float(np.abs(samples).max())


def _mean_rule(forms: Sequence[Forms]) -> tuple[Array, Array, Array]:
    """Nodes, values and weights of the mean of all the rules, which approximates the spectrum."""
    return (
        np.concatenate([form.nodes for form in forms]),
        np.concatenate([form.values for form in forms]),
        np.concatenate([form.weights.mean(axis=0) for form in forms]) / len(forms),
    )
