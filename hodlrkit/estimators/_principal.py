"""Principal subblocks of whatever a caller passes as a matrix, and products made from them."""

import copy
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from hodlrkit.operators._checked import CheckedOperator
from hodlrkit.support._checks import Array, as_count, as_numbers

# Products and diagonals are put together from subblocks of at least this size.
_TILE = 256


class Principal:
    """An array, a sparse matrix, an operator, or a function from indices to their subblock."""

    def __init__(self, A: Any, size: int | None, subblock_size: int) -> None:
        self._tile = max(_TILE, subblock_size)
        self._function: Callable[[Array], Any] | None = None
        if callable(A) and not hasattr(A, "matvec"):
            if size is None:
                raise TypeError("A is a function, so its size is unknown. Pass size=n.")
            self._function = A
            A = LinearOperator(
                (as_count(size, "size"),) * 2, self._multiply, matmat=self._multiply, dtype=float
            )
        self.operator = CheckedOperator(A, size=size)
        self.size = self.operator.size

    @property
    def is_function(self) -> bool:
        return self._function is not None

    @property
    def is_sparse(self) -> bool:
        return scipy.sparse.issparse(self.operator.source)

    @property
    def needs_products(self) -> bool:
        source = self.operator.source
        return isinstance(source, LinearOperator) and not (self.is_function or hasattr(source, "entries"))

    def subblock(self, indices: Array) -> Array:
        """A[S, S], which takes one product for each index if ``needs_products``."""
        source = self.operator.source
        if self.needs_products:
            return copy.copy(self.operator)(unit_vectors(self.size, indices))[indices]
        if self.is_sparse:
            return source[indices][:, indices].toarray()
        if isinstance(source, np.ndarray):
            return source[np.ix_(indices, indices)]
        block = source.entries(indices, indices) if self._function is None else self._function(indices.copy())
        block = block.toarray() if scipy.sparse.issparse(block) else block
        block = as_numbers(block, "The subblock that A returned", allow_complex=True)
        if block.shape != (len(indices),) * 2:
            raise ValueError(
                f"A returned shape {block.shape} for {len(indices)} indices. Given indices S, it must return "
                "the square subblock A[S, S]."
            )
        return block

    def diagonal(self) -> Array:
        if hasattr(self.operator.source, "diagonal"):
            return np.real(self.operator.source.diagonal())
        if self.needs_products:
            raise TypeError(
                "min_diagonal needs the diagonal of A, which would take a product for every row. Pass a "
                "function that returns subblocks, or leave min_diagonal out."
            )
        return np.concatenate([self.subblock(run).diagonal().real.copy() for run in self._runs(self._tile)])

    def _runs(self, length: int) -> list[Array]:
        return np.split(np.arange(self.size), range(length, self.size, length))

    def _multiply(self, vectors: Array) -> Array:
        """A @ vectors, with each off-diagonal tile read from the subblock of its rows and columns."""
        runs = self._runs(self._tile // 2)
        parts = [self.subblock(run) @ vectors[run] for run in runs]
        for (first, rows), (second, columns) in itertools.combinations(enumerate(runs), 2):
            block = self.subblock(np.concatenate([rows, columns]))
            parts[first] = parts[first] + block[: len(rows), len(rows) :] @ vectors[columns]
            parts[second] = parts[second] + block[len(rows) :, : len(rows)] @ vectors[rows]
        return np.concatenate(parts)


def unit_vectors(size: int, indices: Array) -> Array:
    vectors = np.zeros((size, len(indices)))
    vectors[indices, np.arange(len(indices))] = 1
    return vectors


def neighbourhood(matrix: Any, indices: Array, radius: int) -> Array:
    """The sorted indices that at most ``radius`` nonzero entries of a CSR matrix link to ``indices``."""
    # Pages of zeros that are never touched cost nothing, so the work follows the neighbourhood's size.
    seen = np.zeros(matrix.shape[0], dtype=bool)
    shells = [indices]
    for _ in range(radius):
        seen[shells[-1]] = True
        starts = matrix.indptr[shells[-1]]
        counts = matrix.indptr[shells[-1] + 1] - starts
        linked = matrix.indices[
            np.repeat(starts + counts - np.cumsum(counts), counts) + np.arange(counts.sum())
        ]
        shells.append(np.unique(linked[~seen[linked]]))
        if len(shells[-1]) == 0:
            break
    return np.sort(np.concatenate(shells))
