"""tr f(A) as a mean of random quadratic forms: BOLT, and Hutchinson's estimator, which it improves on.

For V of shape (n, b) with orthonormal columns, (n / b) tr(Vᵀ f(A) V) is unbiased. BOLT takes that trace by
block Lanczos and Gauss quadrature. Hutchinson's estimator takes zᵀ f(A) z for independent vectors z, each by
scalar Lanczos. With z scaled to length √n, that is stochastic Lanczos quadrature (SLQ). Cost: one product for
each probe and step, and for BOLT O(n b² steps²) besides.

Yeon, Ghosal and Anitescu, "BOLT: Block-Orthonormal Lanczos for Trace Estimation of Matrix Functions",
Algorithm 2.1. Hutchinson, "A stochastic estimator of the trace of the influence matrix for Laplacian
smoothing splines" (1989). Ubaru, Chen and Saad, "Fast estimation of tr(f(A)) via stochastic Lanczos
quadrature" (2017).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from hodlrkit.estimators._driver import Batch, QuadratureTarget, Sampler
from hodlrkit.estimators._estimate import Spread, sample_spread, spectral_spread
from hodlrkit.estimators._products import CountedProducts
from hodlrkit.estimators._quadrature import Forms, Integrand, quadrature_until
from hodlrkit.linalg._lanczos import BlockLanczos, LanczosPlan, orthonormal_probes, random_probes
from hodlrkit.linalg._tasks import Task, run_task
from hodlrkit.support._checks import EPS, Array


def bolt(
    f: Integrand,
    size: int,
    width: int,
    plan: LanczosPlan,
    is_accurate: Callable[[Forms], bool],
    rng: np.random.Generator,
    distribution: str = "gaussian",
) -> Task[Forms]:
    """One block of the algorithm. The mean of the samples, over any number of blocks, estimates tr f(A).

    The paper fixes the number of steps. Here they go on until ``is_accurate`` accepts the quadrature.
    """
    run = BlockLanczos(orthonormal_probes(rng, size, width, distribution), plan)
    (forms,) = yield from quadrature_until(is_accurate, f, [run], scales=[size])
    return forms


def hutchinson(
    f: Integrand, probes: Array, plan: LanczosPlan, is_accurate: Callable[..., bool]
) -> Task[list[Forms]]:
    """zᵀ f(A) z for each column z. The runs go on together until ``is_accurate(*forms)``."""
    lengths = np.linalg.norm(probes, axis=0)
    runs = [BlockLanczos(z[:, None] / length, plan) for z, length in zip(probes.T, lengths, strict=True)]
    return quadrature_until(is_accurate, f, runs, scales=list(lengths**2))


class Moments(NamedTuple):
    """The mean and the standard deviation of the eigenvalues, which give the trace of any quadratic in A.

    That quadratic is a *control variate*: only what it leaves of f is sampled.
    """

    mean: float
    deviation: float

    @classmethod
    def of(cls, matrix: Any) -> "Moments":
        if scipy.sparse.issparse(matrix):
            if not matrix.has_canonical_format:
                matrix = matrix.copy()
                matrix.sum_duplicates()
            entries = matrix.data
        elif isinstance(matrix, np.ndarray):
            entries = matrix.ravel(order="K")
        else:
            raise TypeError(
                "control_variates needs the entries of A. Pass an array or a sparse matrix, with no "
                "preconditioner, or leave it out."
            )
        size = matrix.shape[0]
        mean = float(matrix.diagonal().real.mean())
        root_mean_square = scipy.linalg.norm(entries, check_finite=False) / math.sqrt(size)
        if root_mean_square <= abs(mean) * (1 + 1e-10):
            # The difference below would be mostly rounding, and so narrow a spectrum needs no square.
            return cls(mean, 0.0)
        return cls(mean, root_mean_square * math.sqrt(1 - (mean / root_mean_square) ** 2))

    def fit(self, nodes: Array, values: Array, weights: Array) -> Array:
        """At the nodes, the quadratic of zero trace that leaves ``values`` with the least variance."""
        if self.deviation == 0:
            basis = (nodes - self.mean)[:, None] / (abs(self.mean) or 1)
        else:
            standard = (nodes - self.mean) / self.deviation
            basis = np.column_stack([standard, standard**2 - 1])
        root = np.sqrt(weights)
        centred = root[:, None] * (basis - weights @ basis)
        # Directions in which the spectrum barely varies would get huge coefficients.
        inverse = scipy.linalg.pinv(centred, atol=1e-12, rtol=1e-6)
        return basis @ (inverse @ (root * (values - weights @ values)))


@dataclass(frozen=True, kw_only=True)
class Probing(Sampler):
    """The methods that average quadratic forms: "bolt", "slq" and "hutchinson"."""

    method: str
    distribution: str
    moments: Moments | None

    def draw(self, multiply: CountedProducts, rng: np.random.Generator, target: QuadratureTarget) -> Batch:
        size = self.operator.size
        if self.f.is_identity:
            probes = self._probes(rng)
            terms = (probes * multiply(probes)).real
            rounding = 16 * EPS * float(np.abs(terms).sum()) / self.width
            return Batch(terms.sum(axis=0), rounding)

        def is_accurate(*forms: Forms) -> bool:
            batch = Batch.of(forms)
            value, spread = self.pool([batch], 0.95)
            # A lone probe has no scatter, but its spectrum tells how much there would be.
            stderr = spread.stderr if np.isfinite(spread.stderr) else self._spectral(forms, 0.95).stderr
            return target.is_met(batch, value, stderr)

        if self.method == "bolt":
            task = bolt(self.f, size, self.width, self.plan, is_accurate, rng, self.distribution)
            forms = [run_task(task, multiply)]
        else:
            forms = run_task(hutchinson(self.f, self._probes(rng), self.plan, is_accurate), multiply)
        return Batch.of(forms)

    def pool(self, batches: Sequence[Batch], confidence: float) -> tuple[float, Spread]:
        samples = np.concatenate([batch.samples for batch in batches])
        forms = [form for batch in batches for form in batch.forms]
        if self.moments is not None:
            fit = self.moments.fit(*_mean_rule(forms))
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


def _mean_rule(forms: Sequence[Forms]) -> tuple[Array, Array, Array]:
    """Nodes, values and weights of the mean of all the rules, which approximates the spectrum."""
    return (
        np.concatenate([form.nodes for form in forms]),
        np.concatenate([form.values for form in forms]),
        np.concatenate([form.weights.mean(axis=0) for form in forms]) / len(forms),
    )
