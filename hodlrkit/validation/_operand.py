"""One interface to every kind of covariance that the divergences accept."""

import functools
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hodlrkit.estimators._principal import Principal, unit_vectors
from hodlrkit.operators._checked import CheckedOperator, require_symmetric
from hodlrkit.operators._factored import FactoredCovariance, as_operator
from hodlrkit.support._checks import Array
from hodlrkit.support._memory import require_dense
from hodlrkit.validation._inputs import PrecisionFactor, SampleCovariance
from hodlrkit.validation._passes import Task, columns_per_pass

SYMMETRY_REMEDY = "A covariance equals its transpose."


class Operand(CheckedOperator):
    """Counted products, and whatever cheaper access the kind of matrix allows."""

    def __init__(self, matrix: Any, name: str) -> None:
        if callable(matrix) and not hasattr(matrix, "shape"):
            raise TypeError(
                f"{name} is a function, not a matrix. Wrap it in a LinearOperator or a KernelMatrix."
            )
        super().__init__(as_operator(matrix, name), name)
        self.factored: Any = matrix if isinstance(matrix, FactoredCovariance) else None
        self._principal = Principal(self.source, None, 1)

    @property
    def is_stored(self) -> bool:
        """Whether it was given by its numbers, so that nothing is saved by keeping to products."""
        given = isinstance(self.source, SampleCovariance | PrecisionFactor)
        return given or not isinstance(self.source, LinearOperator)

    @property
    def has_entries(self) -> bool:
        return not self._principal.needs_products

    @property
    def lacks_samples(self) -> bool:
        """Whether it is a sample covariance that cannot have full rank."""
        return isinstance(self.source, SampleCovariance) and self.source._largest_rank < self.size

    @functools.cached_property
    def dense(self) -> Array:
        if isinstance(self.source, np.ndarray):
            return self.source
        require_dense((self.size,) * 2, np.dtype(np.float64), "Lower probes.", copies=3)
        if hasattr(self.source, "toarray"):
            return self.source.toarray()
        return self(np.eye(self.size))

    def trace(self) -> float | None:
        """The trace, if the diagonal can be read."""
        return float(self._principal.diagonal().sum()) if self.has_entries else None

    def subblock(self, indices: Array) -> Array:
        return self._principal.subblock(indices)

    def subblocks(self, subsets: list[Array]) -> Task[list[Array]]:
        """Read the subblocks, or else get them from shared passes."""
        if self.has_entries:
            return [self.subblock(indices) for indices in subsets]
        blocks = []
        for batch in in_batches(subsets, self.size):
            products = np.hsplit((yield unit_vectors(self.size, np.concatenate(batch))), len(batch))
            blocks += [product[indices] for indices, product in zip(batch, products, strict=True)]
        return blocks

    def symmetry_check(self) -> Task[None]:
        """Raise unless the matrix is symmetric."""
        if isinstance(self.source, SampleCovariance | PrecisionFactor):
            return
        if getattr(self.factored, "symmetric", False):
            return
        probes = np.random.default_rng(0).standard_normal((self.size, 4))
        products = self.source @ probes if self.is_stored else (yield probes)
        require_symmetric(probes, products, self.name, SYMMETRY_REMEDY)


def in_batches(subsets: list[Array], size: int) -> list[list[Array]]:
    """Group index sets so that one column for each index of a group fits into a pass."""
    count = max(1, columns_per_pass(size) // len(subsets[0]))
    return [subsets[first : first + count] for first in range(0, len(subsets), count)]
