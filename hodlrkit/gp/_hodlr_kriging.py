"""Simple kriging on HODLR matrices, in near-linear time in the number of old and new points.

A few new points take the cross matrix block by block. Many are compressed together with the data into one
joint covariance, whose selected inverse holds all their variances.
"""

import functools

import numpy as np

from hodlrkit.gp._adapter import Model
from hodlrkit.gp._block_kriging import BlockKriging
from hodlrkit.gp._hodlr_compressor import Compressor
from hodlrkit.hodlr._matrix import HODLR
from hodlrkit.hodlr.construction._builder import Scale
from hodlrkit.hodlr.factorization._cholesky import Cholesky
from hodlrkit.hodlr.factorization._panel import Breakdown
from hodlrkit.hodlr.factorization._selected_inverse import SelectedInverse
from hodlrkit.kernels._evaluators import CompiledKernel
from hodlrkit.products._tiles import tiled_product
from hodlrkit.support._checks import Array
from hodlrkit.support._errors import PerformanceWarning, warn

# New points that are observed with this much noise, per unit of their prior variance summed over all points,
# say nothing about one another.
_UNINFORMATIVE_NOISE = 1e12
# The joint covariance costs about as much as this many solves for each number that H stores for a point.
_SOLVES_PER_HEIGHT = 4


class HodlrKriging(BlockKriging):
    """A KL budget allows errors far above the noise wherever the signal is strong. An exact cross matrix does
    not share them, so such an H is never combined with one: a tight matrix is built in its place.
    """

    def __init__(self, model: Model, H: HODLR, compressor: Compressor) -> None:
        super().__init__(
            model,
            lambda columns: self._tight.solve(columns),
            lambda columns: self._tight._solve_factor(columns, adjoint=False),
        )
        self._A, self._H = model.matrix(), H
        self._compressor = compressor if H.kl is None else compressor.tightened()
        storage = H._storage
        #: About how many numbers H stores for each point. With a single leaf, compression never pays.
        self._height = sum(storage.level_ranks) + storage.tree.width if storage.tree.depth else np.inf

    def means(self, new: Array, weights: Array) -> Array:
        evaluator = self._A._evaluator
        flops_per_entry = 8 if isinstance(evaluator, CompiledKernel) else 200
        if flops_per_entry * self._entries_per_point(new) < self._height**2:
            return tiled_product(evaluator, evaluator.embed(new), self._A._coordinates, weights)
        return _cross_product(self._joint(new)[0], weights)

    def means_and_variances(self, new: Array, weights: Array) -> tuple[Array, Array]:
        if self._entries_per_point(new) > _SOLVES_PER_HEIGHT * self._height:
            joint, scale = self._joint(new)
            prior = self._model.kernel.diag(new)
            noise = _UNINFORMATIVE_NOISE * joint.shape[0] * max(prior.max(), scale.noise)
            quiet = joint.add_diagonal(np.repeat([0.0, noise], [len(weights), len(new)]))
            try:
                # Shrinking the leaves keeps each row only to rounding of its own variance, here a huge one.
                factors = Cholesky(quiet._storage, may_shrink=False)
            except Breakdown:
                warn(
                    "The covariance is too near indefinite to be compressed together with the new points, "
                    "so each variance takes a solve. Raise alpha, or lower tol.",
                    PerformanceWarning,
                )
            else:
                explained = SelectedInverse(factors).explained()[len(weights) :]
                return _cross_product(joint, weights), prior - explained
        return super().means_and_variances(new, weights)

    @functools.cached_property
    def _tight(self) -> HODLR:
        return self._H if self._H.kl is None else self._compressor.fitted(self._A)

    def _cross(self, new: Array) -> Array:
        return self._A._cross(new)

    def _entries_per_point(self, new: Array) -> float:
        """The entries of the cross matrix, over the rows of the joint one."""
        return self._A.shape[0] * len(new) / (self._A.shape[0] + len(new))

    def _joint(self, new: Array) -> tuple[HODLR, Scale]:
        # The new points' noise only sets the accuracy.
        return self._compressor.plain(self._A._joint(new, self._A._nugget.min()))


def _cross_product(joint: HODLR, weights: Array) -> Array:
    padded = np.zeros((joint.shape[0], weights.shape[1]))
    padded[: len(weights)] = weights
    return (joint @ padded)[len(weights) :]
