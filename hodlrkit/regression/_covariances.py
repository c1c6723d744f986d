"""Compress the covariances of a regression, the same way every time, so that its likelihood is smooth."""

import math
from dataclasses import dataclass

import numpy as np

from hodlrkit._constructors import finish
from hodlrkit._errors import PerformanceWarning, warn
from hodlrkit._memory import available_bytes
from hodlrkit._progress import as_reporter
from hodlrkit.construction._accuracy import Accuracy, Scale
from hodlrkit.construction._builder import Options
from hodlrkit.construction._from_entries import FromEntries
from hodlrkit.construction._limits import Limits
from hodlrkit.construction._sources import KernelSource
from hodlrkit.matrix._hodlr import HODLR
from hodlrkit.matrix._storage import Storage
from hodlrkit.matrix._tree import Tree
from hodlrkit.operators._covariance import Formula
from hodlrkit.operators._kernel_matrix import KernelMatrix

# A gradient steers the search but does not decide where it ends, so it may be this much coarser.
_SLOPE_SLACK = 1e3
# Below this size even full ranks cost little.
_SMALL_SIZE = 1000
# Each tile of a kernel without a formula is a call into Python.
_FUNCTION_LEAF = 256


@dataclass
class Compressor:
    accuracy: Accuracy
    leaf_size: int | None
    _has_warned: bool = False

    def covariance(
        self, A: KernelMatrix, slopes: int = 0, budget: float | None = None
    ) -> tuple[HODLR, Scale]:
        """Compress A, or keep it as one leaf if that is quicker, given how many slopes are to follow."""
        size = A.shape[0]
        builder = self._builder(A, self.leaf_size, budget)
        if size >= _SMALL_SIZE and self.leaf_size is None and self.accuracy.rank is None:
            # Where the arithmetic of a likelihood and its gradient passes that of the dense ones.
            builder.limits = _Impatient(builder.tree, size / math.sqrt(28 + 16 * slopes))
        try:
            return finish(builder, self.accuracy, budget), builder.scale
        except _RanksTooHigh as error:
            if not self._has_warned:
                self._has_warned = True
                warn(
                    f"Compression does not pay: for {size:,} points in {A.points.shape[1]}-D the ranks pass "
                    f"{error}, so the covariance is kept dense. Loosen tol, or use fewer dimensions.",
                    PerformanceWarning,
                )
        builder = self._builder(A, size, budget)
        return finish(builder, self.accuracy, budget), builder.scale

    def storage(self, A: KernelMatrix) -> tuple[Storage, Scale]:
        builder = self._builder(A, self.leaf_size, None)
        return builder.build(self.accuracy).storage, builder.scale

    def slope(self, matrix: KernelMatrix, tree: Tree, scale: Scale) -> Storage:
        """Compress a derivative of the covariance that has this tree and scale."""
        builder = FromEntries(KernelSource(tree, matrix), _options(None), symmetric=True)
        is_default = self.accuracy.tol is None
        builder.scale = (
            Scale(scale.norm, _SLOPE_SLACK * scale.noise, _SLOPE_SLACK * scale.variance)
            if is_default
            else scale
        )
        return builder.build(self.accuracy).storage

    def _builder(self, A: KernelMatrix, leaf_size: int | None, budget: float | None) -> FromEntries:
        if leaf_size is None and not isinstance(A._covariance, Formula):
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
