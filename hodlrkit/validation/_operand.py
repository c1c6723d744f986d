"""One interface to every kind of covariance that the divergences accept."""

import functools
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hodlrkit.estimators._principal import PrincipalSubblocks
from hodlrkit.estimators._products import is_known_symmetric
from hodlrkit.linalg._checked import CheckedOperator, require_symmetric
from hodlrkit.linalg._factored import FactoredCovariance, as_operator
from hodlrkit.linalg._tasks import Task
from hodlrkit.products._cheapest import exact_product
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.products._product import Product
from hodlrkit.support._checks import Array
from hodlrkit.support._memory import require_dense
from hodlrkit.validation._inputs import PrecisionFactor, SampleCovariance

SYMMETRY_REMEDY = "A covariance equals its transpose."


class Operand(CheckedOperator):
    """Counted products with ``matrix``, and whatever cheaper access its kind allows.

    The products are made by ``source``, which is ``matrix`` until a quicker product takes its place.
    """

    def __init__(self, matrix: Any, name: str) -> None:
        if callable(matrix) and not hasattr(matrix, "shape"):
            raise TypeError(
                f"{name} is a function, not a matrix. Wrap it in a LinearOperator or a KernelMatrix."
            )
        super().__init__(as_operator(matrix, name), name)
        self.is_factored = isinstance(matrix, FactoredCovariance)
        self.matrix: Any = matrix if self.is_factored else self.source
        self.subblocks = PrincipalSubblocks(self.source, None, 1)

    @property
    def is_stored(self) -> bool:
        """Whether it was given by its numbers, so that nothing is saved by keeping to products."""
        given = isinstance(self.matrix, SampleCovariance | PrecisionFactor)
        return given or not isinstance(self.source, LinearOperator)

    @property
    def lacks_samples(self) -> bool:
        """Whether it is a sample covariance that cannot have full rank."""
        return isinstance(self.matrix, SampleCovariance) and self.matrix._largest_rank < self.size

    @property
    def product_name(self) -> str:
        product = exact_product(self.source) if isinstance(self.source, KernelMatrix) else self.source
        return product.name if isinstance(product, Product) else "direct"

    @property
    def product_error(self) -> float:
        """A bound on the Frobenius norm of what the products change in the matrix, beyond rounding."""
        return self.source.error if isinstance(self.source, Product) else 0.0

    @functools.cached_property
    def dense(self) -> Array:
        if isinstance(self.matrix, np.ndarray):
            return self.matrix
        require_dense((self.size,) * 2, np.dtype(np.float64), "Lower probes.", copies=3)
        return self.matrix.toarray() if hasattr(self.matrix, "toarray") else self(np.eye(self.size))

    def trace(self) -> float | None:
        """The trace, if the diagonal can be read."""
        return None if self.subblocks.needs_products else float(self.subblocks.diagonal().sum())

    def symmetry_check(self) -> Task[None]:
        """Raise unless the matrix is symmetric."""
        if isinstance(self.matrix, SampleCovariance | PrecisionFactor) or is_known_symmetric(self.matrix):
            return
        probes = np.random.default_rng(0).standard_normal((self.size, 4))
        products = self.matrix @ probes if self.is_stored else (yield probes)
        require_symmetric(probes, products, self.name, SYMMETRY_REMEDY)
