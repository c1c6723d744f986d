"""Principal subblocks of whatever a caller passes as a matrix, and products made from them."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from hodlrkit.linalg._checked import CheckedOperator
from hodlrkit.linalg._probes import unit_vectors
from hodlrkit.linalg._tasks import Task
from hodlrkit.support._checks import Array, as_count, as_numbers

# Products and diagonals are put together from subblocks of at least this size.
_TILE = 256


class PrincipalSubblocks:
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

    def read(self, subsets: list[Array], columns: int | None = None) -> Task[list[Array]]:
        """A[S, S] for each S: from entries if there are any, and else from passes of so many columns."""
        if self.needs_products:
            return (yield from subblocks_from_products(self.size, subsets, columns or len(subsets[0])))
        return [self._subblock(indices) for indices in subsets]

    def _subblock(self, indices: Array) -> Array:
        source = self.operator.source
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
        return np.concatenate([self._subblock(run).diagonal().real.copy() for run in self._runs(self._tile)])

    def _runs(self, length: int) -> list[Array]:
        return np.split(np.arange(self.size), range(length, self.size, length))

    def _multiply(self, vectors: Array) -> Array:
        """A @ vectors, with each off-diagonal tile read from the subblock of its rows and columns."""
        runs = self._runs(self._tile // 2)
        parts = [self._subblock(run) @ vectors[run] for run in runs]
        for (first, rows), (second, columns) in itertools.combinations(enumerate(runs), 2):
            block = self._subblock(np.concatenate([rows, columns]))
            parts[first] = parts[first] + block[: len(rows), len(rows) :] @ vectors[columns]
            parts[second] = parts[second] + block[len(rows) :, : len(rows)] @ vectors[rows]
        return np.concatenate(parts)


def subblocks_from_products(size: int, subsets: list[Array], columns: int) -> Task[list[Array]]:
    """A[S, S] for index sets S of one length, from products with ``columns`` unit vectors at a time."""
    indices, rows = np.concatenate(subsets), np.repeat(subsets, len(subsets[0]), axis=0).T
    parts = []
    for first in range(0, len(indices), columns):
        batch = slice(first, first + columns)
        parts.append(np.take_along_axis((yield unit_vectors(size, indices[batch])), rows[:, batch], axis=0))
    return np.hsplit(np.hstack(parts), len(subsets))
