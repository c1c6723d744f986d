"""Functions of a large operator as fixed polynomials, which unlike a Krylov solve are exactly linear."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.fft
import scipy.linalg

from hodlrkit.estimators._lanczos import BlockLanczos
from hodlrkit.estimators._probes import orthonormal_probes
from hodlrkit.estimators._quadrature import Function
from hodlrkit.support._checks import Array

Map: TypeAlias = Callable[[Array], Array]

#: The relative error of ``accurate_polynomial``.
TOLERANCE = 1e-4


def extreme_ritz_values(multiply: Map, size: int, steps: int) -> tuple[float, float, float]:
    """The smallest Ritz value, its residual, and the largest Ritz value with its residual added."""
    run = BlockLanczos(orthonormal_probes(np.random.default_rng(0), size, 1), keep_basis=steps >= size)
    while run.steps < steps and not run.exhausted:
        run.advance(multiply(run.block))
    couplings = np.array([np.abs(block).sum() for block in run.residual_blocks])
    values, vectors = scipy.linalg.eigh_tridiagonal(np.ravel(run.diagonal_blocks), couplings[:-1])
    residuals = np.abs(vectors[-1]) * couplings[-1]
    return float(values[0]), float(residuals[0]), float(values[-1] + residuals[-1])


def polynomial(multiply: Map, f: Function, low: float, high: float, degree: int) -> Map:
    """The interpolant of f on [low, high], exact at both ends, applied to the matrix."""
    middle, radius = (high + low) / 2, (high - low) / 2
    nodes = low + radius * (1 + np.cos(np.pi * np.arange(degree + 1) / degree))
    coefficients = scipy.fft.dct(f(nodes), type=1) / degree
    coefficients[[0, -1]] /= 2

    def apply(block: Array) -> Array:
        previous, current = block, (multiply(block) - middle * block) / radius
        total = coefficients[0] * previous + coefficients[1] * current
        for coefficient in coefficients[2:]:
            previous, current = current, (multiply(current) - middle * current) * (2 / radius) - previous
            total += coefficient * current
        return total

    return apply


def accurate_polynomial(multiply: Map, f: Function, low: float, high: float, pole: float = 0.0) -> Map:
    """A polynomial within TOLERANCE of f, a power of x − pole between −1 and 1."""
    root = math.sqrt((high - pole) / (low - pole))
    return polynomial(multiply, f, low, high, 2 + math.ceil(root / 2 * math.log(2 * root / TOLERANCE)))
