"""Compress the covariances of a regression, the same way every time, so that its likelihood is smooth."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hodlrkit.geometry._tree import Tree
from hodlrkit.hodlr._matrix import HODLR
from hodlrkit.hodlr.construction._builder import Accuracy, Limits, Options, Scale
from hodlrkit.hodlr.construction._constructors import checked_goal, finish
from hodlrkit.hodlr.construction._from_entries import FromEntries
from hodlrkit.kernels._evaluators import CompiledKernel
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import as_count
from hodlrkit.support._errors import PerformanceWarning, warn
from hodlrkit.support._memory import available_bytes
from hodlrkit.support._progress import as_reporter

# In 2-D each extra digit raises the ranks, so the search multiplies the default error by these factors.
_LIKELIHOOD_SLACK, _DERIVATIVE_SLACK = 30.0, 1e3
# Below this size even full ranks cost little.
_SMALL_SIZE = 1000
# A kernel without a formula costs a call into Python for each tile, so it gets larger leaves.
_CALLED_KERNEL_LEAF = 256


@dataclass
class Compressor:
    accuracy: Accuracy
    #: The KL budget of the fitted covariance. Trial values ignore it, to keep the likelihood smooth.
    budget: float | None
    leaf_size: int | None
    _has_warned: bool = False

    @classmethod
    def checked(cls, tol: Any, rank: Any, max_kl: Any, leaf_size: Any) -> "Compressor":
        leaf_size = None if leaf_size is None else as_count(leaf_size, "leaf_size")
        return cls(*checked_goal(tol, rank, max_kl), leaf_size)

    def tightened(self) -> "Compressor":
        return replace(self, accuracy=Accuracy(), budget=None)

    def fitted(self, A: KernelMatrix) -> HODLR:
        return self._compress(A, self.accuracy, 0, self.budget)[0]

    def trial(self, A: KernelMatrix, derivatives: int) -> tuple[HODLR, Scale]:
        """The covariance for one value of the likelihood, which this many derivatives are to follow."""
        return self._compress(A, self._loosened(A, _LIKELIHOOD_SLACK), derivatives, None)

    def plain(self, A: KernelMatrix) -> tuple[HODLR, Scale]:
        """A on a tree, however high its ranks."""
        builder = self._builder(A, self.leaf_size, None)
        return HODLR(builder.build(self.accuracy).storage), builder.scale

    def derivative(self, matrix: KernelMatrix, H: HODLR, scale: Scale) -> HODLR:
        """A derivative of the covariance without its white noise, on the tree and at the scale of H."""
        builder = FromEntries.of_derivative(matrix, H._storage.tree, scale, _options(None))
        return HODLR(builder.build(self._loosened(matrix, _DERIVATIVE_SLACK)).storage)

    def _loosened(self, A: KernelMatrix, slack: float) -> Accuracy:
        size, dimension = A.points.shape
        return (
            replace(self.accuracy, slack=slack) if dimension > 1 and size > 2 * _SMALL_SIZE else self.accuracy
        )

    def _compress(
        self, A: KernelMatrix, accuracy: Accuracy, derivatives: int, budget: float | None
    ) -> tuple[HODLR, Scale]:
        """Compress A, or keep it as one leaf if that is quicker."""
        size, dimension = A.points.shape
        builder = self._builder(A, self.leaf_size, budget)
        if size >= _SMALL_SIZE and self.leaf_size is None and accuracy.rank is None and budget is None:
            # At this rank a likelihood and its gradient take as much arithmetic as the dense ones.
            builder.limits = _RankCeiling(builder.tree, size / math.sqrt(28 + 16 * derivatives))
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
            leaf_size = _CALLED_KERNEL_LEAF
        return FromEntries.of_kernel(A, _options(leaf_size), self.accuracy.rank is None and budget is None)


class _RanksTooHigh(Exception):
    pass


class _RankCeiling(Limits):
    """Gives up at a rank, if the dense matrix, its factor, its inverse and a derivative would fit."""

    def __init__(self, tree: Tree, most: float) -> None:
        super().__init__(tree, 8, None)
        self._most = most

    def allow_rank(self, level: int, rank: int) -> None:
        if rank > self._most and 5 * self._dense < available_bytes():
            raise _RanksTooHigh(rank)
        super().allow_rank(level, rank)


def _options(leaf_size: int | None) -> Options:
    return Options(np.random.default_rng(0), as_reporter(None), leaf_size=leaf_size)
