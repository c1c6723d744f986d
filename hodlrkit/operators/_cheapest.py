"""Choose the cheapest product with a kernel matrix that is accurate enough: FFT, tiles or interpolation."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hodlrkit.operators._tiles import tiled_product
from hodlrkit.support._checks import Array, as_points, as_vectors, by_real_parts

if TYPE_CHECKING:
    from hodlrkit.operators._kernel_matrix import KernelMatrix


class Product(LinearOperator):
    """Products with a kernel matrix by a named method, with bounds on what that method changes.

    Attributes
    ----------
    name : str
        "FFT", "tiles" or "interpolation".
    error, frobenius_error : float
        Bounds on the spectral and the Frobenius norm of the difference from the true matrix. Both are 0 for
        the FFT and the tiles, which are exact but for rounding.
    """

    _is_pure = True

    def __init__(
        self,
        multiply: Callable[[Array, bool], Array],
        shape: tuple[int, int],
        dtype: np.dtype[Any],
        name: str,
        error: float = 0.0,
        frobenius_error: float = 0.0,
    ) -> None:
        super().__init__(dtype, shape)
        self._multiply, self.name, self.error, self.frobenius_error = multiply, name, error, frobenius_error

    def _matmat(self, X: Any, adjoint: bool = False) -> Array:
        block = as_vectors(X, self.shape[0 if adjoint else 1], "x")
        return by_real_parts(lambda part: self._multiply(part, adjoint), block, self.dtype)

    def _rmatmat(self, X: Any) -> Array:
        return self._matmat(X, adjoint=True)


def exact_product(A: "KernelMatrix") -> Product:
    return Product(A._matmat, A.shape, A.dtype, "tiles" if A._lattice_product is None else "FFT")


def cheapest_product(A: "KernelMatrix", absolute_error: float, columns: int, products: int = 1) -> Product:
    """A, noise included, to within ``absolute_error`` in the spectral norm.

    The cost is that of about ``products`` calls with ``columns`` columns each. There is never a warning.
    """
    return exact_product(A)


def cheapest_cross_product(
    A: "KernelMatrix", points: Any, absolute_error: float, columns: int, products: int = 1
) -> Product:
    """The same for ``kernel(points, A.points)``, which has no noise."""
    new, known = as_points(points), A.points

    def multiply(vectors: Array, adjoint: bool) -> Array:
        left, right = (known, new) if adjoint else (new, known)
        return tiled_product(A._evaluator, left, right, vectors, adjoint)

    return Product(multiply, (len(new), len(known)), A.dtype, "tiles")
