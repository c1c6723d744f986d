"""Control variates: tr A and tr A² follow from the entries, so only the rest of f needs sampling."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from hodlrkit.support._checks import Array


class Moments(NamedTuple):
    """The mean and the standard deviation of the eigenvalues."""

    mean: float
    deviation: float

    @classmethod
    def of(cls, matrix: Any) -> "Moments":
        if scipy.sparse.issparse(matrix):
            if not matrix.has_canonical_format:
                matrix = matrix.copy()
                matrix.sum_duplicates()
            entries = matrix.data
        elif isinstance(matrix, np.ndarray):
            entries = matrix.ravel(order="K")
        else:
            raise TypeError(
                "control_variates needs the entries of A. Pass an array or a sparse matrix, with no "
                "preconditioner, or leave it out."
            )
        size = matrix.shape[0]
        mean = float(matrix.diagonal().real.mean())
        root_mean_square = scipy.linalg.norm(entries, check_finite=False) / math.sqrt(size)
        if root_mean_square <= abs(mean) * (1 + 1e-10):
            # The difference below would be mostly rounding, and so narrow a spectrum needs no square.
            return cls(mean, 0.0)
        return cls(mean, root_mean_square * math.sqrt(1 - (mean / root_mean_square) ** 2))

    def fit(self, nodes: Array, values: Array, weights: Array) -> Array:
        """At the nodes, the quadratic of zero trace that leaves ``values`` with the least variance."""
        if self.deviation == 0:
            basis = (nodes - self.mean)[:, None] / (abs(self.mean) or 1)
        else:
            standard = (nodes - self.mean) / self.deviation
            basis = np.column_stack([standard, standard**2 - 1])
        root = np.sqrt(weights)
        centred = root[:, None] * (basis - weights @ basis)
        # Directions in which the spectrum barely varies would get huge coefficients.
        inverse = scipy.linalg.pinv(centred, atol=1e-12, rtol=1e-6)
        return basis @ (inverse @ (root * (values - weights @ values)))
