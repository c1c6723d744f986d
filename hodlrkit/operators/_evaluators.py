"""A kernel between two sets of points, by its compiled formula or through its ``__call__``."""

import copy
import sys
from typing import Any, NamedTuple

import numpy as np

from hodlrkit.operators._formula import (
    COEFFICIENT,
    COSINE,
    KIND,
    PARAMETERS,
    PERIODIC,
    WEIGHTS,
    Term,
    expand_kernel,
    tabulate,
)
from hodlrkit.support._checks import Array, all_finite, as_numbers


class PeriodicFactor(NamedTuple):
    """A factor that peaks wherever ‖frequencies × (x − y)‖ is within about ``width`` of an integer."""

    frequencies: Array
    width: float


class CompiledKernel:
    """Evaluates a sum of terms in compiled code. Points are (count, d) arrays."""

    dtype = np.dtype(np.float64)
    stationary = True
    symmetric = True

    def __init__(self, terms: list[Term], dimension: int) -> None:
        self.table = tabulate(terms, dimension)
        self._white = sum(term.coefficient for term in terms if term.white)
        waves = dimension > 1 and bool({COSINE, PERIODIC} & set(self.table[:, KIND].tolist()))
        #: Whether every matrix of this kernel is positive semidefinite.
        self.is_definite = not waves and bool((self.table[:, COEFFICIENT] >= 0).all())
        #: Whether there is nothing but white noise.
        self.is_zero = not self.table[:, COEFFICIENT].any()
        self.periodic_factors = [
            PeriodicFactor(row[WEIGHTS:], 1 / (np.pi * np.sqrt(row[PARAMETERS])))
            for row in self.table
            if row[KIND] == PERIODIC
        ]
        self.decays_with_distance = not self.periodic_factors
        self.origin = np.zeros(dimension)

    def embed(self, points: Array) -> Array:
        """The coordinates of the user's points, which all the other methods take."""
        return np.asfortranarray(points - self.origin)

    def white_noise(self, points: Array) -> Array:
        """What the kernel adds to the diagonal beyond ``cross(points, points)``."""
        return np.full(len(points), float(self._white))

    def axis_scales(self) -> Array:
        """Factors that make the kernel vary about equally fast along each axis."""
        weights = np.abs(self.table[:, WEIGHTS:]).max(axis=0)
        return weights / weights.max() if weights.any() else np.ones_like(weights)

    def cross(self, left: Array, right: Array) -> Array:
        return self.batch(left[None], right[None])[0]

    def batch(self, left: Array, right: Array, out: Array | None = None) -> Array:
        """The cross matrix of each pair of point sets in two stacks."""
        from hodlrkit.operators._formula_loops import WORK_SIZE, evaluate_batch

        out = np.empty((len(left), left.shape[1], right.shape[1])) if out is None else out
        evaluate_batch(self.table, _as_columns(left), _as_columns(right), out, np.empty(WORK_SIZE))
        return out

    def diagonal(self, points: Array) -> Array:
        return np.full(len(points), self.cross(points[:1], points[:1]).item())

    def multiply(self, left: Array, right: Array, vectors: Array) -> Array:
        """``cross(left, right) @ vectors`` for a few hundred rows, in bounded memory."""
        from hodlrkit.operators._formula_loops import TILE, WORK_SIZE, multiply_strip

        out = np.zeros((len(left), vectors.shape[1]))
        vectors = np.require(vectors, requirements=["C", "W"])
        work = np.empty(WORK_SIZE + TILE * len(left))
        multiply_strip(self.table, _as_columns(left), _as_columns(right), vectors, out, work)
        return out


class CalledKernel:
    """Evaluates any kernel by calling it, and checks what comes back."""

    _TILE = 2048
    _DIAGONAL_TILE = 64
    is_zero = is_definite = decays_with_distance = False
    periodic_factors = ()

    def __init__(self, kernel: Any, points: Array) -> None:
        self._kernel = kernel
        self._is_sklearn = is_sklearn_kernel(kernel)
        self.stationary = self._is_sklearn and bool(kernel.is_stationary())
        #: None until the entries have been compared.
        self.symmetric = True if self._is_sklearn else None
        self.dtype = np.dtype(np.complex128)
        self.dtype = self.cross(points[:2], points[-3:]).dtype
        self.origin = np.zeros(points.shape[1])

    def embed(self, points: Array) -> Array:
        return np.asfortranarray(points - self.origin)

    def white_noise(self, points: Array) -> Array:
        if not self._is_sklearn or not has_white_part(self._kernel):
            return np.zeros(len(points))
        some = points[: self._DIAGONAL_TILE].copy()
        if not np.allclose(self._kernel.diag(some), self._kernel(some).diagonal(), rtol=1e-6, atol=0):
            raise ValueError("kernel.diag(X) is not the diagonal of kernel(X). Correct the kernel's diag.")
        return self._kernel.diag(points.copy()) - self.diagonal(points)

    def axis_scales(self) -> Array:
        return np.ones_like(self.origin)

    def cross(self, left: Array, right: Array) -> Array:
        shape = (len(left), len(right))
        if 0 in shape:
            return np.empty(shape, self.dtype)
        values = self._kernel(left.copy(), right.copy())
        values = as_numbers(values, "The kernel's result", allow_complex=self.dtype.kind == "c", finite=False)
        if [side for side in values.shape if side != 1] != [side for side in shape if side != 1]:
            raise ValueError(
                f"kernel returned shape {values.shape} for points of shapes {left.shape} and {right.shape}. "
                f"It must return the cross matrix, of shape {shape}."
            )
        if not all_finite(values):
            raise ValueError(
                "kernel returned a NaN or an infinity. Check it at zero distance and at large ones."
            )
        return values.reshape(shape).copy()

    def batch(self, left: Array, right: Array, out: Array | None = None) -> Array:
        out = np.empty((len(left), left.shape[1], right.shape[1]), self.dtype) if out is None else out
        for block, these, those in zip(out, left, right, strict=True):
            block[...] = self.cross(these, those)
        return out

    def diagonal(self, points: Array) -> Array:
        runs = np.split(points, range(self._DIAGONAL_TILE, len(points), self._DIAGONAL_TILE))
        return np.concatenate([self.cross(run, run).diagonal() for run in runs])

    def multiply(self, left: Array, right: Array, vectors: Array) -> Array:
        out = np.zeros((len(left), vectors.shape[1]), np.result_type(self.dtype, vectors))
        for start in range(0, len(right), self._TILE):
            out += self.cross(left, right[start : start + self._TILE]) @ vectors[start : start + self._TILE]
        return out


Evaluator = CompiledKernel | CalledKernel


def as_evaluator(kernel: Any, points: Array) -> Evaluator:
    """Later changes to a scikit-learn kernel's hyperparameters do not reach the result."""
    if isinstance(kernel, Evaluator):
        return kernel
    if not callable(kernel) or isinstance(kernel, type):
        raise TypeError(f"kernel must be a scikit-learn kernel object or a function k(X, Y), not {kernel!r}.")
    terms = expand_kernel(kernel)
    if terms is not None:
        return CompiledKernel(terms, points.shape[1])
    return CalledKernel(copy.deepcopy(kernel) if is_sklearn_kernel(kernel) else kernel, points)


def is_sklearn_kernel(kernel: Any) -> bool:
    # Whoever holds such a kernel has imported its module, and others need not wait for that.
    module = sys.modules.get("sklearn.gaussian_process.kernels")
    return module is not None and isinstance(kernel, module.Kernel)


def has_white_part(kernel: Any) -> bool:
    """False only if every part is one of scikit-learn's own kernels that ignore the diagonal."""
    parts = [getattr(kernel, name) for name in ("k1", "k2", "kernel") if hasattr(kernel, name)]
    is_plain = type(kernel).__module__.startswith("sklearn.") and type(kernel).__name__ != "WhiteKernel"
    return not is_plain or any(map(has_white_part, parts))


def _as_columns(points: Array) -> Array:
    return np.require(points.reshape(-1, points.shape[-1]).T, requirements=["C", "W"])
