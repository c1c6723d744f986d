"""All that is known about each kernel: its value, its derivatives and where it is positive definite.

To compile another kernel, write its entry and list it in FORMULAS. Kernels are known by their exact class,
because a subclass may compute anything. The classes are listed by name, so that scikit-learn need not be
imported.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from hodlrkit.kernels._formula import Formula, RadialFactor, Shape, Term, Turn
from hodlrkit.kernels._matern import matern_tables
from hodlrkit.support._checks import Array

SKLEARN, OURS = "sklearn.gaussian_process.kernels.", "hodlrkit.kernels."
_NOT_POSITIVE = (
    "kernel has a hyperparameter that is zero, negative, NaN or infinite. Give it positive values."
)
# Near ε^(1/5), where the truncation and the rounding of a fourth-order difference balance.
_DIFFERENCE_STEP = 1e-3

#: A formula, or a function that returns the cross matrix of two sets of points.
Definition = Formula | Callable[[Array, Array], Array]


class Entry(NamedTuple):
    value: Definition
    #: For each hyperparameter, the derivative in the logarithm of each of its elements.
    derivatives: dict[str, list[Definition]]


def class_name(kernel: Any) -> str:
    """The name to look a kernel up by. A WhiteKernel with an array of levels counts as custom."""
    name = f"{type(kernel).__module__}.{type(kernel).__qualname__}"
    return "" if name == SKLEARN + "WhiteKernel" and np.size(kernel.noise_level) > 1 else name


def find_definition(kernel: Any, index: int | None, columns: int) -> Definition | None:
    """A kernel on so many columns, or its derivative in ``theta[index]``. None for a custom kernel."""
    describe = FORMULAS.get(class_name(kernel)) or _FUNCTIONS.get(class_name(kernel))
    if describe is None:
        return None
    entry = describe(kernel, columns)
    if index is None:
        return entry.value
    free = free_hyperparameters(kernel)
    name, element = [(each.name, element) for each in free for element in range(each.n_elements)][index]
    if name not in entry.derivatives:
        raise NotImplementedError(f"The entry of {type(kernel).__name__} has no derivative in {name}.")
    return entry.derivatives[name][element]


def theta_size(kernel: Any) -> int:
    """``kernel.n_dims``, whose introspection takes a good part of a likelihood at a thousand points."""
    name = class_name(kernel)
    if name in (SKLEARN + "Sum", SKLEARN + "Product"):
        return theta_size(kernel.k1) + theta_size(kernel.k2)
    if name in (OURS + "OnColumns", OURS + "OnSphere"):
        return theta_size(kernel.kernel)
    if name in FORMULAS:
        return sum(each.n_elements for each in free_hyperparameters(kernel))
    return kernel.n_dims


def free_hyperparameters(kernel: Any) -> list[Any]:
    """Those of a kernel that has an entry, in the order of ``theta``."""
    hyperparameters = [getattr(kernel, name) for name in _hyperparameter_properties(kernel.__class__)]
    return [each for each in hyperparameters if not each.fixed]


@functools.cache
def _hyperparameter_properties(kind: type) -> list[str]:
    return [name for name in dir(kind) if name.startswith("hyperparameter_")]


def _constant(kernel: Any, columns: int) -> Entry:
    value = Formula.constant(_number(kernel.constant_value))
    return Entry(value, {"constant_value": [value]})


def _white(kernel: Any, columns: int) -> Entry:
    value = Formula(white=_number(kernel.noise_level), is_definite=True)
    return Entry(value, {"noise_level": [value]})


def _rbf(kernel: Any, columns: int) -> Entry:
    bell = RadialFactor(Shape.GAUSSIAN, math.sqrt(0.5) * _inverses(kernel.length_scale))
    return Entry(_correlation(bell), {"length_scale": [_change(2, bell, each) for each in _squares(bell)]})


def _matern(kernel: Any, columns: int) -> Entry:
    nu = float(kernel.nu)
    inverses = _inverses(kernel.length_scale)
    if nu == math.inf:
        return _rbf(kernel, columns)
    if nu in (0.5, 1.5, 2.5):
        weights = math.sqrt(2 * nu) * inverses
        damped = functools.partial(RadialFactor, Shape.DAMPED_POLYNOMIAL, weights)
        # f(r), −r f′(r) and −f′(r) / r. For ν = 5/2 the second is no single factor.
        value, in_scale, in_axis_scale = {
            0.5: (damped(1), damped(0, 1), RadialFactor(Shape.DAMPED_RECIPROCAL, weights)),
            1.5: (damped(1, 1), damped(0, 0, 1), damped(1)),
            2.5: (damped(1, 1, 1 / 3), None, damped(1 / 3, 1 / 3)),
        }[nu]
    else:
        tables = matern_tables(nu)
        value, in_scale, in_axis_scale = (
            RadialFactor(Shape.PIECEWISE_DECAY, math.sqrt(0.5) * inverses, nu, pieces=pieces)
            for pieces in (tables.value, tables.in_scale, tables.in_axis_scale)
        )
    changes: list[Definition]
    if len(inverses) == 1 and in_scale is not None:
        changes = [_change(1, in_scale)]
    else:
        changes = [_change(1, in_axis_scale, square) for square in _squares(value)]
    return Entry(_correlation(value), {"length_scale": changes})


def _free_matern(kernel: Any, columns: int) -> Entry:
    value, derivatives = _matern(kernel, columns)
    assert isinstance(value, Formula)
    weights = math.sqrt(0.5) * _inverses(kernel.length_scale)
    rate = RadialFactor(Shape.PIECEWISE, weights, pieces=matern_tables(float(kernel.nu)).in_nu)
    return Entry(value, {**derivatives, "nu": [value * _change(1, rate)]})


def _rational_quadratic(kernel: Any, columns: int) -> Entry:
    alpha = _number(kernel.alpha)
    if alpha <= 0:
        raise ValueError(_NOT_POSITIVE)
    weight = np.array([math.sqrt(0.5 / alpha) * _inverse(kernel.length_scale)])
    value, steeper = (RadialFactor(Shape.RATIONAL, weight, power) for power in (alpha, alpha + 1))
    (square,) = _squares(value)
    logarithm = RadialFactor(Shape.LOGARITHM, weight)
    return Entry(
        _correlation(value),
        {
            "alpha": [_change(alpha, steeper, square) + _change(-alpha, value, logarithm)],
            "length_scale": [_change(2 * alpha, steeper, square)],
        },
    )


def _exp_sine_squared(kernel: Any, columns: int) -> Entry:
    frequency = _inverse(kernel.periodicity)
    depth = 2 * _inverse(kernel.length_scale) ** 2
    value = RadialFactor(Shape.PERIODIC, frequency, depth)
    cycles = _distance(frequency)
    return Entry(
        replace(_correlation(value), is_definite=columns == 1),
        {
            "length_scale": [_change(2 * depth, value, _sine(frequency / 2), _sine(frequency / 2))],
            "periodicity": [_change(math.pi * depth, value, cycles, _sine(frequency))],
        },
    )


def _oscillatory_exponential(kernel: Any, columns: int) -> Entry:
    damped = functools.partial(RadialFactor, Shape.DAMPED_POLYNOMIAL, _inverse(kernel.length_scale))
    frequency = _number(kernel.frequency)
    wave = RadialFactor(Shape.COSINE, frequency)
    return Entry(
        replace(_correlation(damped(1), wave), is_definite=columns == 1),
        {
            "frequency": [_change(-2 * math.pi, damped(1), _distance(frequency), _sine(frequency))],
            "length_scale": [_change(1, damped(0, 1), wave)],
        },
    )


def _dot_product(kernel: Any, columns: int) -> Entry:
    return Entry(kernel, {"sigma_0": [Formula.constant(2 * _number(kernel.sigma_0) ** 2)]})


def _pairwise(kernel: Any, columns: int) -> Entry:
    return Entry(kernel, {"gamma": [functools.partial(pairwise_derivative, kernel)]})


def pairwise_derivative(kernel: Any, left: Array, right: Array) -> Array:
    """A PairwiseKernel's derivative in log γ. scikit-learn's own difference has about six right digits."""
    options = kernel.pairwise_kernels_kwargs or {}
    if kernel.metric in ("poly", "polynomial"):
        degree = options.get("degree", 3)
        inner = kernel.gamma * (left @ right.T)
        return degree * inner * (inner + options.get("coef0", 1)) ** (degree - 1)
    if kernel.metric == "sigmoid":
        return kernel.gamma * (left @ right.T) * (1 - kernel(left, right) ** 2)
    if kernel.metric in ("rbf", "laplacian", "chi2"):
        # These are K = exp(−γ·distance), whose derivative is K log K.
        return -scipy.special.entr(kernel(left, right))
    return by_differences(lambda moved: moved(left, right), kernel, 0)


def by_differences(function: Callable[[Any], Array], kernel: Any, index: int) -> Array:
    """The derivative of ``function(kernel)`` in ``theta[index]``, by central differences of fourth order."""
    theta = kernel.theta
    step = _DIFFERENCE_STEP * (np.arange(len(theta)) == index)
    near, far = (
        function(kernel.clone_with_theta(theta + move)) - function(kernel.clone_with_theta(theta - move))
        for move in (step, 2 * step)
    )
    return (8 * near - far) / (12 * _DIFFERENCE_STEP)


def angle_derivative(formula: Formula) -> Formula:
    """The derivative of a formula ``on_axes`` in the angle that its first two axes are turned by.

    With the differences u and v along them, du = v and dv = −u. So r² changes by 2 (w₀² − w₁²) u v.
    """
    terms = []
    for coefficient, factors in formula.terms:
        for place, factor in enumerate(factors):
            rate = 2 * (factor.weights[0] ** 2 - factor.weights[1] ** 2)
            in_plane = 1.0 * (np.arange(len(factor.weights)) < 2)
            uv = RadialFactor(Shape.CROSS_TERM, in_plane, turn=Turn(0, 1, 0.0))
            others = (*factors[:place], *factors[place + 1 :], uv)
            terms += [Term(coefficient * rate * scale, slope + others) for scale, slope in _slope(factor)]
    return Formula(tuple(term for term in terms if term.coefficient))


def _slope(factor: RadialFactor) -> list[Term]:
    """The derivative in r² of a factor of a kernel's value."""
    shape, weights, a, b, c = factor[:5]
    reciprocal = RadialFactor(Shape.RECIPROCAL, weights)
    if shape == Shape.GAUSSIAN:
        return [Term(-1.0, (factor,))]
    if shape == Shape.DAMPED_POLYNOMIAL:
        singular = Term((b - a) / 2, (RadialFactor(Shape.DAMPED_RECIPROCAL, weights),))
        regular = Term(0.5, (RadialFactor(shape, weights, 2 * c - b, -c),))
        return [singular, regular] if b or c else [singular]
    if shape == Shape.RATIONAL:
        return [Term(-a, (factor._replace(a=a + 1),))]
    if shape == Shape.PERIODIC:
        return [Term(-a * math.pi / 2, (factor, _sine(weights), reciprocal))]
    if shape == Shape.COSINE:
        return [Term(math.pi, (factor._replace(a=a - 0.25), reciprocal))]
    if shape == Shape.PIECEWISE_DECAY:
        return [Term(-0.5, (factor._replace(pieces=matern_tables(a).in_axis_scale),))]
    raise NotImplementedError(f"The shape {shape.name} has no derivative in r².")


#: Stationary kernels that run as compiled code.
FORMULAS: dict[str, Callable[[Any, int], Entry]] = {
    SKLEARN + "ConstantKernel": _constant,
    SKLEARN + "WhiteKernel": _white,
    SKLEARN + "RBF": _rbf,
    SKLEARN + "Matern": _matern,
    SKLEARN + "RationalQuadratic": _rational_quadratic,
    SKLEARN + "ExpSineSquared": _exp_sine_squared,
    OURS + "FreeMatern": _free_matern,
    OURS + "OscillatoryExponential": _oscillatory_exponential,
}
#: Kernels that are called, but are known to take any pieces of the points and to have no white noise.
_FUNCTIONS: dict[str, Callable[[Any, int], Entry]] = {
    SKLEARN + "DotProduct": _dot_product,
    SKLEARN + "PairwiseKernel": _pairwise,
}


def _correlation(*factors: RadialFactor) -> Formula:
    """A positive definite product that is 1 at zero distance."""
    return Formula((Term(1.0, factors),), at_zero=1.0, is_definite=True)


def _change(coefficient: float, *factors: RadialFactor) -> Formula:
    """A term of a correlation's derivative, which is 0 at zero distance."""
    return Formula((Term(coefficient, factors),))


def _squares(factor: RadialFactor) -> list[RadialFactor]:
    """The part of the factor's r² that each of its length scales governs."""
    return [RadialFactor(Shape.POLYNOMIAL, weights, c=1.0) for weights in np.diag(factor.weights)]


def _distance(weight: float) -> RadialFactor:
    return RadialFactor(Shape.POLYNOMIAL, weight, b=1.0)


def _sine(frequency: Any) -> RadialFactor:
    """sin 2πr, which is cos(2π (r − ¼))."""
    return RadialFactor(Shape.COSINE, frequency, 0.25)


def _number(value: Any) -> float:
    if np.size(value) != 1:
        raise ValueError(f"kernel has {np.size(value)} values for a hyperparameter that takes one number.")
    return float(_finite(np.asarray(value, dtype=np.float64)).item())


def _inverse(value: Any) -> float:
    return _number(_inverses(value))


def _inverses(value: Any) -> Array:
    with np.errstate(divide="ignore"):
        return _finite(1 / np.asarray(value, dtype=np.float64).ravel())


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise ValueError(_NOT_POSITIVE)
    return values
