"""How the sparse factor is stored, for ``_factor`` and its compiled loops alike."""

from typing import NamedTuple

import numpy as np

from hodlrkit.geometry._separation import concatenated_ranges
from hodlrkit.support._checks import Array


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

    def pivots(self) -> Array:
        """The diagonals of those triangles: one over each conditional deviation."""
        from_last = concatenated_ranges(np.zeros_like(self.heights), self.heights)
        ends, steps = np.cumsum(self.heights * self.widths) - 1, self.widths + 1
        return self.values[np.repeat(ends, self.heights) - from_last * np.repeat(steps, self.heights)]


def run_sums(values: Array, lengths: Array) -> Array:
    """The sums of consecutive runs of these lengths. Unlike ``np.add.reduceat``, it allows empty runs."""
    return np.diff(np.append(0, np.cumsum(values))[np.append(0, np.cumsum(lengths))])
