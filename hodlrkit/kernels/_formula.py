"""Stationary kernels as sums of products of radial factors, and the table that compiled code reads."""

import enum
import itertools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hodlrkit.kernels._matern import Piecewise
from hodlrkit.support._checks import Array

# The columns of a table, which has one row per factor. The weights take one column per axis, and the
# coefficients of a piecewise polynomial follow them.
SHAPE, COEFFICIENT, STARTS_TERM, ENDS_TERM, PARAMETERS, WEIGHTS = 0, 1, 2, 3, 4, 7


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
    PIECEWISE_DECAY = enum.auto()  # exp(−pieces(r²))


class RadialFactor(NamedTuple):
    """A function of r = ‖weights × (x − y)‖. There is one weight, or one per column."""

    shape: Shape
    weights: Any
    a: float = 0.0
    b: float = 0.0
    c: float = 0.0
    pieces: Piecewise | None = None


class Term(NamedTuple):
    coefficient: float
    factors: tuple[RadialFactor, ...] = ()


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
            return factor._replace(weights=weights)

        terms = (Term(term.coefficient, tuple(map(spread, term.factors))) for term in self.terms)
        return replace(self, terms=tuple(terms))

    def table(self, dimension: int) -> Array:
        """The terms as compiled code reads them, once they are ``on_axes``."""
        one, rows = RadialFactor(Shape.POLYNOMIAL, np.zeros(dimension), a=1.0), []
        for term in self.terms or (Term(0.0),):
            factors = term.factors or (one,)
            for place, (shape, weights, a, b, c, pieces) in enumerate(factors):
                if pieces is not None:
                    a, b = pieces.first, pieces.first + len(pieces.coefficients) - 1
                head = [shape, term.coefficient, place == 0, place == len(factors) - 1, a, b, c]
                rows.append(np.hstack([head, weights, [] if pieces is None else pieces.coefficients.ravel()]))
        table = np.zeros((len(rows), max(map(len, rows))))
        for target, row in zip(table, rows, strict=True):
            target[: len(row)] = row
        return table
