"""Stationary kernels as sums of products of radial factors, and the table that compiled code reads."""

import enum
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hodlrkit.kernels._matern import Piecewise
from hodlrkit.support._checks import Array

# The columns of a table, which has one row per factor. A turned factor has the two axes of its plane, and a
# 2 × 2 matrix in place of their weights. The weights take one column per axis, and the coefficients of a
# piecewise polynomial follow them.
SHAPE, COEFFICIENT, STARTS_TERM, ENDS_TERM, PARAMETERS, PLANE, MATRIX, WEIGHTS = 0, 1, 2, 3, 4, 7, 9, 13


class Shape(enum.IntEnum):
    """What a factor computes from the scaled distance r and its parameters a, b and c."""

    GAUSSIAN = enum.auto()  # exp(−r²)
    DAMPED_POLYNOMIAL = enum.auto()  # (a + b r + c r²) exp(−r)
    DAMPED_RECIPROCAL = enum.auto()  # exp(−r) / r, and 0 at r = 0
    RATIONAL = enum.auto()  # (1 + r²)^(−a)
    PERIODIC = enum.auto()  # exp(−a sin²(π r))
    COSINE = enum.auto()  # cos(2π (r − a))
    POLYNOMIAL = enum.auto()  # a + b r + c r²
    LOGARITHM = enum.auto()  # log(1 + r²)
    PIECEWISE = enum.auto()  # pieces(r²); in a table, a and b are the numbers of the first and last piece
    PIECEWISE_DECAY = enum.auto()  # exp(−pieces(r²)); outside a table, a is the Matérn kernel's ν
    RECIPROCAL = enum.auto()  # 1 / r, and 0 at r = 0
    CROSS_TERM = enum.auto()  # no function of r: the product of the two scaled differences in a turn's plane


_SMOOTH_SHAPES = {Shape.GAUSSIAN, Shape.RATIONAL, Shape.PERIODIC, Shape.LOGARITHM, Shape.CROSS_TERM}


class Turn(NamedTuple):
    """A rotation in the plane of two axes. The first new axis points ``angle`` radians toward the second."""

    first: int
    second: int
    angle: float

    def renumbered(self, new_index: Callable[[int], int]) -> "Turn":
        return Turn(new_index(self.first), new_index(self.second), self.angle)

    def matrix(self, dimension: int) -> Array:
        """Its rows are the new axes."""
        matrix, plane = np.eye(dimension), [self.first, self.second]
        cosine, sine = math.cos(self.angle), math.sin(self.angle)
        matrix[np.ix_(plane, plane)] = [[cosine, sine], [-sine, cosine]]
        return matrix


class RadialFactor(NamedTuple):
    """A function of r = ‖weights × (x − y)‖, after any turn. There is one weight, or one per column."""

    shape: Shape
    weights: Any
    a: float = 0.0
    b: float = 0.0
    c: float = 0.0
    pieces: Piecewise | None = None
    turn: Turn | None = None

    @property
    def axes(self) -> frozenset[int]:
        """The axes that it reads, once there is a weight per column."""
        return frozenset([*np.flatnonzero(self.weights).tolist(), *(self.turn[:2] if self.turn else ())])

    @property
    def is_rough(self) -> bool:
        """Whether it, or one of its derivatives, jumps at r = 0."""
        if self.shape == Shape.POLYNOMIAL:
            return self.b != 0
        if self.shape == Shape.COSINE:
            return self.a != 0
        return self.shape not in _SMOOTH_SHAPES

    def matrix(self) -> Array:
        """M with r = ‖M (x − y)‖, once there is a weight per column."""
        scaling = np.diag(self.weights)
        return scaling if self.turn is None else scaling @ self.turn.matrix(len(scaling))

    def between(self, left: Array, right: Array) -> Array:
        """The values for two sets of points, in plain NumPy. ``_formula_loops`` is the quick way."""
        rows = [row for row in self.matrix() if row.any()]
        if self.shape == Shape.CROSS_TERM:
            along, across = (np.subtract.outer(left @ row, right @ row) for row in rows)
            return along * across
        squares = np.zeros((len(left), len(right)))
        for row in rows:
            squares += np.subtract.outer(left @ row, right @ row) ** 2
        if self.pieces is not None:
            return self.pieces(squares) if self.shape == Shape.PIECEWISE else np.exp(-self.pieces(squares))
        return _IN_NUMPY[self.shape](np.sqrt(squares), self.a, self.b, self.c)


_IN_NUMPY: dict[Shape, Callable[[Array, float, float, float], Array]] = {
    Shape.GAUSSIAN: lambda r, a, b, c: np.exp(-(r**2)),
    Shape.DAMPED_POLYNOMIAL: lambda r, a, b, c: (a + b * r + c * r**2) * np.exp(-r),
    Shape.DAMPED_RECIPROCAL: lambda r, a, b, c: np.exp(-r) / np.where(r > 0, r, np.inf),
    Shape.RATIONAL: lambda r, a, b, c: np.exp(-a * np.log1p(r**2)),
    Shape.PERIODIC: lambda r, a, b, c: np.exp(-a * np.sin(np.pi * r) ** 2),
    Shape.COSINE: lambda r, a, b, c: np.cos(2 * np.pi * (r - a)),
    Shape.POLYNOMIAL: lambda r, a, b, c: a + b * r + c * r**2,
    Shape.LOGARITHM: lambda r, a, b, c: np.log1p(r**2),
    Shape.RECIPROCAL: lambda r, a, b, c: 1 / np.where(r > 0, r, np.inf),
}


class Term(NamedTuple):
    coefficient: float
    factors: tuple[RadialFactor, ...] = ()

    def independent_axes(self) -> list[frozenset[int]]:
        """The smallest sets of axes such that each factor reads only one set."""
        sets: list[frozenset[int]] = []
        for axes in (factor.axes for factor in self.factors if factor.axes):
            joined = axes.union(*(other for other in sets if other & axes))
            sets = [*(other for other in sets if not other & axes), joined]
        return sets


@dataclass(frozen=True)
class Formula:
    """A sum of terms, plus white noise, which only the diagonal of a matrix has."""

    terms: tuple[Term, ...] = ()
    #: The sum of the terms at zero distance.
    at_zero: float = 0.0
    white: float = 0.0
    #: Whether every matrix of the formula is known to be positive semidefinite.
    is_definite: bool = False

    @classmethod
    def constant(cls, value: float) -> "Formula":
        return cls((Term(value),), at_zero=value, is_definite=value >= 0)

    def __add__(self, other: "Formula") -> "Formula":
        return Formula(
            self.terms + other.terms,
            self.at_zero + other.at_zero,
            self.white + other.white,
            self.is_definite and other.is_definite,
        )

    def __mul__(self, other: "Formula") -> "Formula":
        pairs = itertools.product(self.terms, other.terms)
        return Formula(
            tuple(Term(a.coefficient * b.coefficient, a.factors + b.factors) for a, b in pairs),
            self.at_zero * other.at_zero,
            self.white * (other.at_zero + other.white) + self.at_zero * other.white,
            self.is_definite and other.is_definite,
        )

    @property
    def factors(self) -> list[RadialFactor]:
        return [factor for term in self.terms for factor in term.factors]

    def with_factors(self, change: Callable[[RadialFactor], RadialFactor]) -> "Formula":
        terms = (Term(term.coefficient, tuple(map(change, term.factors))) for term in self.terms)
        return replace(self, terms=tuple(terms))

    def between(self, left: Array, right: Array) -> Array:
        """The values for two sets of points, in plain NumPy, once the formula is ``on_axes``."""
        total = np.zeros((len(left), len(right)))
        for term in self.terms:
            total += term.coefficient * math.prod(factor.between(left, right) for factor in term.factors)
        return total

    def on_axes(self, axes: list[int], dimension: int) -> "Formula":
        """The formula with a weight for each of ``dimension`` axes, of which its own columns are ``axes``."""

        def spread(factor: RadialFactor) -> RadialFactor:
            own, weights = np.ravel(factor.weights), np.zeros(dimension)
            if len(own) not in (1, len(axes)):
                raise ValueError(
                    f"kernel has {len(own)} length scales, but points has {len(axes)} columns for it. "
                    "Give one length scale, or one per column. Inside OnSphere there are three columns."
                )
            # An axis that is listed twice counts twice in the squared distance.
            np.hypot.at(weights, axes, np.full(len(axes), own))
            turn = factor.turn and factor.turn.renumbered(axes.__getitem__)
            return factor._replace(weights=weights, turn=turn)

        return self.with_factors(spread)

    def table(self, dimension: int) -> Array:
        """The terms as compiled code reads them, once they are ``on_axes``."""
        one = RadialFactor(Shape.POLYNOMIAL, np.zeros(dimension), a=1.0)
        sizes = [factor.pieces.coefficients.size for factor in self.factors if factor.pieces is not None]
        terms = self.terms or (Term(0.0),)
        row_count = sum(max(len(term.factors), 1) for term in terms)
        table = np.zeros((row_count, WEIGHTS + dimension + max(sizes, default=0)))
        rows = iter(table)
        for term in terms:
            factors = term.factors or (one,)
            for place, factor in enumerate(factors):
                row = next(rows)
                row[:PARAMETERS] = factor.shape, term.coefficient, place == 0, place == len(factors) - 1
                _write_factor(factor, row)
        return table


def _write_factor(factor: RadialFactor, row: Array) -> None:
    end = WEIGHTS + len(factor.weights)
    row[PARAMETERS:PLANE] = factor.a, factor.b, factor.c
    row[WEIGHTS:end] = factor.weights
    if factor.turn is not None:
        plane = [factor.turn.first, factor.turn.second]
        row[PLANE:MATRIX] = plane
        row[MATRIX:WEIGHTS] = factor.matrix()[np.ix_(plane, plane)].ravel()
        row[WEIGHTS:end][plane] = 0
    if factor.pieces is not None:
        first, coefficients = factor.pieces
        row[PARAMETERS : PARAMETERS + 2] = first, first + len(coefficients) - 1
        row[end : end + coefficients.size] = coefficients.ravel()
