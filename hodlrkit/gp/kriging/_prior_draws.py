"""Draws from N(0, A) for a kernel matrix that may be singular, without adding anything to it.

For any invertible W, W (W⁻¹ A W⁻ᵀ)^½ z has covariance A. Take for W a loose factor of A plus some
noise. Then the matrix under the root has its spectrum between 0 and about 1, and Lanczos finds the root in
few steps. The noise and the factor's own error only set the number of steps.

Cost: one loose factorization, and 3 to 30 products for each draw.

Chow and Saad, "Preconditioned Krylov subspace methods for sampling multivariate Gaussian distributions",
SIAM J. Sci. Comput. 36 (2014).
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from hodlrkit.hodlr.construction._constructors import compress
from hodlrkit.linalg._lanczos import BlockLanczos, LanczosPlan, lanczos
from hodlrkit.linalg._tasks import run_task, together
from hodlrkit.multiscale._sparsify import preconditioner
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import Array
from hodlrkit.support._errors import warn

_CHECKED_STEPS = (1, 2, 4, 7, 12, 20, 33, 55, 90)
# The change from one check to the next, in deviations. It alters a variance by far less.
_SETTLED = 0.02
_NATS_PER_POINT = 0.002


def loose_factor(A: KernelMatrix) -> Any:
    """W with W Wᵀ near A: the multiscale factor where it serves, and otherwise HODLR's."""
    budget = max(1.0, _NATS_PER_POINT * A.shape[0])
    if 2 <= A._positions().shape[1] <= 3:
        with contextlib.suppress(ValueError):  # The kernel is not smooth enough.
            return preconditioner(A, budget, np.random.default_rng(0)).factor()
    return compress(A, max_kl=budget, rng=0).factor()


def prior_draws(
    multiply: Callable[[Array], Array], W: Any, normals: Array, effect: Callable[[Array], float]
) -> Array:
    """Turn standard normal columns into draws. ``effect`` says in deviations what a change to them does."""
    lengths = np.linalg.norm(normals, axis=0)
    runs = [BlockLanczos(column[:, None], LanczosPlan(keep_basis=False)) for column in (normals / lengths).T]
    bases: list[list[Array]] = [[] for _ in runs]
    draws, change = None, np.inf
    for step in range(1, _CHECKED_STEPS[-1] + 1):
        for run, basis in zip(runs, bases, strict=True):
            basis.append(run.block)
        run_task(together([lanczos(run, step) for run in runs]), lambda x: W.solve(multiply(W.T.solve(x))))
        if step in _CHECKED_STEPS:
            roots = [np.hstack(basis) @ _root_column(run) for run, basis in zip(runs, bases, strict=True)]
            before, draws = draws, W @ (np.column_stack(roots) * lengths)
            change = np.inf if before is None else effect(draws - before)
            if change <= _SETTLED:
                return np.asarray(draws)
    warn(
        f"The draws have not settled: their last change was {change:.0%} of a deviation. The covariance is "
        "close to singular. Raise the noise (alpha), or draw at fewer points."
    )
    return np.asarray(draws)


def _root_column(run: BlockLanczos) -> Array:
    """The first column of the square root of the run's tridiagonal matrix."""
    values, vectors = np.linalg.eigh(run.tridiagonal())
    return np.asarray(vectors @ (np.sqrt(np.maximum(values, 0)) * vectors[0]))
