"""Hutch++, XTrace and XNysTrace: tr F exactly on a sketch of its range, and by sampling on the rest.

For a semidefinite F and m probes, the error falls as 1/m, not 1/√m. Hutch++ has separate probes for the
sketch and the samples, and takes 3m products. In the other two, each probe samples what the sketch from all
the others leaves of F. XTrace takes 2m products and XNysTrace m. Each costs O(n m²) besides.

Meyer, Musco, Musco and Woodruff, "Hutch++: Optimal stochastic trace estimation" (2021), Algorithm 1.
Epperly, Tropp and Webber, "XTrace: Making the most of every sample in stochastic trace estimation" (2024).
"""

import math
from collections.abc import Callable

import numpy as np

from hodlrkit.linalg._factored import LinearMap
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import NotPositiveDefiniteError

# Each sample is paired with this many others to estimate their covariance.
_PARTNERS = 4


def hutch_plus_plus(multiply: LinearMap, probes: Array, size: int, rescale: bool) -> tuple[Array, float]:
    """Return samples of tr F and their covariance, which is 0. The arguments are those of ``xtrace``."""
    sketch, tests = np.hsplit(probes, 2)
    basis = np.linalg.qr(multiply(sketch))[0]
    block = np.hstack([basis, tests - basis @ (basis.conj().T @ tests)])
    exact, sampled = np.split(np.einsum("ij,ij->j", block.conj(), multiply(block)).real, 2)
    return exact.sum() + sampled, 0.0


def xtrace(multiply: LinearMap, probes: Array, size: int, rescale: bool) -> tuple[Array, float]:
    """Return samples of tr F, and the covariance between two of them as a multiple of their variance.

    The probes may be coordinates in a subspace that holds them and their products; ``size`` is F's true
    size. With ``rescale``, the part of each probe outside the sketch is scaled to its expected length.
    """
    count, sketch = probes.shape[1], multiply(probes)
    basis, triangle = np.linalg.qr(sketch)
    images = multiply(basis)
    inside = basis.conj().T @ probes
    outside, outside_images = probes - basis @ inside, sketch - images @ inside
    # F in the basis, and between the basis and the part of each probe that lies outside it.
    core, to_basis = basis.conj().T @ images, basis.conj().T @ outside_images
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
    count, sketch = probes.shape[1], multiply(probes)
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
    factor, inside = sketch @ (rotation / roots), roots[:, None] * rotation.conj().T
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
            for _ in range(2):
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
