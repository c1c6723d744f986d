"""Rewrite a scikit-learn kernel as a sum of products of radial factors, which compiled code can evaluate."""

import itertools
import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from hodlrkit.support._checks import Array

# What a factor computes from the scaled distance r and its parameters (a, b, c).
GAUSSIAN = 0  # exp(−r²)
DAMPED_POLYNOMIAL = 1  # (a + b r + c r²) exp(−r)
RATIONAL = 2  # (1 + r²)^(−a)
PERIODIC = 3  # exp(−a sin²(π r))
COSINE = 4  # cos(2π (r − a))
POLYNOMIAL = 5  # a + b r + c r²
DAMPED_RECIPROCAL = 6  # exp(−r) / r, and 0 at r = 0
LOGARITHM = 7  # log(1 + r²)

# The columns of a formula's table, which has one row per factor. The axis weights follow.
KIND, COEFFICIENT, STARTS_TERM, ENDS_TERM, PARAMETERS, WEIGHTS = 0, 1, 2, 3, 4, 7

_MAX_TERMS = 64
_MATERN_POLYNOMIALS = {0.5: (1.0, 0.0, 0.0), 1.5: (1.0, 1.0, 0.0), 2.5: (1.0, 1.0, 1 / 3)}


@dataclass(frozen=True)
class RadialFactor:
    kind: int
    weights: Any  # r is the norm of weights × (x − y): one weight, or one per axis
    parameters: tuple[float, float, float] = (0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Term:
    coefficient: float
    factors: tuple[RadialFactor, ...] = ()
    white: bool = False  # present on the diagonal only


def expand_kernel(kernel: Any) -> list[Term] | None:
    """Return the kernel's terms, or None if it has a part without a formula. A subclass has none."""
    known = sys.modules.get("sklearn.gaussian_process.kernels")
    if known is None:
        return None
    kind = type(kernel)
    if kind in (known.Sum, known.Product):
        left, right = expand_kernel(kernel.k1), expand_kernel(kernel.k2)
        if left is None or right is None:
            return None
        return left + right if kind is known.Sum else multiply_terms(left, right)
    if kind is known.Exponentiation:
        base = terms = expand_kernel(kernel.kernel)
        if base is None or kernel.exponent not in range(1, 7):
            return None
        for _ in range(int(kernel.exponent) - 1):
            terms = multiply_terms(terms, base) if terms is not None else None
        return terms
    if kind is known.ConstantKernel:
        return [Term(float(kernel.constant_value))]
    if kind is known.WhiteKernel:
        return [Term(float(kernel.noise_level), white=True)]
    factors = _factors(kernel, known)
    return None if factors is None else [Term(1.0, factors)]


def multiply_terms(left: list[Term], right: list[Term]) -> list[Term] | None:
    if len(left) * len(right) > _MAX_TERMS:
        return None
    return [
        Term(a.coefficient * b.coefficient, a.factors + b.factors, a.white or b.white)
        for a, b in itertools.product(left, right)
    ]


def tabulate(terms: list[Term], dimension: int) -> Array:
    """The table that compiled code reads. White terms are left out."""
    rows = []
    for term in [term for term in terms if not term.white] or [Term(0.0)]:
        factors = term.factors or (RadialFactor(POLYNOMIAL, 0.0, (1.0, 0.0, 0.0)),)
        for place, factor in enumerate(factors):
            weights = np.ravel(factor.weights)
            if len(weights) not in (1, dimension):
                raise ValueError(
                    f"kernel has {len(weights)} length scales, but points has {dimension} columns. "
                    "Give one length scale, or one per column."
                )
            ends = (place == 0, place == len(factors) - 1)
            head = [factor.kind, term.coefficient, *ends, *factor.parameters]
            rows.append(head + weights.tolist() * (dimension // len(weights)))
    table = np.array(rows, dtype=np.float64)
    if not np.isfinite(table).all():
        raise ValueError(
            "kernel has a hyperparameter that is zero, NaN or infinite. Give it positive values."
        )
    return table


def _factors(kernel: Any, known: Any) -> tuple[RadialFactor, ...] | None:
    kind, ours = type(kernel), sys.modules.get("hodlrkit.kernels")
    if kind is known.RBF or (kind is known.Matern and kernel.nu == math.inf):
        return (RadialFactor(GAUSSIAN, math.sqrt(0.5) * _inverse(kernel.length_scale)),)
    if kind is known.Matern and kernel.nu in _MATERN_POLYNOMIALS:
        weights = math.sqrt(2 * kernel.nu) * _inverse(kernel.length_scale)
        return (RadialFactor(DAMPED_POLYNOMIAL, weights, _MATERN_POLYNOMIALS[kernel.nu]),)
    if kind is known.RationalQuadratic:
        weights = np.sqrt(0.5 * _inverse(kernel.alpha)) * _inverse(kernel.length_scale)
        return (RadialFactor(RATIONAL, weights, (float(kernel.alpha), 0.0, 0.0)),)
    if kind is known.ExpSineSquared:
        depth = 2 * _inverse(kernel.length_scale).item() ** 2
        return (RadialFactor(PERIODIC, _inverse(kernel.periodicity), (depth, 0.0, 0.0)),)
    if ours is not None and kind is ours.OscillatoryExponential:
        decay = RadialFactor(DAMPED_POLYNOMIAL, _inverse(kernel.length_scale), _MATERN_POLYNOMIALS[0.5])
        return (decay, RadialFactor(COSINE, kernel.frequency))
    return None


def _inverse(value: Any) -> Array:
    with np.errstate(divide="ignore"):
        return 1 / np.asarray(value, dtype=np.float64)
