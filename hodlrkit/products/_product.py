"""A way to multiply by a kernel matrix, with its name and its error."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hodlrkit.support._checks import Array, by_real_parts
from hodlrkit.support._operator import Operator


class Product(Operator):
    """Products with a kernel matrix by a named method, with bounds on what that method changes.

    Attributes
    ----------
    name : str
        "FFT", "tiles" or "interpolation".
    error : float
        A bound on the spectral and the Frobenius norm of the difference from the true matrix. It is 0 for
        the FFT and the tiles, which are exact but for rounding.
    """

    def __init__(
        self,
        multiply: Callable[[Array, bool], Array],
        shape: tuple[int, int],
        dtype: np.dtype[Any],
        name: str,
        error: float = 0.0,
    ) -> None:
        super().__init__(dtype, shape)
        self._multiply, self.name = multiply, name
        # The Frobenius norm is what the check measures, and it bounds the spectral norm.
        self.error = error

    def __repr__(self) -> str:
        return f"<{self.shape[0]:,} × {self.shape[1]:,} products by {self.name}, error ≤ {self.error:.2g}>"

    def _matmat(self, X: Array, adjoint: bool = False) -> Array:
        return by_real_parts(lambda block: self._multiply(block, adjoint), X, self.dtype)

    def _rmatmat(self, X: Array) -> Array:
        return self._matmat(X, adjoint=True)
