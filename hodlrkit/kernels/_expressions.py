"""Rewrite a scikit-learn kernel, or its derivative, as an expression that is evaluated on coordinates.

Sums, products and whole powers of formulas merge into one formula. Any other part is called by itself, and
its result is combined with the rest, so a known part stays fast and exact beside a custom one.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from hodlrkit.kernels._compiled_kernel import CompiledKernel
from hodlrkit.kernels._custom_kernels import CustomDerivative, CustomPart, FunctionPart, is_sklearn_kernel
from hodlrkit.kernels._embedding import POWER, PRODUCT, SUM, Axis, Embedding, operands, operation
from hodlrkit.kernels._formula import Formula
from hodlrkit.kernels._known_kernels import Definition, find_derivative, find_entry
from hodlrkit.support._checks import Array

# Multiplying out more terms than this costs more than combining two results.
_MAX_TERMS = 64
_WHOLE_EXPONENTS = range(1, 7)


class Combination:
    """A function of the entries of two expressions."""

    def __init__(self, combine: Callable[[Array, Array], Array], *parts: "Expression") -> None:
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


Expression: TypeAlias = CompiledKernel | FunctionPart | Combination


def called_parts(whole: Expression) -> list[FunctionPart]:
    if isinstance(whole, Combination):
        return [called for part in whole.parts for called in called_parts(part)]
    return [whole] if isinstance(whole, FunctionPart) else []


def expression(kernel: Any, axes: list[Axis], embedding: Embedding) -> Expression:
    """The kernel, on the given axes of an embedding."""
    name = operation(kernel)
    parts = [expression(*operand, embedding) for operand in operands(kernel, axes)]
    if name == SUM:
        return _add(*parts)
    if name == PRODUCT:
        return _multiply(*parts)
    if name == POWER:
        return _power(parts[0], kernel.exponent, embedding)
    if name is not None:
        return parts[0]
    if not is_sklearn_kernel(kernel):
        return FunctionPart(kernel, embedding.indices(axes))
    if (entry := find_entry(kernel, len(axes))) is None:
        return CustomPart(copy.deepcopy(kernel), embedding.indices(axes))
    return _defined_by(entry.value, axes, embedding)


def derivative_expression(kernel: Any, index: int, axes: list[Axis], embedding: Embedding) -> Expression:
    """The kernel's derivative in ``theta[index]``."""
    name, parts = operation(kernel), operands(kernel, axes)
    if name is None:
        if (entry := find_entry(kernel, len(axes))) is None:
            return CustomDerivative(copy.deepcopy(kernel), index, embedding.indices(axes))
        return _defined_by(find_derivative(kernel, entry, index), axes, embedding)
    # The part that owns the hyperparameter goes first.
    if len(parts) == 2 and index >= (count := kernel.k1.n_dims):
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


def _defined_by(definition: Definition, axes: list[Axis], embedding: Embedding) -> Expression:
    columns = embedding.indices(axes)
    if isinstance(definition, Formula):
        return CompiledKernel(definition.on_axes(columns, len(embedding.axes)), embedding)
    return FunctionPart(copy.deepcopy(definition), columns)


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
