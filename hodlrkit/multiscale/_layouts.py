"""The plain records of arrays that the multiscale factor shares with its compiled loops."""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from hodlrkit.geometry._separation import concatenated_ranges
from hodlrkit.support._checks import Array


class Segments(NamedTuple):
    """The variables of some groups, as runs of ``lengths`` variables from ``firsts`` on in ``boxes``.

    Group g has the runs from ``starts[g]`` to ``starts[g + 1]``: its coarse variables, those of its
    neighbours with the nearest first, and its fine ones. They hold ``widths[g]`` variables, of which it
    predicts the last ``heights[g]``.
    """

    boxes: Array
    firsts: Array
    lengths: Array
    starts: Array
    widths: Array
    heights: Array


class BatchLayout(NamedTuple):
    """A batch's groups and its pairs: box a with each b ≥ a in ``partners[rows[a] : rows[a + 1]]``."""

    segments: Segments
    rows: Array
    partners: Array


class Rows(NamedTuple):
    """The rows of W⁻¹ for some consecutive groups of one level.

    Group g has ``widths[g]`` of the ``indices``, into the level's variables, and the next ``heights[g]`` ×
    ``widths[g]`` of the ``values``. It predicts its last ``heights[g]`` variables, and their columns form a
    lower triangle.
    """

    heights: Array
    widths: Array
    indices: Array
    values: Array

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)

    def pivots(self) -> Array:
        """The diagonals of those triangles: one over each conditional deviation."""
        from_last = concatenated_ranges(np.zeros_like(self.heights), self.heights)
        ends, steps = np.cumsum(self.heights * self.widths) - 1, self.widths + 1
        return self.values[np.repeat(ends, self.heights) - from_last * np.repeat(steps, self.heights)]


def run_sums(values: Array, lengths: Array) -> Array:
    """The sums of consecutive runs of these lengths. Unlike ``np.add.reduceat``, it allows empty runs."""
    return np.diff(np.append(0, np.cumsum(values))[np.append(0, np.cumsum(lengths))])


def runs_of(is_first: Array) -> list[slice]:
    """Cut a range into runs, each of which starts where ``is_first`` is true."""
    return [slice(*ends) for ends in itertools.pairwise([*np.flatnonzero(is_first).tolist(), len(is_first)])]


class LikelihoodSums(NamedTuple):
    """log det H and Zᵀ H⁻¹ Z, their derivatives in each direction, and the Fisher information."""

    logdet: Any
    gram: Array
    logdet_gradient: Array
    gram_gradient: Array
    fisher: Array


def total(parts: Iterable[LikelihoodSums], columns: int, directions: int) -> LikelihoodSums:
    """Add in the order given, so that the result does not depend on who computed which part."""
    square = columns, columns
    shapes = (1,), square, (directions,), (directions, *square), (directions, directions)
    totals: list[Any] = [sum(terms) for terms in zip(map(np.zeros, shapes), *parts, strict=True)]
    return LikelihoodSums(*totals)
