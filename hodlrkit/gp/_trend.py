"""The mean as a linear model F β, with β estimated by generalized least squares.

Everything is computed in a basis B of the design's columns that is orthonormal on the training points, so
that coordinates in any units, and far from the origin, cost no digits. Cost: O(n q²) for q coefficients.
"""

from typing import Any

import numpy as np
import scipy.linalg

from hodlrkit.support._checks import Array, as_numbers

# A combination of columns that is this small beside the columns themselves is only their rounding.
_DEPENDENT = 1e-13


class Trend:
    """``kind`` is None, "constant", "linear", or a function from points to a design matrix."""

    def __init__(self, kind: Any, points: Array) -> None:
        self.kind, self.size = kind, 0
        #: Turns coefficients of the basis into those of the design.
        self.to_coefficients = np.zeros((0, 0))
        #: log det FᵀF.
        self.log_volume = 0.0
        if kind is not None:
            self._orthonormalize(self._unchecked_design(points))

    def design(self, points: Array) -> Array:
        """F at these points."""
        design = self._unchecked_design(points)
        if design.shape[1] != self.size:
            raise ValueError(
                f"trend returned {design.shape[1]} columns for these points, but {self.size} for the "
                "training points. It must return the same columns for any X."
            )
        return design

    def basis(self, points: Array) -> Array:
        """B at these points."""
        design = self.design(points)
        return (design - self._centre) @ self._rotation if self.size else design

    def spans_constants(self, points: Array) -> bool:
        basis = self.basis(points)
        return bool(self.size and np.abs(basis @ basis.sum(axis=0) - 1).max() < 1e-6)

    def names(self, features: Any) -> list[str]:
        """One for each coefficient, given the names of the columns of X."""
        if callable(self.kind):
            return [f"trend[{index}]" for index in range(self.size)]
        return ["intercept", *map(str, features)][: self.size]

    def _unchecked_design(self, points: Array) -> Array:
        if self.kind is None:
            return np.empty((len(points), 0))
        if not callable(self.kind):
            ones = np.ones((len(points), 1))
            return ones if self.kind == "constant" else np.hstack([ones, as_numbers(points, "X")])
        design = as_numbers(self.kind(points.copy()), "The result of trend")
        if design.ndim not in (1, 2) or len(design) != len(points):
            raise ValueError(
                f"trend returned shape {design.shape} for {len(points)} points. It must return a design "
                "matrix, with one row for each point and one column for each coefficient."
            )
        return design[:, None] if design.ndim == 1 else design

    def _orthonormalize(self, design: Array) -> None:
        count, self.size = design.shape
        if self.size == 0:
            return
        if self.size > count:
            raise ValueError(
                f"The trend's design matrix is rank deficient: {count} sample(s) cannot determine "
                f"{self.size} coefficients. Use a simpler trend."
            )
        self._centre = np.zeros(self.size)
        if self.kind == "linear":
            self._centre[1:] = design[0, 1:]
        norms = np.linalg.norm(design, axis=0)
        norms[norms == 0] = 1.0
        values, directions = scipy.linalg.svd((design - self._centre) / norms, full_matrices=False)[1:]
        if (rank := int((values > _DEPENDENT).sum())) < self.size:
            dependent = np.flatnonzero(np.abs(directions[rank:]).max(axis=0) > 1e-3).tolist()
            raise ValueError(
                f"The trend's design matrix is rank deficient: its {self.size} columns have rank {rank}, as "
                f"a combination of columns {dependent} is constant or zero on the training points. Pass as "
                "trend a function that leaves the redundant ones out."
            )
        self._rotation = directions.T / values / norms[:, None]
        self.to_coefficients = self._rotation.copy()
        self.to_coefficients[0] -= self._centre @ self._rotation
        self.log_volume = 2 * float(np.log(values).sum() + np.log(norms).sum())
