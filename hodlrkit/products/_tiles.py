"""Exact products with a kernel's cross matrix, a strip of rows at a time, on threads or on a Dask cluster.

Each tile is evaluated, multiplied and forgotten. Cost: every entry once, and no memory beyond the result.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hodlrkit.kernels._evaluators import CompiledKernel, Evaluator
from hodlrkit.support._checks import Array, by_real_parts
from hodlrkit.support._cluster import TASKS_PER_THREAD, Workers
from hodlrkit.support._errors import printable
from hodlrkit.support._operator import Operator
from hodlrkit.support._threads import run_tasks, split_range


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
        return printable(
            f"<{self.shape[0]:,} × {self.shape[1]:,} products by {self.name}, error ≤ {self.error:.2g}>"
        )

    def _matmat(self, X: Array, adjoint: bool = False) -> Array:
        return by_real_parts(lambda block: self._multiply(block, adjoint), X, self.dtype)

    def _rmatmat(self, X: Array) -> Array:
        return self._matmat(X, adjoint=True)


STRIP = 192
# The most columns that one task covers, so that Ctrl-C is noticed soon.
_SPAN = 2**17
# The same for an adjoint, whose tasks hold their whole block in memory.
_ADJOINT_SPAN = 2048
# The side of the squares that a symmetric product hands to threads, each some hundredths of a second.
_REGION = 16 * STRIP


def tiled_product(
    evaluator: Evaluator, left: Array, right: Array, vectors: Array, adjoint: bool = False
) -> Array:
    """Return ``K(left, right) @ vectors``, or ``K(right, left)ᴴ @ vectors`` for the adjoint."""
    vectors = np.require(vectors, requirements=["C", "W"])
    out = np.zeros((len(left), vectors.shape[1]), np.result_type(evaluator.dtype, vectors))
    if vectors.size == 0:
        return out
    span = _ADJOINT_SPAN if adjoint else _SPAN
    for start in range(0, len(right), span):
        others = np.asfortranarray(right[start : start + span])
        block = vectors[start : start + span]

        def add_strip(top: int, others: Array = others, block: Array = block) -> None:
            these = left[top : top + STRIP]
            if adjoint:
                out[top : top + STRIP] += evaluator.cross(others, these).conj().T @ block
            else:
                out[top : top + STRIP] += evaluator.multiply(these, others, block)

        run_tasks(add_strip, range(0, len(left), STRIP))
    return out


def symmetric_product(
    kernel: CompiledKernel, points: Array, vectors: Array, blocks: Array | None = None
) -> Array:
    """``K(points, points) @ vectors`` from half of the entries, or only the diagonal ``blocks``, by bounds.

    Each entry serves its mirror image too, and so writes to two regions of rows. Round r pairs region i with
    region i xor r, so that no two of its tasks share one.
    """
    if vectors.size == 0:
        return np.zeros(vectors.shape)
    axes = np.array(points.T, order="C")
    vectors = np.require(vectors, requirements=["C", "W"])
    out = np.zeros(vectors.shape)
    rounds = collections.defaultdict(list)
    for start, stop in itertools.pairwise([0, len(points)] if blocks is None else blocks):
        cuts = start + np.array(split_range(stop - start, -(-(stop - start) // _REGION)))
        for (i, rows), (j, columns) in itertools.combinations_with_replacement(enumerate(cuts.tolist()), 2):
            rounds[i ^ j].append((range(*rows), range(*columns)))

    def add_square(square: tuple[range, range]) -> None:
        rows, columns = square
        strips, runs = [], list[tuple[int, int, bool]]()
        for top in rows[::STRIP]:
            bottom, first_run = min(top + STRIP, rows.stop), len(runs)
            if rows == columns:
                runs += [(top, bottom - top, False), (bottom, rows.stop - bottom, True)]
            else:
                runs += [(columns.start, len(columns), True)]
            strips.append((top, bottom - top, first_run, len(runs)))
        kernel.add_blocks(axes, axes, np.array(strips), np.array(runs), vectors, out)

    for squares in rounds.values():
        run_tasks(add_square, squares)
    return out


class ClusterTiles:
    """Multiplies as ``tiled_product`` does, with rows at ``targets``, which are the points unless given.

    The points go to the cluster with the first product.
    """

    def __init__(
        self, client: Any, evaluator: Evaluator, points: Array, targets: Array | None = None
    ) -> None:
        targets = points if targets is None else targets
        self._row_count = len(targets)
        self._workers = Workers(client, functools.partial(_multiply_rows, evaluator, targets, points))

    def __call__(self, vectors: Array, adjoint: bool = False) -> Array:
        # Whole strips, so that every sum is taken in the same order as on one machine.
        runs = split_range(
            math.ceil(self._row_count / STRIP), TASKS_PER_THREAD * self._workers.thread_count()
        )
        rows = [slice(STRIP * first, STRIP * last) for first, last in runs]
        return np.concatenate(self._workers.map(rows, np.ascontiguousarray(vectors), adjoint))


def _multiply_rows(
    evaluator: Evaluator, targets: Array, points: Array, rows: slice, vectors: Array, adjoint: bool
) -> Array:
    return tiled_product(evaluator, targets[rows], points, vectors, adjoint)
