"""A scikit-learn kernel's dense matrices in plain NumPy, so that a small problem compiles nothing.

Sums, products and powers are taken apart here, so that the parts that scikit-learn computes inaccurately can
be corrected. Every other kernel is called, once, on the user's own points, which need not be numbers.
The compiled evaluators would make a likelihood with its gradient three times as slow at 50 points.
"""

import math
from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels as known

from hodlrkit.kernels import FreeMatern, OnColumns, OnSphere, OscillatoryExponential, Rotated
from hodlrkit.kernels._known_kernels import pairwise_derivative
from hodlrkit.support._checks import Array

# These lose digits far from the origin, so their points are moved to it.
_STATIONARY = (
    known.RBF,
    known.Matern,
    known.RationalQuadratic,
    known.ExpSineSquared,
    FreeMatern,
    OscillatoryExponential,
)
# Points this many times farther from the origin than from one another lose digits when they are scaled.
_FAR = 1e3


def kernel_values(kernel: Any, left: Array, right: Array | None = None) -> Array:
    """``kernel(left, right)``, as an array that the caller may write to."""
    shape = (len(left), len(left if right is None else right))
    return _writable(kernel, _evaluate(kernel, left, right, False)[0], shape)


def kernel_and_derivatives(kernel: Any, points: Array) -> tuple[Array, list[Array]]:
    """``kernel(points)``, which the caller may write to, and its derivative in each entry of ``theta``."""
    shape = (len(points), len(points))
    values, derivatives = _evaluate(kernel, points, None, True)
    derivatives = [each if np.ndim(each) else np.full(shape, each) for each in derivatives]
    return _writable(kernel, values, shape), derivatives


def _evaluate(kernel: Any, left: Array, right: Array | None, with_gradient: bool) -> tuple[Any, list[Any]]:
    """The matrix and its derivatives. One that is constant is a number."""
    kind = type(kernel)
    if kind in (known.Sum, known.Product):
        first, of_first = _evaluate(kernel.k1, left, right, with_gradient)
        second, of_second = _evaluate(kernel.k2, left, right, with_gradient)
        if kind is known.Sum:
            return first + second, of_first + of_second
        return first * second, [each * second for each in of_first] + [first * each for each in of_second]
    if kind is known.Exponentiation:
        base, derivatives = _evaluate(kernel.kernel, left, right, with_gradient)
        if derivatives:
            # Where the base has underflowed to zero, so has the power's derivative.
            outer = kernel.exponent * np.where(base == 0, 1.0, base) ** (kernel.exponent - 1)
            derivatives = [each * outer * ((base != 0) | (kernel.exponent <= 1)) for each in derivatives]
        return base**kernel.exponent, derivatives
    if kind in (OnColumns, OnSphere, Rotated):
        mapped = kernel._map(left), None if right is None else kernel._map(right)
        values, derivatives = _evaluate(kernel.kernel, *mapped, with_gradient)
        if kind is Rotated and with_gradient and not kernel.hyperparameter_angle.fixed:
            derivatives = [*derivatives, kernel._angle_derivative(left)]
        return values, derivatives
    if kind is known.ConstantKernel:
        value = float(kernel.constant_value)
        has_derivative = with_gradient and not kernel.hyperparameter_constant_value.fixed
        return value, [value] if has_derivative else []
    if kind is known.WhiteKernel and right is not None:
        return 0.0, []
    if kind in _STATIONARY and math.hypot(*left[0]) > _FAR * math.dist(left[0], left[-1]):
        origin = left[0]
        left = left - origin
        right = None if right is None else right - origin
    if kind is known.Matern and kernel.nu not in (0.5, 1.5, 2.5, math.inf):
        # scikit-learn's values overflow at a large ν, and its gradient is a coarse difference.
        kernel = FreeMatern(kernel.length_scale, kernel.nu, kernel.length_scale_bounds, "fixed")
    if not with_gradient:
        return (kernel(left) if right is None else kernel(left, right)), []
    if kind is known.PairwiseKernel and not kernel.hyperparameter_gamma.fixed:
        # Its own one-sided differences can be wrong in the first digit.
        return kernel(left), [pairwise_derivative(kernel, left, left)]
    values, gradient = kernel(left, eval_gradient=True)
    return values, list(np.moveaxis(gradient, 2, 0))


def _writable(kernel: Any, values: Any, shape: tuple[int, int]) -> Array:
    if np.ndim(values) == 0:
        return np.full(shape, float(values))
    # A kernel of the user's may return an array that it keeps.
    is_fresh = type(kernel) in (known.Sum, known.Product, *_STATIONARY)
    return np.array(values, dtype=float, copy=None if is_fresh else True)
