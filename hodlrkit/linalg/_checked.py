"""One checked, counted interface to whatever a caller passes as a matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from hodlrkit.support._checks import Array, all_finite, as_count, as_numbers

#: A matrix may differ from its adjoint by this share of its size, as one in single precision does.
ASYMMETRY = 1e-6


def as_explicit(A: Any, name: str = "A") -> Any:
    """Return a square, finite array or CSR array in double precision. It may share the caller's memory."""
    if scipy.sparse.issparse(A):
        _require_square(A.shape, name)
        matrix = scipy.sparse.csr_array(A)
        data = as_numbers(matrix.data, f"{name}.data", allow_complex=True)
        return scipy.sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
    matrix = as_numbers(A, name, allow_complex=True)
    _require_square(matrix.shape, name)
    return matrix


class CheckedOperator:
    """Products with an array, a sparse matrix, a LinearOperator or a function ``v -> Av`` of given size.

    ``source`` is the cleaned input, ``matvecs`` counts the columns multiplied and ``passes`` the calls.
    """

    def __init__(self, A: Any, name: str = "A", size: int | None = None) -> None:
        self.name = name
        self.matvecs = 0
        self.passes = 0
        self._takes_blocks = True
        if isinstance(A, LinearOperator):
            self.source = A
        elif hasattr(A, "shape") and hasattr(A, "matvec"):
            self.source = aslinearoperator(A)
        elif callable(A):
            if size is None:
                raise TypeError(
                    f"{name} is a function, so its size is unknown. Pass size=n, or a LinearOperator."
                )
            self.source = LinearOperator((as_count(size, "size"),) * 2, matvec=A, dtype=np.float64)
            self._takes_blocks = False
        else:
            self.source = as_explicit(A, name)
        _require_square(self.source.shape, name)
        self.size = int(self.source.shape[0])
        if size is not None and as_count(size, "size") != self.size:
            raise ValueError(f"size is {size}, but {name} has {self.size} rows. Leave size out.")
        self.is_complex = np.dtype(self.source.dtype).kind == "c"

    def __call__(self, block: Array) -> Array:
        """Return A @ block for an (n, k) block, as a new array."""
        if isinstance(self.source, LinearOperator):
            return self._checked(block, self.source.matmat, self.source.matvec)
        return self._checked(block, self.source.__matmul__, self.source.__matmul__)

    def adjoint(self, block: Array) -> Array:
        """Return Aᴴ @ block."""
        if not isinstance(self.source, LinearOperator):

            def multiply(vectors: Array) -> Array:
                return (self.source.T @ vectors.conj()).conj()

            return self._checked(block, multiply, multiply)
        try:
            return self._checked(block, self.source.rmatmat, self.source.rmatvec)
        except NotImplementedError:
            raise ValueError(
                f"{self.name} has no adjoint, which a non-symmetric matrix needs. Give the LinearOperator an "
                "rmatvec, or pass symmetric=True if it equals its adjoint."
            ) from None

    def _checked(
        self, block: Array, by_block: Callable[[Array], Any], by_vector: Callable[[Array], Any]
    ) -> Array:
        if block.shape[1] == 0:
            return block.copy()
        # Foreign code may write into its argument, or hand back a buffer that it uses again.
        foreign = isinstance(self.source, LinearOperator) and not getattr(self.source, "_is_pure", False)
        product = None
        if self._takes_blocks and not (foreign and _lacks_block_product(self.source)):
            try:
                product = by_block(block.copy(order="K") if foreign else block)
            except (ValueError, TypeError, IndexError, AssertionError):
                if not foreign:
                    raise
                self._takes_blocks = False
            else:
                product = product.copy(order="K") if foreign and isinstance(product, np.ndarray) else product
        if product is None:
            product = np.array([self._one_vector(by_vector, column) for column in block.T]).T
        product = as_numbers(product, f"The product with {self.name}", allow_complex=True, finite=False)
        if product.shape != block.shape:
            raise ValueError(
                f"{self.name} returned shape {product.shape} for a block of shape {block.shape}. "
                "Its product must keep the shape."
            )
        if not all_finite(product):
            raise ValueError(
                f"{self.name} returned a NaN or an infinity for a finite vector. Check its product."
            )
        if np.iscomplexobj(product) and not (self.is_complex or np.iscomplexobj(block)):
            raise TypeError(
                f"{self.name} returned complex values for a real vector. "
                "Pass a LinearOperator with dtype=complex."
            )
        self.matvecs += block.shape[1]
        self.passes += 1
        return product

    def _one_vector(self, multiply: Callable[[Array], Any], vector: Array) -> Array:
        try:
            return np.array(multiply(vector.copy()))
        except ValueError as error:
            raise ValueError(
                f"{self.name} failed on a vector of shape {vector.shape}, for which it must return the same "
                f"shape: {error}"
            ) from error


def require_symmetric(
    probes: Array, products: Array, name: str, remedy: str, rtol: float = ASYMMETRY
) -> None:
    """Raise unless probesᴴ A probes is Hermitian, given ``products`` = A @ probes for random probes."""
    scale = np.abs(products).max()
    if scale == 0:
        return
    products = products / scale
    gram = probes.conj().T @ products
    typical = np.linalg.norm(products) * np.linalg.norm(probes) / np.sqrt(len(probes))
    gap = np.linalg.norm(gram - gram.conj().T) / typical
    if gap > rtol:
        raise ValueError(
            f"{name} is not symmetric: it differs from its adjoint by about {gap:.1g} of its norm. {remedy}"
        )


def _lacks_block_product(operator: Any) -> bool:
    # SciPy would feed (n, 1) columns to matvec, which code written for (n,) can broadcast wrongly.
    if type(operator)._matmat is LinearOperator._matmat:
        return True
    return getattr(operator, "_CustomLinearOperator__matmat_impl", True) is None


def _require_square(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"{name} must be a square matrix, not of shape {shape}.")
    if shape[0] == 0:
        raise ValueError(f"{name} is empty. Pass a matrix with at least one row.")
