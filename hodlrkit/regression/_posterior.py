"""Posterior means, variances and covariances at new points, without the cross matrix."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from hodlrkit.hodlr._matrix import HODLR
from hodlrkit.hodlr._storage import Storage
from hodlrkit.hodlr.construction._accuracy import Scale
from hodlrkit.hodlr.factorization._selected_inverse import SelectedInverse
from hodlrkit.operators._evaluators import CompiledKernel, as_evaluator
from hodlrkit.operators._kernel_matrix import KernelMatrix
from hodlrkit.operators._tiles import tiled_product
from hodlrkit.regression._compressor import Compressor
from hodlrkit.support._checks import Array
from hodlrkit.support._errors import PerformanceWarning, warn
from hodlrkit.support._memory import require_dense

_ENTRIES_PER_BLOCK = 2**22
# New points observed with this much noise, per unit of the covariance's norm, tell nothing of one another.
_SILENCE = 1e12


class Posterior:
    """Few points take the cross matrix block by block. Many share one compressed matrix with the data.

    A KL budget allows errors far above the noise wherever the signal is strong. An exact cross matrix does
    not share them, so such an H is never combined with one: a tight matrix is built in its place.
    """

    def __init__(
        self, kernel: Any, known: Array, noise: Array, H: HODLR, new: Array, compressor: Compressor
    ) -> None:
        self._kernel, self._known, self._noise, self._fitted, self._new = kernel, known, noise, H, new
        self._compressor, self._evaluator = compressor, as_evaluator(kernel, known)
        storage = H._storage
        # How many columns of the cross matrix cost as much as compressing. One leaf means that nothing does.
        self._height = sum(storage.level_ranks) + storage.tree.width if storage.tree.depth else np.inf
        self._pairs_per_point = len(known) * len(new) / (len(known) + len(new))

    def means(self, weights: Array) -> Array:
        entry_cost = 8 if isinstance(self._evaluator, CompiledKernel) else 200
        if entry_cost * self._pairs_per_point < self._height**2:
            return tiled_product(self._evaluator, self._new, self._known, weights)
        padded = np.concatenate([weights, np.zeros((len(self._new), weights.shape[1]))])
        return (HODLR(self._joint[0]) @ padded)[len(weights) :]

    def variances(self) -> Array:
        prior, count = self._kernel.diag(self._new), len(self._known)
        if self._pairs_per_point > 4 * self._height:
            storage, scale = self._joint
            joint = HODLR(storage.shifted(np.repeat([0.0, _SILENCE * scale.norm], [count, len(self._new)])))
            if joint._is_definite():
                return prior - SelectedInverse(joint._cholesky()).explained()[count:]
            warn(
                "The covariance is too near indefinite to be compressed together with the new points, so "
                "each variance takes a solve. Raise alpha, or lower tol.",
                PerformanceWarning,
            )
        return prior - np.concatenate(
            [np.square(self._whitened(cross)).sum(axis=1) for _, cross in self._blocks()]
        )

    def covariance(self) -> Array:
        size = len(self._new)
        require_dense((size, size), np.dtype(float), "Use return_std, or fewer points at a time.", copies=3)
        covariance = KernelMatrix(self._kernel, self._new).toarray()
        for run, cross in self._blocks():
            if len(cross) == size:
                white = self._whitened(cross)
                return covariance - white @ white.T
            covariance[:, run] -= tiled_product(
                self._evaluator, self._new, self._known, self._H.solve(cross.T)
            )
        return (covariance + covariance.T) / 2

    @functools.cached_property
    def _H(self) -> HODLR:
        if self._fitted.kl is None:
            return self._fitted
        return self._compressor.fitted(KernelMatrix(self._kernel, self._known, self._noise), None)

    @functools.cached_property
    def _joint(self) -> tuple[Storage, Scale]:
        # The new points' noise only sets the accuracy.
        noise = np.concatenate([self._noise, np.full(len(self._new), self._noise.min())])
        return self._compressor.storage(
            KernelMatrix(self._kernel, np.vstack([self._known, self._new]), noise)
        )

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        step = max(16, _ENTRIES_PER_BLOCK // len(self._known))
        for start in range(0, len(self._new), step):
            run = slice(start, start + step)
            yield run, self._evaluator.cross(self._new[run], self._known)

    def _whitened(self, cross: Array) -> Array:
        return self._H._cholesky().solve_factor(self._H._storage.tree.to_rows(cross.T), adjoint=False)
