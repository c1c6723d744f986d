"""Turn what a user passes as a kernel into an evaluator: compiled if it has a formula, otherwise called.

Sums, products and whole powers of formulas merge into one formula. Any other part is called by itself, and
its result is combined with the rest, so a known part stays fast and exact beside a custom one.

``embed(points)`` maps the user's points to (n, D) coordinates. All the other methods take coordinates:

- ``cross(left, right)``: the kernel between two sets, without white noise. ``batch`` does the same for each
  pair in two stacks of sets, and ``multiply`` applies it to vectors without storing it.
- ``diagonal(points)``: the diagonal of ``cross(points, points)``.
- ``white_noise(points)``: what the matrix of these points has on its diagonal besides.
- ``is_stationary_on(points)``: whether ``at_offsets(x − y)`` gives the kernel for any two of these points.
- ``frame``: None, or the rotation whose rows are the axes along which a ``Rotated`` kernel is stretched.
- ``axis_scales()``: factors that make the kernel vary about equally fast along each of those axes, 0 if
  unused. ``positions_of`` applies both.

These are False, 0 or empty unless a formula shows otherwise:

- ``is_definite``: every matrix of the kernel is positive semidefinite.
- ``is_zero``: there is nothing but white noise.
- ``decays_with_distance``: large entries lie only between points that are near, on the scaled axes.
- ``has_creases``: the kernel is rough wherever two points agree on some axes, however far apart they are.
- ``shortest_range``: on those axes, the distance over which the kernel's quickest part falls to about 1/e.
- ``periodic_factors``: where else large entries lie.
"""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from hodlrkit.kernels._custom_kernels import (
    CalledKernel,
    CustomDerivative,
    CustomPart,
    Expression,
    FunctionPart,
    is_sklearn_kernel,
    sample_of,
)
from hodlrkit.kernels._embedding import POWER, PRODUCT, ROTATED, SUM, Axis, Embedding, operands, operation
from hodlrkit.kernels._formula import Formula, RadialFactor, Shape, Term, Turn
from hodlrkit.kernels._known_kernels import (
    Definition,
    angle_derivative,
    class_name,
    find_definition,
    theta_size,
)
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._memory import aligned_zeros

# A term may reach this many times further along one axis than along another, and still count as round.
_MOST_ELONGATION = 4.0
# Mirroring half a square saves a fifth of the time of evaluating it, while the square stays in the cache.
_LARGEST_MIRRORED = 512


class PeriodicFactor(NamedTuple):
    """A factor that peaks wherever ‖frequencies × (x − y)‖ is within about ``width`` of an integer."""

    frequencies: Array
    width: float


class CompiledKernel:
    """An evaluator for a formula. ``_evaluators`` describes the methods."""

    dtype = np.dtype(np.float64)
    symmetric = True

    def __init__(self, formula: Formula, embedding: Embedding) -> None:
        self.formula, self.embedding = formula, embedding
        self.is_definite = formula.is_definite
        self.is_zero = not any(term.coefficient for term in formula.terms)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Only the formula is kept, because the layout of its table may change between releases.
        CompiledKernel.__init__(self, state["formula"], state["embedding"])

    @functools.cached_property
    def table(self) -> Array:
        """The formula as ``_formula_loops.evaluate`` takes it."""
        return self.formula.table(len(self.embedding.axes))

    @functools.cached_property
    def frame(self) -> Array | None:
        turned = [factor for factor in self.formula.factors if factor.turn is not None]
        turn = max(turned, key=lambda factor: factor.weights.max()).turn if turned else None
        return None if turn is None else turn.matrix(len(self.embedding.axes))

    @property
    def periodic_factors(self) -> list[PeriodicFactor]:
        return [
            PeriodicFactor(np.linalg.norm(factor.matrix(), axis=0), 1 / (math.pi * math.sqrt(factor.a)))
            for factor in self.formula.factors
            if factor.shape == Shape.PERIODIC and factor.a > 0
        ]

    @functools.cached_property
    def decays_with_distance(self) -> bool:
        scales = self.axis_scales()
        is_used = scales > 0
        rates = self.term_weights()[:, is_used] / scales[is_used]
        if self.frame is not None:
            # A factor that is turned in another way is stretched along a slanting direction of the frame.
            terms = [term for term in self.formula.terms if term.factors]
            stacks = [np.vstack([self._in_frame(factor) for factor in term.factors]) for term in terms]
            rates = np.array([scipy.linalg.svdvals(stack[:, is_used] / scales[is_used]) for stack in stacks])
        is_round = rates.max(axis=1) <= _MOST_ELONGATION * rates.min(axis=1)
        return bool(is_round.all()) and not self.periodic_factors

    @property
    def has_creases(self) -> bool:
        dimension = np.count_nonzero(self.axis_scales())
        return any(
            each.is_rough and np.count_nonzero(each.weights) < dimension for each in self.formula.factors
        )

    @property
    def shortest_range(self) -> float:
        if not self.decays_with_distance:
            return 0.0
        # These two shapes vary faster than their weights say.
        speed_ups = [2 * math.pi for factor in self.formula.factors if factor.shape == Shape.COSINE]
        speed_ups += [math.sqrt(each.a) for each in self.formula.factors if each.shape == Shape.RATIONAL]
        rate = self.term_weights().max(initial=0.0) * max([1.0, *speed_ups])
        return 1 / rate if rate else math.inf

    def restricted(self, terms: Sequence[Term], axes: list[int]) -> "CompiledKernel":
        """Some terms, on the coordinates with these indices. It serves for cross matrices only."""

        def on_fewer_axes(factor: RadialFactor) -> RadialFactor:
            turn = factor.turn and factor.turn.renumbered(axes.index)
            return factor._replace(weights=factor.weights[axes], turn=turn)

        formula = Formula(tuple(terms)).with_factors(on_fewer_axes)
        return CompiledKernel(formula, self.embedding.restricted(axes))

    def is_stationary_on(self, coordinates: Array) -> bool:
        return True

    def embed(self, points: Array) -> Array:
        return self.embedding(points)

    def axis_scales(self) -> Array:
        weights = self.term_weights().max(axis=0, initial=0.0)
        return weights / weights.max() if weights.any() else np.ones_like(weights)

    def white_noise(self, points: Array) -> Array:
        return np.full(len(points), self.formula.white)

    def diagonal(self, points: Array) -> Array:
        return np.full(len(points), self.formula.at_zero)

    def cross(self, left: Array, right: Array) -> Array:
        return self.batch(left[None], right[None])[0]

    def at_offsets(self, offsets: Array) -> Array:
        return self.cross(np.zeros((1, offsets.shape[1])), offsets)[0]

    def batch(self, left: Array, right: Array, out: Array | None = None) -> Array:
        from hodlrkit.kernels._formula_loops import WORK_SIZE, evaluate_batch

        out = np.empty((len(left), left.shape[1], right.shape[1])) if out is None else out
        is_square = left is right and left.shape[1] <= _LARGEST_MIRRORED
        these = self._by_axis(left)
        those = these if is_square else self._by_axis(right)
        evaluate_batch(self.table, these, those, is_square, out, np.empty(WORK_SIZE))
        return out

    def multiply(self, left: Array, right: Array, vectors: Array) -> Array:
        out = np.zeros((len(left), vectors.shape[1]))
        strip, run = np.array([[0, len(left), 0, 1]]), np.array([[0, len(right), False]])
        vectors = np.require(vectors, requirements=["C", "W"])
        self.add_blocks(self._by_axis(left), self._by_axis(right), strip, run, vectors, out)
        return out

    def add_blocks(self, left: Array, right: Array, strips: Array, runs: Array, x: Array, y: Array) -> None:
        """See ``_formula_loops.add_blocks``. Here the points are columns."""
        from hodlrkit.kernels._formula_loops import TILE, WORK_SIZE, add_blocks

        work = aligned_zeros((WORK_SIZE + TILE * int(strips[:, 1].max()),))
        add_blocks(self.table, left, right, strips, runs, x, y, work)

    def term_weights(self) -> Array:
        """For each term, how fast its fastest factor varies along each axis of the frame."""
        weights = np.zeros((len(self.formula.terms), len(self.embedding.axes)))
        for row, term in zip(weights, self.formula.terms, strict=True):
            for factor in term.factors:
                own = factor.weights if self.frame is None else np.linalg.norm(self._in_frame(factor), axis=0)
                np.maximum(row, own, out=row)
        return weights

    def _in_frame(self, factor: RadialFactor) -> Array:
        """The factor's matrix on the axes of the frame, without what rounding leaves in place of zeros."""
        matrix = factor.matrix() if self.frame is None else factor.matrix() @ self.frame.T
        return np.where(np.abs(matrix) > 4 * EPS * np.abs(matrix).max(axis=1, keepdims=True), matrix, 0.0)

    def _by_axis(self, points: Array) -> Array:
        """The points as columns. Compiled code would read past the table if they had more axes than it."""
        dimension = len(self.embedding.axes)
        if points.shape[-1] != dimension:
            raise ValueError(f"Expected {dimension} coordinates, not {points.shape[-1]}. Embed the points.")
        axes = np.ascontiguousarray(points.reshape(-1, dimension).T, np.float64)
        return axes if axes.flags.writeable else axes.copy()


# Multiplying out more terms than this costs more than combining two results.
_MAX_TERMS = 64
_WHOLE_EXPONENTS = range(1, 7)


class Combination:
    """A function of the entries of two expressions."""

    def __init__(self, combine: Callable[[Array, Array], Array], *parts: Expression) -> None:
        self._combine, self.parts = combine, parts

    def cross(self, left: Array, right: Array) -> Array:
        return self._apply([part.cross(left, right) for part in self.parts])

    def diagonal(self, points: Array) -> Array:
        return self._apply([part.diagonal(points) for part in self.parts])

    def white_noise(self, points: Array) -> Array:
        first, second = (part.white_noise(points) for part in self.parts)
        if self._combine is np.add or not (first.any() or second.any()):
            return first + second
        smooth = [part.diagonal(points) for part in self.parts]
        return (self._apply([smooth[0] + first, smooth[1] + second]) - self._apply(smooth)).real

    def _apply(self, values: list[Array]) -> Array:
        # The evaluator raises a clearer error for a result that is not finite.
        with np.errstate(all="ignore"):
            return self._combine(*values)


def _called_parts(whole: Expression) -> list[FunctionPart]:
    if isinstance(whole, Combination):
        return [called for part in whole.parts for called in _called_parts(part)]
    return [whole] if isinstance(whole, FunctionPart) else []


def expression(kernel: Any, axes: list[Axis], embedding: Embedding) -> Expression:
    """The kernel, on the given axes of an embedding."""
    name = operation(kernel)
    if name is None:
        return _leaf_expression(kernel, None, axes, embedding)
    parts = [expression(*operand, embedding) for operand in operands(kernel, axes)]
    if name == SUM:
        return _add(*parts)
    if name == PRODUCT:
        return _multiply(*parts)
    if name == POWER:
        return _power(parts[0], kernel.exponent, embedding)
    return parts[0]


def derivative_expression(kernel: Any, index: int, axes: list[Axis], embedding: Embedding) -> Expression:
    """The kernel's derivative in ``theta[index]``."""
    name, parts = operation(kernel), operands(kernel, axes)
    if name is None:
        return _leaf_expression(kernel, index, axes, embedding)
    # The part that owns the hyperparameter goes first.
    if len(parts) == 2 and index >= (count := theta_size(kernel.k1)):
        parts, index = parts[::-1], index - count
    owner, its_axes = parts[0]
    inner = derivative_expression(owner, index, its_axes, embedding)
    if name == PRODUCT:
        return _multiply(inner, expression(*parts[1], embedding))
    if name != POWER or kernel.exponent == 1:
        return inner
    base = expression(owner, its_axes, embedding)
    if kernel.exponent not in _WHOLE_EXPONENTS:
        return Combination(functools.partial(_power_rule, kernel.exponent), base, inner)
    lower_power = _power(base, kernel.exponent - 1, embedding)
    return _multiply(_multiply(_constant(kernel.exponent, embedding), inner), lower_power)


def _leaf_expression(kernel: Any, index: int | None, axes: list[Axis], embedding: Embedding) -> Expression:
    """A kernel that is not taken apart, or with an ``index`` its derivative."""
    columns = embedding.indices(axes)
    if not is_sklearn_kernel(kernel):
        return FunctionPart(kernel, columns)
    if class_name(kernel) == ROTATED:
        definition: Definition | None = _turned_formula(kernel, index, axes)
    else:
        definition = find_definition(kernel, index, len(axes))
    if isinstance(definition, Formula):
        return CompiledKernel(definition.on_axes(columns, len(embedding.axes)), embedding)
    if definition is not None:
        return FunctionPart(copy.deepcopy(definition), columns)
    custom = copy.deepcopy(kernel)
    return CustomPart(custom, columns) if index is None else CustomDerivative(custom, index, columns)


def formula_of(kernel: Any, columns: int, index: int | None = None) -> Formula | None:
    """The kernel, or its derivative in ``theta[index]``, if it is one formula of its own unturned columns."""
    embedding = Embedding(kernel, np.zeros((1, columns)))
    axes = embedding.user_axes
    if embedding.axes != axes:
        return None
    if index is None:
        whole = expression(kernel, axes, embedding)
    else:
        whole = derivative_expression(kernel, index, axes, embedding)
    return whole.formula if isinstance(whole, CompiledKernel) and whole.frame is None else None


def _turned_formula(kernel: Any, index: int | None, axes: list[Axis]) -> Formula | None:
    """The formula of a ``Rotated`` kernel or of its derivative, or None if it must be called."""
    has_repeated_axes = len(set(axes)) < len(axes)
    if len(axes) < 2 or has_repeated_axes:
        return None
    formula = formula_of(kernel.kernel, len(axes))
    if formula is not None and index is not None:
        is_angle = index == kernel.kernel.n_dims
        formula = angle_derivative(formula) if is_angle else formula_of(kernel.kernel, len(axes), index)
    turn = Turn(0, 1, kernel._radians())
    return None if formula is None else formula.with_factors(lambda factor: factor._replace(turn=turn))


def _constant(value: float, embedding: Embedding) -> Expression:
    return CompiledKernel(Formula.constant(float(value)), embedding)


def _add(first: Expression, second: Expression) -> Expression:
    if isinstance(first, CompiledKernel) and isinstance(second, CompiledKernel):
        return CompiledKernel(first.formula + second.formula, first.embedding)
    return Combination(np.add, first, second)


def _multiply(first: Expression, second: Expression) -> Expression:
    if (
        isinstance(first, CompiledKernel)
        and isinstance(second, CompiledKernel)
        and len(first.formula.terms) * len(second.formula.terms) <= _MAX_TERMS
    ):
        return CompiledKernel(first.formula * second.formula, first.embedding)
    return Combination(np.multiply, first, second)


def _power(base: Expression, exponent: float, embedding: Embedding) -> Expression:
    if isinstance(base, CompiledKernel) and exponent in _WHOLE_EXPONENTS:
        return base if exponent == 1 else _multiply(_power(base, exponent - 1, embedding), base)
    return Combination(np.power, base, _constant(exponent, embedding))


def _power_rule(exponent: float, base: Array, derivative: Array) -> Array:
    # Where the base has vanished, so has its power.
    return np.where(base == 0, 0.0, exponent * base ** (exponent - 1) * derivative)


Evaluator = CompiledKernel | CalledKernel


def as_evaluator(kernel: Any, points: Array, stationary: bool | None = None) -> Evaluator:
    """The evaluator for the user's (n, d) points. Later changes to a scikit-learn kernel do not reach it."""
    if isinstance(kernel, Evaluator):
        return kernel
    if not callable(kernel) or isinstance(kernel, type):
        raise TypeError(f"kernel must be a scikit-learn kernel object or a function k(X, Y), not {kernel!r}.")
    embedding = Embedding(kernel, points)
    whole = expression(kernel, embedding.user_axes, embedding)
    if isinstance(whole, CompiledKernel):
        return whole
    coordinates = embedding(points)
    for part in _called_parts(whole):
        part.require_pairwise(coordinates)
    evaluator = CalledKernel(whole, embedding, coordinates, stationary is None and _claims_stationary(kernel))
    if stationary:
        evaluator.assume_stationary()
    if is_sklearn_kernel(kernel):
        sample = sample_of(coordinates, 32)
        block = evaluator.cross(sample, sample)
        looks_symmetric = np.abs(block - block.conj().T).max() <= 1e-6 * np.abs(block).max()
        evaluator.symmetric = True if looks_symmetric else None
    return evaluator


def derivative_evaluator(kernel: Any, index: int, embedding: Embedding, coordinates: Array) -> Evaluator:
    """The derivative of a scikit-learn kernel in ``theta[index]``, on the coordinates of the kernel."""
    whole = derivative_expression(kernel, index, embedding.user_axes, embedding)
    if isinstance(whole, CompiledKernel):
        return whole
    evaluator = CalledKernel(whole, embedding, coordinates, _claims_stationary(kernel))
    evaluator.symmetric = True
    return evaluator


def positions_of(evaluator: Evaluator, coordinates: Array) -> Array:
    """Where trees should place points: the kernel varies about equally fast along each of these axes."""
    scales = evaluator.axis_scales()
    return in_frame(evaluator, coordinates)[:, scales > 0] * scales[scales > 0]


def in_frame(evaluator: Evaluator, coordinates: Array) -> Array:
    """The coordinates along the axes that ``axis_scales`` belong to."""
    return coordinates if evaluator.frame is None else coordinates @ evaluator.frame.T


def _claims_stationary(kernel: Any) -> bool:
    return is_sklearn_kernel(kernel) and bool(kernel.is_stationary())
