"""Compress the covariances of a regression, the same way every time, so that its likelihood is smooth."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hodlrkit.geometry._tree import Tree
from hodlrkit.hodlr._matrix import HODLR
from hodlrkit.hodlr._storage import Storage
from hodlrkit.hodlr.construction._accuracy import Accuracy, Scale
from hodlrkit.hodlr.construction._builder import Options
from hodlrkit.hodlr.construction._constructors import finish
from hodlrkit.hodlr.construction._from_entries import FromEntries
from hodlrkit.hodlr.construction._limits import Limits
from hodlrkit.hodlr.construction._sources import KernelSource
from hodlrkit.operators._evaluators import CompiledKernel
from hodlrkit.operators._kernel_matrix import KernelMatrix
from hodlrkit.support._errors import PerformanceWarning, warn
from hodlrkit.support._memory import available_bytes
from hodlrkit.support._progress import as_reporter

# In 2-D every digit is dear, and a search needs fewer than the fitted model: factors on the default error.
_LIKELIHOOD_SLACK, _SLOPE_SLACK = 30.0, 1e3
# Below this size even full ranks cost little.
_SMALL_SIZE = 1000
# Each tile of a kernel without a formula is a call into Python.
_FUNCTION_LEAF = 256


@dataclass
class Compressor:
    accuracy: Accuracy
    leaf_size: int | None
    _has_warned: bool = False

    def fitted(self, A: KernelMatrix, budget: float | None) -> HODLR:
        return self._compress(A, self.accuracy, 0, budget)[0]

    def trial(self, A: KernelMatrix, slopes: int) -> tuple[HODLR, Scale]:
        """The covariance for one value of the likelihood, which this many slopes are to follow."""
        return self._compress(A, self._loosened(A, _LIKELIHOOD_SLACK), slopes, None)

    def storage(self, A: KernelMatrix) -> tuple[Storage, Scale]:
        builder = self._builder(A, self.leaf_size, None)
        return builder.build(self.accuracy).storage, builder.scale

    def slope(self, matrix: KernelMatrix, tree: Tree, scale: Scale) -> Storage:
        """Compress a derivative of the covariance that has this tree and scale."""
        builder = FromEntries(KernelSource(tree, matrix), _options(None), symmetric=True)
        builder.scale = scale
        return builder.build(self._loosened(matrix, _SLOPE_SLACK)).storage

    def _loosened(self, A: KernelMatrix, slack: float) -> Accuracy:
        size, dimension = A.points.shape
        return (
            replace(self.accuracy, slack=slack) if dimension > 1 and size > 2 * _SMALL_SIZE else self.accuracy
        )

    def _compress(
        self, A: KernelMatrix, accuracy: Accuracy, slopes: int, budget: float | None
    ) -> tuple[HODLR, Scale]:
        """Compress A, or keep it as one leaf if that is quicker."""
        size, dimension = A.points.shape
        builder = self._builder(A, self.leaf_size, budget)
        if size >= _SMALL_SIZE and self.leaf_size is None and accuracy.rank is None and budget is None:
            # Where the arithmetic of a likelihood and its gradient passes that of the dense ones.
            builder.limits = _Impatient(builder.tree, size / math.sqrt(28 + 16 * slopes))
        try:
            return finish(builder, accuracy, budget), builder.scale
        except _RanksTooHigh as error:
            if not self._has_warned:
                self._has_warned = True
                warn(
                    f"Compression does not pay: for {size:,} points in {dimension}-D the ranks pass {error}, "
                    "so the covariance is kept dense. Loosen tol, or use fewer dimensions.",
                    PerformanceWarning,
                )
        builder = self._builder(A, size, budget)
        return finish(builder, accuracy, budget), builder.scale

    def _builder(self, A: KernelMatrix, leaf_size: int | None, budget: float | None) -> FromEntries:
        if leaf_size is None and not isinstance(A._evaluator, CompiledKernel):
            leaf_size = _FUNCTION_LEAF
        return FromEntries.of_kernel(A, _options(leaf_size), self.accuracy.rank is None and budget is None)


class _RanksTooHigh(Exception):
    pass


class _Impatient(Limits):
    """Gives up at a rank, if the dense matrix, its factor, its inverse and a slope would fit."""

    def __init__(self, tree: Tree, most: float) -> None:
        super().__init__(tree, 8, None)
        self._most = most

    def allow_rank(self, level: int, rank: int) -> None:
        if rank > self._most and 5 * self._dense < available_bytes():
            raise _RanksTooHigh(rank)
        super().allow_rank(level, rank)


def _options(leaf_size: int | None) -> Options:
    return Options(np.random.default_rng(0), as_reporter(None), leaf_size=leaf_size)
