"""The derivative of a scikit-learn kernel in one entry of its ``theta``, as a kernel of its own."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels as known

from hodlrkit.operators._evaluators import CompiledKernel, has_white_part
from hodlrkit.operators._formula import (
    COSINE,
    DAMPED_POLYNOMIAL,
    DAMPED_RECIPROCAL,
    GAUSSIAN,
    LOGARITHM,
    PERIODIC,
    POLYNOMIAL,
    RATIONAL,
    RadialFactor,
    Term,
    expand_kernel,
    multiply_terms,
)
from hodlrkit.support._checks import Array

_TILE = 96
_STEP = 1e-4
_LINEAR, _SQUARE = (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
# cos(2π(r − ¼)) is sin 2πr.
_SINE = (0.25, 0.0, 0.0)


def derivative(
    kernel: Any, index: int, points: Array
) -> tuple[CompiledKernel | Callable[[Array, Array], Array], Array]:
    """The derivative between two sets of points, and what it has on the diagonal only."""
    if (terms := _terms(kernel, index)) is not None:
        formula = CompiledKernel(terms, points.shape[1])
        return formula, formula.white_noise(points)

    def cross(left: Array, right: Array) -> Array:
        return _cross(kernel, index, left, right)

    if not has_white_part(kernel):
        return cross, np.zeros(len(points))
    white = [
        (kernel(run, eval_gradient=True)[1][..., index] - cross(run, run)).diagonal() for run in _runs(points)
    ]
    return cross, np.concatenate(white)


def _split(kernel: Any, index: int) -> tuple[Any, int, Any]:
    """Of a sum or a product: the part that owns the index, the index there, and the other part."""
    count = kernel.k1.n_dims
    return (kernel.k1, index, kernel.k2) if index < count else (kernel.k2, index - count, kernel.k1)


def _terms(kernel: Any, index: int) -> list[Term] | None:
    if type(kernel) in (known.Sum, known.Product):
        part, index, other = _split(kernel, index)
        terms, rest = _terms(part, index), expand_kernel(other)
        if type(kernel) is known.Sum:
            return terms
        return None if terms is None or rest is None else multiply_terms(terms, rest)
    if type(kernel) is known.Exponentiation or (whole := expand_kernel(kernel)) is None:
        return None
    if not whole[0].factors:
        return whole
    names = [each.name for each in kernel.hyperparameters if not each.fixed for _ in range(each.n_elements)]
    products = _products(whole[0].factors, names[index], index)
    return [Term(coefficient, tuple(factors)) for coefficient, *factors in products]


def _products(factors: tuple[RadialFactor, ...], name: str, index: int) -> list[tuple[Any, ...]]:
    """The derivative of a basic kernel, as rows of a coefficient and factors."""
    first, weights = factors[0], np.ravel(factors[0].weights)
    depth = first.parameters[0]
    if name in ("frequency", "periodicity"):
        cycles = factors[-1].weights
        coefficient = -2 * math.pi if name == "frequency" else depth * math.pi
        return [
            (
                coefficient,
                first,
                RadialFactor(POLYNOMIAL, cycles, _LINEAR),
                RadialFactor(COSINE, cycles, _SINE),
            )
        ]
    if first.kind == PERIODIC:
        return [(2 * depth, first, *[RadialFactor(COSINE, weights / 2, _SINE)] * 2)]
    square = RadialFactor(
        POLYNOMIAL, weights * (np.arange(len(weights)) == index) if len(weights) > 1 else weights, _SQUARE
    )
    if first.kind == GAUSSIAN:
        return [(2.0, first, square)]
    if first.kind == RATIONAL:
        steeper = RadialFactor(RATIONAL, weights, (depth + 1, 0.0, 0.0))
        if name == "alpha":
            return [(depth, steeper, square), (-depth, first, RadialFactor(LOGARITHM, weights))]
        return [(2 * depth, steeper, square)]
    _, linear, quadratic = first.parameters
    if linear and len(weights) == 1 and not quadratic:
        return [(1.0, RadialFactor(DAMPED_POLYNOMIAL, weights, _SQUARE))]
    if linear:
        return [(1.0, RadialFactor(DAMPED_POLYNOMIAL, weights, (1 - 2 * quadratic, quadratic, 0.0)), square)]
    return [(1.0, RadialFactor(DAMPED_RECIPROCAL, weights), square, *factors[1:])]


def _cross(kernel: Any, index: int, left: Array, right: Array) -> Array:
    if type(kernel) in (known.Sum, known.Product):
        part, index, other = _split(kernel, index)
        return _cross(part, index, left, right) * (1.0 if type(kernel) is known.Sum else other(left, right))
    if type(kernel) is known.Exponentiation:
        inner, base = _cross(kernel.kernel, index, left, right), kernel.kernel(left, right)
        return kernel.exponent * np.where(inner == 0, 1.0, base) ** (kernel.exponent - 1) * inner
    if (terms := _terms(kernel, index)) is not None:
        return CompiledKernel(terms, left.shape[1]).cross(left, right)
    if type(kernel) is known.Matern:
        return _matern(kernel, index, left, right)
    if type(kernel) is known.DotProduct:
        return np.full((len(left), len(right)), 2 * kernel.sigma_0**2)
    if type(kernel) is known.PairwiseKernel:
        # Its own one-sided differences are too noisy to compress.
        above, below = (kernel.clone_with_theta(kernel.theta + step)(left, right) for step in (_STEP, -_STEP))
        return (above - below) / (2 * _STEP)

    # A kernel gives its gradient only between one set of points and itself.
    def tile(these: Array, those: Array) -> Array:
        return kernel(np.vstack([these, those]), eval_gradient=True)[1][: len(these), len(these) :, index]

    return np.block([[tile(these, those) for those in _runs(right)] for these in _runs(left)])


def _matern(kernel: Any, index: int, left: Array, right: Array) -> Array:
    """For a general ν, scikit-learn's finite differences are too noisy to compress."""
    nu, weights = kernel.nu, math.sqrt(2 * kernel.nu) / np.ravel(kernel.length_scale)
    left, right = left * weights, right * weights
    r = cdist(left, right)
    square = r**2 if len(weights) == 1 else np.subtract.outer(left[:, index], right[:, index]) ** 2
    r[r == 0] = 1.0
    return 2 ** (1 - nu) / math.gamma(nu) * r ** (nu - 1) * scipy.special.kv(nu - 1, r) * square


def _runs(points: Array) -> list[Array]:
    return np.split(points, range(_TILE, len(points), _TILE))
