"""A kernel's formula, evaluated by compiled code."""

import functools
import math
from typing import NamedTuple

import numpy as np

from hodlrkit.kernels._embedding import Embedding
from hodlrkit.kernels._formula import Formula, Shape
from hodlrkit.support._checks import Array
from hodlrkit.support._memory import aligned_zeros

# A term may reach this many times further along one axis than along another, and still count as round.
_MOST_ELONGATION = 4.0
# Mirroring half a square is quicker than evaluating it while the square stays in the cache.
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

    @functools.cached_property
    def table(self) -> Array:
        """The formula as ``_formula_loops.evaluate`` takes it."""
        return self.formula.table(len(self.embedding.axes))

    @property
    def periodic_factors(self) -> list[PeriodicFactor]:
        return [
            PeriodicFactor(factor.weights, 1 / (math.pi * math.sqrt(factor.a)))
            for term in self.formula.terms
            for factor in term.factors
            if factor.shape == Shape.PERIODIC and factor.a > 0
        ]

    @property
    def decays_with_distance(self) -> bool:
        scales = self.axis_scales()
        rates = self._term_weights()[:, scales > 0] / scales[scales > 0]
        is_round = rates.max(axis=1) <= _MOST_ELONGATION * rates.min(axis=1)
        return bool(is_round.all()) and not self.periodic_factors

    @property
    def shortest_range(self) -> float:
        if not self.decays_with_distance:
            return 0.0
        factors = [factor for term in self.formula.terms for factor in term.factors]
        # These two shapes vary faster than their weights say.
        haste = [2 * math.pi for factor in factors if factor.shape == Shape.COSINE]
        haste += [math.sqrt(factor.a) for factor in factors if factor.shape == Shape.RATIONAL]
        rate = self._term_weights().max(initial=0.0) * max([1.0, *haste])
        return 1 / rate if rate else math.inf

    def is_stationary_on(self, coordinates: Array) -> bool:
        return True

    def embed(self, points: Array) -> Array:
        return self.embedding(points)

    def axis_scales(self) -> Array:
        weights = self._term_weights().max(axis=0, initial=0.0)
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

    def _term_weights(self) -> Array:
        """For each term, how fast its fastest factor varies along each axis."""
        weights = np.zeros((len(self.formula.terms), len(self.embedding.axes)))
        for row, term in zip(weights, self.formula.terms, strict=True):
            for factor in term.factors:
                np.maximum(row, factor.weights, out=row)
        return weights

    def _by_axis(self, points: Array) -> Array:
        """The points as columns. Compiled code would read past the table if they had more axes than it."""
        dimension = len(self.embedding.axes)
        if points.shape[-1] != dimension:
            raise ValueError(f"Expected {dimension} coordinates, not {points.shape[-1]}. Embed the points.")
        axes = np.ascontiguousarray(points.reshape(-1, dimension).T, np.float64)
        return axes if axes.flags.writeable else axes.copy()


def have_same_formula(first: object, second: object) -> bool:
    """Whether two evaluators are both compiled, and from equal tables."""
    if isinstance(first, CompiledKernel) and isinstance(second, CompiledKernel):
        return np.array_equal(first.table, second.table)
    return False
