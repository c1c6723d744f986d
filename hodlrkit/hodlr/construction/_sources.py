"""A matrix that is known by its entries, in slot order."""

import contextlib
import ctypes
from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np

from hodlrkit.geometry._tree import Tree
from hodlrkit.hodlr._storage import adjoints, row_norms
from hodlrkit.hodlr.construction._accuracy import Scale
from hodlrkit.hodlr.construction._cross_state import SERVED, Source
from hodlrkit.operators._evaluators import CompiledKernel
from hodlrkit.operators._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import Array, as_numbers

#: Gives the block for two vectors of the caller's indices.
Entries = Callable[[Array, Array], Array]

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)
_LINES_COMPARED = 8


class EntrySource:
    """``coordinates`` has a row per index, and must be sorted by the tree if it has one column."""

    def __init__(
        self, tree: Tree, entries: Entries, dtype: np.dtype, coordinates: Array, scales: Array
    ) -> None:
        self.tree, self.entries, self.dtype = tree, entries, dtype
        in_order = coordinates.T.take(tree.sources, axis=1)
        scales = np.full(len(in_order), scales)
        boxes = _boxes(tree, in_order, scales)
        self.compiled = Source(np.empty((0, 0)), 0, in_order, scales, boxes, tree.padded_leaves)

    @property
    def is_compiled(self) -> bool:
        return self.compiled.table.size > 0

    def fill_leaves(self, leaves: Array, start: int, stop: int) -> None:
        members = self.tree.sources.reshape(len(leaves), -1)
        for leaf, is_padded in enumerate(self.tree.padded_leaves[start:stop], start):
            size = self.tree.width - is_padded
            leaves[leaf, :size, :size] = self.entries(members[leaf, :size], members[leaf, :size])

    def scale(self) -> Scale:
        rows = self.entries(self._spread(2), self.tree.order)
        peak = np.abs(rows).max()
        return Scale(float(peak * row_norms(rows / peak).max()) if peak else 0.0)

    def asymmetry(self, leaves: Array) -> float:
        """How far the leaves and a few lines are from those of the adjoint, against their largest entry."""
        some, every = self._spread(_LINES_COMPARED), self.tree.order
        pairs = [(self.entries(some, every), self.entries(every, some)), (leaves, leaves)]
        peak = max(np.abs(one).max() for one, _ in pairs)
        return max(np.abs(one - adjoints(other)).max() for one, other in pairs) / peak if peak else 0.0

    @contextlib.contextmanager
    def serving(self, side: int, request: Array) -> Iterator[Source]:
        """Let compiled code ask for entries. An exception in their function is raised on leaving."""
        if self.is_compiled:
            yield self.compiled
            return
        failures: list[BaseException] = []

        # A generator resumes inside its try block, so that even Ctrl-C cannot escape into C.
        def serve() -> Generator[int, int, None]:
            try:
                while True:
                    yield SERVED
                    self._answer(side, *request[1:7].tolist())
            except GeneratorExit:
                raise
            except BaseException as failure:
                failures.append(failure)
                yield 0

        server = serve()
        next(server)
        callback = _CALLBACK(server.send)
        yield self.compiled._replace(callback=ctypes.cast(callback, ctypes.c_void_p).value or 0)
        if failures:
            raise failures[0]

    def _answer(
        self, side: int, these_at: int, count: int, those_at: int, first: int, length: int, at: int
    ) -> None:
        these = _view(these_at, count, np.dtype(np.int64))
        those = _view(those_at, length, np.dtype(np.int64)) if first < 0 else np.arange(first, first + length)
        rows, columns = self.tree.sources[these], self.tree.sources[those]
        # Side 1 is the adjoint of the block below the diagonal.
        is_direct = (these[0] < those[0]) != bool(side)
        block = self.entries(rows, columns) if is_direct else self.entries(columns, rows).T
        _view(at, count * length, self.dtype).reshape(count, length)[...] = block.conj() if side else block

    def _spread(self, count: int) -> Array:
        return np.unique(self.tree.order[np.arange(1, count + 1) * self.tree.size // (count + 1)])


class KernelSource(EntrySource):
    def __init__(self, tree: Tree, matrix: KernelMatrix) -> None:
        self._matrix, covariance, points = matrix, matrix._evaluator, matrix._coordinates

        def entries(rows: Array, columns: Array) -> Array:
            return covariance.cross(points[rows], points[columns])

        super().__init__(tree, entries, matrix.dtype, points, covariance.axis_scales())
        if isinstance(covariance, CompiledKernel):
            self.compiled = self.compiled._replace(table=covariance.table)

    def fill_leaves(self, leaves: Array, start: int, stop: int) -> None:
        if not self.is_compiled:
            return super().fill_leaves(leaves, start, stop)
        coordinates, width = self.compiled.coordinates, self.tree.width
        points = coordinates[:, start * width : stop * width].T.reshape(stop - start, width, -1)
        self._matrix._evaluator.batch(points, points, leaves[start:stop])

    def scale(self) -> Scale:
        covariance, points, nugget = self._matrix._evaluator, self._matrix._coordinates, self._matrix._nugget
        some = points[self._spread(2)]
        rows = covariance.cross(some, points)
        peak, noise = float(np.abs(rows).max()), float(nugget.min())
        norm = peak * float(row_norms(rows / peak).max()) if peak else 0.0
        if isinstance(covariance, CompiledKernel) and covariance.is_definite and peak:
            # For such a matrix, (K²)ᵢᵢ ≤ ‖K‖·Kᵢᵢ.
            norm = norm / peak * norm
        return Scale(max(norm, float(nugget.max())), max(noise, 0.0), peak + noise)


def checked_entries(function: Callable[..., Any], size: int) -> tuple[Entries, np.dtype]:
    """Wrap a caller's function of row and column indices, and find its dtype."""

    def entries(rows: Array, columns: Array, dtype: np.dtype | None = None) -> Array:
        block = as_numbers(function(rows.copy(), columns.copy()), "The result of A", allow_complex=True)
        if block.shape != (len(rows), len(columns)):
            raise ValueError(
                f"A returned shape {block.shape} for {len(rows)} rows and {len(columns)} columns. It must "
                "return the whole block, as matrix[np.ix_(rows, columns)] does."
            )
        if dtype is not None and block.dtype.kind == "c" and dtype.kind != "c":
            raise TypeError("A returned real values at first and complex ones later. Return one dtype.")
        return block

    dtype = entries(np.arange(min(size, 2)), np.arange(size)).dtype
    return lambda rows, columns: entries(rows, columns, dtype), dtype


def _view(address: int, count: int, dtype: np.dtype) -> Array:
    return np.frombuffer(memoryview((ctypes.c_char * (count * dtype.itemsize)).from_address(address)), dtype)


def _boxes(tree: Tree, coordinates: Array, scales: Array) -> Array:
    """The lower corners are negated while they are merged, so that one maximum serves both."""
    dimension, starts = len(coordinates), np.arange(0, tree.slot_count, tree.width)
    boxes = np.zeros((2 * tree.leaf_count, 2 * dimension))
    boxes[tree.leaf_count :, :dimension] = -np.minimum.reduceat(coordinates, starts, axis=1).T
    boxes[tree.leaf_count :, dimension:] = np.maximum.reduceat(coordinates, starts, axis=1).T
    for level in reversed(range(tree.depth)):
        children = boxes[2 ** (level + 1) : 2 ** (level + 2)]
        np.maximum(children[::2], children[1::2], out=boxes[2**level : 2 ** (level + 1)])
    return boxes * np.concatenate([-scales, scales])
