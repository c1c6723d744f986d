"""Hutch++, XTrace and XNysTrace: tr F exactly on a sketch of its range, and by sampling on the rest.

For a semidefinite F and m probes, the error falls as 1/m, not 1/√m. Hutch++ has separate probes for the
sketch and the samples, and takes 3m products. In the other two, each probe samples what the sketch from all
the others leaves of F. XTrace takes 2m products and XNysTrace m. Each costs O(n m²) besides.

Meyer, Musco, Musco and Woodruff, "Hutch++: Optimal stochastic trace estimation" (2021), Algorithm 1.
Epperly, Tropp and Webber, "XTrace: Making the most of every sample in stochastic trace estimation" (2024).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hodlrkit.estimators._driver import Batch, QuadratureTarget, Sampler
from hodlrkit.estimators._estimate import Spread, sample_spread
from hodlrkit.estimators._products import CountedProducts
from hodlrkit.estimators._quadrature import Quadrature
from hodlrkit.linalg._factored import LinearMap
from hodlrkit.linalg._lanczos import BlockLanczos, lanczos, random_probes
from hodlrkit.linalg._tasks import run_task
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import NotPositiveDefiniteError

# Each sample is paired with this many others to estimate their covariance.
_PARTNERS = 4


def hutch_plus_plus(multiply: LinearMap, probes: Array, size: int, rescale: bool) -> tuple[Array, float]:
    """Return samples of tr F and their covariance, which is 0. The arguments are those of ``xtrace``."""
    sketch, tests = np.hsplit(probes, 2)
    basis = np.linalg.qr(multiply(sketch))[0]
    block = np.hstack([basis, tests - basis @ (basis.conj().T @ tests)])
    exact, sampled = np.split(_dots(block, multiply(block)).real, 2)
    return exact.sum() + sampled, 0.0


def xtrace(multiply: LinearMap, probes: Array, size: int, rescale: bool) -> tuple[Array, float]:
    """Return samples of tr F, and the covariance between two of them as a multiple of their variance.

    The probes may be coordinates in a subspace that holds them and their products; ``size`` is F's true
    size. With ``rescale``, the part of each probe outside the sketch is scaled to its expected length.
    """
    count = probes.shape[1]
    sketch = multiply(probes)
    basis, triangle = np.linalg.qr(sketch)
    images = multiply(basis)
    inside = basis.conj().T @ probes
    outside = probes - basis @ inside
    outside_images = sketch - images @ inside
    # F in the basis, and between the basis and the part of each probe that lies outside it.
    core = basis.conj().T @ images
    to_basis = basis.conj().T @ outside_images
    from_basis = images.conj().T @ outside
    own = _dots(outside, outside_images)
    lengths = _dots(outside, outside).real

    def estimates(dropped: list[Array]) -> Array:
        """The samples when, for each probe, these directions leave the basis."""
        returned = sum((direction * _dots(direction, inside) for direction in dropped), 0 * inside)
        forms = own + _dots(from_basis, returned) + _dots(returned, to_basis + core @ returned)
        if rescale:
            forms = forms * _ratio(size - count + len(dropped), lengths + _dots(returned, returned).real)
        return (np.trace(core) - sum(_dots(each, core @ each) for each in dropped) + forms).real

    return _leave_out(estimates, _duals(triangle))


def xnystrace(multiply: LinearMap, probes: Array, size: int, rescale: bool) -> tuple[Array, float]:
    """As XTrace with a Nyström approximation, which takes half the products but a semidefinite F."""
    count = probes.shape[1]
    sketch = multiply(probes)
    scale = np.abs(sketch).max()
    if scale == 0:
        return np.zeros(count), 0.0
    # A shift at the level of rounding keeps the core positive definite when F has low rank.
    sketch = sketch / scale
    shift = 16 * EPS * np.linalg.norm(sketch)
    sketch = sketch + shift * probes
    core = probes.conj().T @ sketch
    squares, rotation = np.linalg.eigh((core + core.conj().T) / 2)
    if squares[0] < -1e-8 * abs(squares[-1]):
        raise NotPositiveDefiniteError(
            'A is not positive semidefinite, as method="xnystrace" needs. Use method="xtrace".'
        )
    roots = np.sqrt(np.maximum(squares, EPS * squares[-1]))
    # The approximation is factor·factorᴴ, and the columns of ``inside`` stand for F^½ times the probes.
    factor = sketch @ (rotation / roots)
    inside = roots[:, None] * rotation.conj().T
    gram = factor.conj().T @ factor
    triangle = np.asarray(np.linalg.qr(probes, mode="r"))

    def estimates(dropped: list[Array], plain: list[Array]) -> Array:
        forms = sum(np.abs(_dots(direction, inside)) ** 2 for direction in dropped)
        if rescale:
            lengths = np.sum([np.abs(_dots(direction, triangle)) ** 2 for direction in plain], axis=0)
            forms = forms * _ratio(size - count + len(dropped), lengths)
        return (np.trace(gram) - sum(_dots(each, gram @ each) for each in dropped) + forms).real

    samples, covariance = _leave_out(estimates, _duals(inside), _duals(triangle))
    return scale * (samples - shift * size), covariance


SKETCHES = {"hutch++": hutch_plus_plus, "xtrace": xtrace, "xnystrace": xnystrace}


@dataclass(frozen=True, kw_only=True)
class Sketching(Sampler):
    """The methods that take out the dominant eigenvalues first: "hutch++", "xtrace" and "xnystrace".

    They need only the probes' inner products with f(A), f(A)² and f(A)³, which one block Lanczos run from
    the probes gives. So with a function f they work on f(T), for that run's small tridiagonal T.
    """

    method: str
    distribution: str

    def draw(self, multiply: CountedProducts, rng: np.random.Generator, target: QuadratureTarget) -> Batch:
        size = self.operator.size
        probes = random_probes(rng, size, self.width, self.distribution)
        if self.f.is_identity:
            samples, covariance = self._estimate(multiply, probes)
            return Batch(samples, self._rounding(samples), covariance=covariance)

        start, triangle = np.linalg.qr(probes)
        run = BlockLanczos(start, self.plan)
        for steps in self.plan.pauses(self.width):
            run_task(lanczos(run, steps), multiply)
            quadrature = Quadrature(run)
            forms = quadrature.forms(self.f, size)
            samples, covariance = self._estimate_on(quadrature.gauss.nodes, quadrature.first_rows, triangle)
            # The samples come from the Gauss rule, which is a step behind the best one.
            error = forms.error + abs(size * quadrature.gauss.mean(self.f) - forms.samples.mean())
            if run.steps > 1 and not run.exhausted:
                nodes, vectors = np.linalg.eigh(run.tridiagonal(run.steps - 1))
                previous = self._estimate_on(nodes, vectors[: self.width], triangle)[0]
                error = max(error, abs(samples.mean() - previous.mean()))
            rounding = forms.rounding + self._rounding(samples)
            batch = Batch(samples, rounding, error, resolved=False, forms=[forms], covariance=covariance)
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
        values = self.f(nodes)
        probes = first_rows.conj().T @ triangle
        # Nyström needs a semidefinite matrix, and a shift changes the trace by a known amount.
        shift = min(0.0, values.min()) if self.method == "xnystrace" else 0.0
        samples, covariance = self._estimate(lambda block: (values - shift)[:, None] * block, probes)
        return samples + shift * self.operator.size, covariance

    def _rounding(self, samples: Array) -> float:
        return 64 * EPS * math.sqrt(self.operator.size) * float(np.abs(samples).max())


def _leave_out(estimates: Callable[..., Array], *duals: Array) -> tuple[Array, float]:
    """The leave-one-out samples, and the covariance between two of them as a multiple of their variance.

    Column i of a dual is the direction that leaves the basis when probe i leaves the sketch.
    The samples share their sketches, so their variance alone understates the error. The covariance of samples
    i and j is the mean product of how each changes when the other's probe leaves the sketch too.
    """
    samples = estimates(*([dual] for dual in duals))
    unit = np.abs(samples - samples.mean()).max()
    if unit == 0:
        return samples, 0.0

    def change(offset: int) -> Array:
        pairs = []
        for dual in duals:
            other = np.roll(dual, -offset, axis=1)
            for _ in range(2):  # Gram–Schmidt loses orthogonality in one pass.
                other = _unit(other - dual * _dots(dual, other))
            pairs.append([dual, other])
        return (samples - estimates(*pairs)) / unit

    offsets = range(1, min(_PARTNERS, len(samples) // 2) + 1)
    covariance = np.mean([change(offset) * np.roll(change(-offset), -offset) for offset in offsets])
    return samples, max(0.0, float(covariance / np.var((samples - samples.mean()) / unit, ddof=1)))


def _duals(square: Array) -> Array:
    """Unit columns, each orthogonal to all the columns of ``square`` but its own."""
    left, strengths, right = np.linalg.svd(square)
    return _unit((left / np.maximum(strengths / (strengths[0] or 1), EPS)) @ right)


def _unit(columns: Array) -> Array:
    return columns * _ratio(1, np.linalg.norm(columns, axis=0))


def _ratio(numerator: float, denominators: Array) -> Array:
    return numerator / np.where(denominators > 0, denominators, math.inf)


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->j", left.conj(), right)
