"""Two covariances to compare, and the whitened difference X = W⁻¹ (A − B) W⁻ᵀ that most measures need."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from hodlrkit.estimators._principal import unit_vectors
from hodlrkit.support._checks import Array, as_count, as_positive
from hodlrkit.support._errors import NotPositiveDefiniteError
from hodlrkit.support._memory import require_dense
from hodlrkit.support._progress import Progress, as_reporter
from hodlrkit.validation._factorizations import Factorization, factorize
from hodlrkit.validation._inputs import PrecisionFactor
from hodlrkit.validation._operand import Operand
from hodlrkit.validation._passes import Task, joined, run_together, split_like

PROBES = 96
STEPS = 40
# Stored matrices up to this size are compared exactly, in about the time that an estimate would take.
_LARGEST_EXACT = 2048


class Pair:
    """The checked arguments of a comparison. ``A`` is only multiplied; ``B`` is factorized on first need."""

    def __init__(
        self,
        A: Operand,
        B: Operand,
        probes: int | None = None,
        steps: int = STEPS,
        confidence: float = 0.95,
        progress: Progress = None,
    ) -> None:
        if A.size != B.size:
            raise ValueError(f"{A.name} has {A.size:,} rows but {B.name} has {B.size:,}. Pass equal sizes.")
        self.A, self.B, self.size = A, B, A.size
        if probes is None:
            probes = self.size if A.is_stored and B.is_stored and self.size <= _LARGEST_EXACT else PROBES
        else:
            probes = as_count(probes, "probes", min(8, self.size))
        self.probes = min(probes, self.size)
        self.steps = as_count(steps, "steps")
        self.confidence = as_positive(confidence, "confidence", below=1)
        self.report = as_reporter(progress)

    @property
    def is_exact(self) -> bool:
        return self.probes == self.size

    @functools.cached_property
    def factors(self) -> Factorization:
        return factorize(self.B)

    def swapped(self) -> "Pair":
        return Pair(self.B, self.A, self.probes, self.steps, self.confidence, self.report)

    def require_real(self, remedy: str = "") -> None:
        for matrix in (self.A, self.B):
            if matrix.is_complex:
                raise TypeError(f"{matrix.name} is complex, but divergences need real covariances.{remedy}")

    def require_symmetric(self) -> None:
        for matrix in (self.A, self.B):
            run_together({"symmetry": matrix.symmetry_check()}, matrix)

    def run(self, tasks: Mapping[str, Task[Any]]) -> dict[str, Any]:
        return run_together(tasks, self.A, self.report, self.steps)

    def difference(self, block: Array) -> Task[Array]:
        """(A − B) times the block."""
        product = yield block
        product -= self.B(block)
        return product

    def whitened(self, blocks: list[Array]) -> Task[list[Array]]:
        """X times each block."""
        images = self.factors.whiten_transposed(joined(blocks))
        if isinstance(self.B.source, PrecisionFactor):
            return split_like(self.factors.whiten((yield images)) - joined(blocks), blocks)
        return split_like(self.factors.whiten((yield from self.difference(images))), blocks)

    def whitened_subblocks(self, subsets: list[Array]) -> Task[list[Array]]:
        """Principal subblocks of X. As quadratic forms they need one solve with W, not two."""
        images = self.factors.whiten_transposed(unit_vectors(self.size, np.concatenate(subsets)))
        if isinstance(self.B.source, PrecisionFactor):
            products, identity = (yield images), np.eye(len(subsets[0]))
        else:
            products, identity = (yield from self.difference(images)), np.zeros(())
        parts = zip(np.hsplit(images, len(subsets)), np.hsplit(products, len(subsets)), strict=True)
        return [image.T @ product - identity for image, product in parts]

    def whole_whitened(self) -> Task[Array]:
        """X itself, with the asymmetry that rounding gave it."""
        require_dense((self.size,) * 2, np.dtype(np.float64), "Lower probes.", copies=6)
        (matrix,) = yield from self.whitened([np.eye(self.size)])
        return matrix

    def is_singular(self, least: float, blur: float) -> bool:
        """Whether X's ``least`` eigenvalue, known to within ``blur``, is −1. Raise if it is lower still."""
        blur += self.factors.error
        if 1 + least < -8 * blur - 1e-8:
            raise NotPositiveDefiniteError(
                f"{self.A.name} has a negative eigenvalue, so it is not a covariance: in one direction its "
                f"variance is {1 + least:.2g} times that of {self.B.name}. Check its kernel, or add noise."
            )
        return 1 + least <= blur
