"""The log-determinant from products, with a HODLR matrix to take out most of it."""

import dataclasses
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hodlrkit.estimators._batches import Driver
from hodlrkit.estimators._estimate import Estimate
from hodlrkit.estimators._integrand import Integrand
from hodlrkit.estimators._products import check_symmetry
from hodlrkit.estimators._trace import TracePlan
from hodlrkit.operators._checked import CheckedOperator
from hodlrkit.operators._factored import FactoredCovariance, as_operator, square_root
from hodlrkit.operators._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import Array, Seed, as_rng
from hodlrkit.support._progress import Progress


def logdet(
    A: Any,
    *,
    preconditioner: FactoredCovariance | None = None,
    method: str = "bolt",
    block_size: int | None = None,
    blocks: int | None = None,
    steps: int | None = None,
    rtol: float | None = None,
    confidence: float = 0.95,
    distribution: str = "gaussian",
    control_variates: bool | None = None,
    size: int | None = None,
    max_bytes: float | None = None,
    progress: Progress = None,
    client: Any = None,
    rng: Seed = None,
) -> Estimate:
    """Estimate log det A from products with A. The other arguments are those of ``trace``.

    Parameters
    ----------
    A : array, sparse matrix, LinearOperator or function
        Positive definite. A function maps a vector v to A v, and needs ``size``.
    preconditioner : HODLR, optional
        A positive definite H = W Wᴴ near A. The result is log det H plus an estimate of the small remainder
        tr log(W⁻¹ A W⁻ᴴ), which takes fewer steps and scatters less. ``rtol`` is relative to the sum.

    Returns
    -------
    Estimate

    Raises
    ------
    NotPositiveDefiniteError
        If the preconditioner is not positive definite, or Lanczos finds that A is not. It can miss a few
        zero or negative eigenvalues that lie close to many small positive ones.
    """
    plan = TracePlan(method, block_size, blocks, steps, distribution, control_variates, max_bytes)
    driver = Driver("blocks", rtol, confidence, progress, client)
    operator, generator = CheckedOperator(as_operator(A, "A"), size=size), as_rng(rng)
    if preconditioner is None:
        return plan.estimate(operator, Integrand(np.log), driver, generator)

    if not isinstance(preconditioner, FactoredCovariance):
        raise TypeError(
            f"preconditioner must be a FactoredCovariance, not {type(preconditioner).__name__}. Pass "
            "compress(A) or peel(A), which approximate A itself and not its inverse."
        )
    if preconditioner.shape[0] != operator.size:
        raise ValueError(f"preconditioner has {preconditioner.shape[0]} rows, but A has {operator.size}.")
    known = preconditioner.logdet()
    # Whitening magnifies rounding until it looks like asymmetry, so A is checked on its own.
    checked = 0 if _known_symmetric(A) else check_symmetry(operator)
    whitened = CheckedOperator(_Whitened(operator, preconditioner))
    remainder = Integrand(np.log, "A, seen through the preconditioner,")
    estimate = plan.estimate(whitened, remainder, driver, generator, offset=known, verify=False)
    rounding = getattr(preconditioner, "_logdet_error", lambda: 0.0)() + 16 * np.spacing(abs(known))
    return dataclasses.replace(
        estimate,
        low=estimate.low - rounding,
        high=estimate.high + rounding,
        matvecs=estimate.matvecs + checked,
    )


class _Whitened(LinearOperator):
    """W⁻¹ A W⁻ᴴ for H = W Wᴴ."""

    _is_pure = True

    def __init__(self, operator: CheckedOperator, H: FactoredCovariance) -> None:
        super().__init__(
            np.result_type(getattr(H, "dtype", float), complex if operator.is_complex else float), H.shape
        )
        self._operator, self._H = operator, H
        square_root(H, "H")

    def _matmat(self, X: Array) -> Array:
        root = square_root(self._H, "H")
        return root.whiten(self._operator(root.whiten_adjoint(X)))


def _known_symmetric(A: Any) -> bool:
    if isinstance(A, KernelMatrix):
        return bool(A._evaluator.symmetric)
    return isinstance(A, FactoredCovariance) and getattr(A, "symmetric", False)
