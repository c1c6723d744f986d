"""The log-determinant from products: log det A = tr log A, or log det H + tr log(W⁻¹ A W⁻ᴴ) for H = W Wᴴ.

With an H near A, the second trace is small, and so are its sampling error and its number of Lanczos steps.

Wenger, Pleiss, Hennig, Cunningham and Gardner, "Preconditioning for scalable Gaussian process hyperparameter
optimization" (2022).
"""

import dataclasses
import math
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hodlrkit.estimators._driver import FIRST_SAMPLES, Driver
from hodlrkit.estimators._estimate import Estimate
from hodlrkit.estimators._products import (
    can_interpolate,
    check_symmetry,
    choose_product,
    eigenvalue_bounds,
    is_known_symmetric,
    warn_if_slow,
)
from hodlrkit.estimators._quadrature import Integrand
from hodlrkit.estimators._trace import TracePlan
from hodlrkit.linalg._checked import CheckedOperator
from hodlrkit.linalg._factored import FactoredCovariance, SquareRoot, as_operator, square_root
from hodlrkit.linalg._lanczos import least_variance, whitened
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import Array, Progress, Seed, as_rng

# What an inexact product may add to the interval: with a preconditioner, and per √n without one. Either is
# about a twentieth of the usual sampling error.
_PRODUCT_ERROR, _PRODUCT_ERROR_PER_ROOT = 0.02, 0.01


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
    exact_products: bool = False,
    max_bytes: float | None = None,
    progress: Progress = None,
    client: Any = None,
    rng: Seed = None,
) -> Estimate:
    """Estimate log det A from products with A.

    Parameters
    ----------
    A : array, sparse matrix, LinearOperator or function
        Positive definite. A function maps a vector v to A v, and needs ``size``.
    preconditioner : FactoredCovariance, optional
        A positive definite H = W Wᴴ near A, such as a ``HODLR`` or a ``Multiscale``. The result is
        log det H plus an estimate of the small remainder, which takes fewer steps and scatters less.
    rtol : float, optional
        Go on until the whole interval is within this relative distance of log det A.
    exact_products : bool
        A large ``KernelMatrix`` on scattered points is by default multiplied by interpolation, whose error
        goes into the interval. True forces exact products, which take O(n²) each.
    method, block_size, blocks, steps, confidence, distribution, control_variates, size
        As for ``trace``.
    max_bytes, progress, client, rng
        As for ``trace``.

    Returns
    -------
    Estimate
        If ``blocks`` or ``steps`` ran out first, ``converged`` is false and an ``AccuracyWarning`` says so.

    Raises
    ------
    NotPositiveDefiniteError
        If the preconditioner is not positive definite, or Lanczos finds that A is not. It can miss a few
        zero or negative eigenvalues where the sampling error is above 10 or so.

    Examples
    --------
    >>> import numpy as np
    >>> import hodlrkit as hk
    >>> eigenvalues = np.linspace(1, 2, 500)
    >>> estimate = hk.logdet(np.diag(eigenvalues), rng=0)
    >>> bool(estimate.low < np.log(eigenvalues).sum() < estimate.high)
    True
    """
    plan = TracePlan(method, block_size, blocks, steps, distribution, control_variates, max_bytes)
    driver = Driver("blocks", rtol, confidence, progress, client)
    operator = CheckedOperator(as_operator(A, "A"), size=size)
    generator = as_rng(rng)
    H = preconditioner
    if H is not None and not isinstance(H, FactoredCovariance):
        raise TypeError(
            f"preconditioner must be a FactoredCovariance, not {type(H).__name__}. Pass compress(A), peel(A) "
            "or sparsify(A), which approximate A itself and not its inverse."
        )
    if H is not None and H.shape[0] != operator.size:
        raise ValueError(f"preconditioner has {H.shape[0]} rows, but A has {operator.size}.")
    root = None if H is None else square_root(H, "H")

    bounds = eigenvalue_bounds(operator.source)
    product_error = 0.0
    is_sampled = (block_size or 0) < operator.size
    if can_interpolate(A) and is_sampled and not exact_products:
        plan.require_room_for_probes(operator.size)
        operator, product_error = _cheapest_product(A, bounds[0], root, H, driver)
    if H is None or root is None:
        return plan.estimate(operator, Integrand(np.log, "A", bounds), driver, generator, 0.0, product_error)

    known = float(H.logdet())
    error = product_error + 16 * math.ulp(known)
    if hasattr(H, "_logdet_error"):
        error += H._logdet_error()
    # Whitening magnifies rounding until it looks like asymmetry, so A is checked on its own.
    checked = 0 if is_known_symmetric(A) else check_symmetry(operator)
    preconditioned = CheckedOperator(_Whitened(operator, H, root))
    remainder = Integrand(np.log, "A, seen through the preconditioner,")
    estimate = plan.estimate(preconditioned, remainder, driver, generator, known, error, is_symmetric=True)
    return dataclasses.replace(estimate, matvecs=estimate.matvecs + checked)


def _cheapest_product(
    A: KernelMatrix, noise: float, root: SquareRoot | None, H: Any, driver: Driver
) -> tuple[CheckedOperator, float]:
    """The product to use for A, and how far its error Δ can move the log-determinant.

    That is |tr A⁻¹Δ| ≤ √n ‖Δ‖_F / λ to first order, for the least eigenvalue λ of A.
    """
    size = A.shape[0]
    least = noise
    allowed = _PRODUCT_ERROR_PER_ROOT * math.sqrt(size)
    if root is not None:
        # A may have less variance than H in some directions, but √n leaves much room for those.
        least = max(least, 0.1 * least_variance(root, size))
        allowed = _PRODUCT_ERROR * math.sqrt(min(1.0, getattr(H, "kl", None) or 1e-4))
    if least <= 0:
        warn_if_slow(A, "without noise or a preconditioner the effect of interpolation has no bound")
        return CheckedOperator(A), 0.0
    if driver.rtol is not None:
        allowed = min(allowed, 0.1 * driver.rtol * math.sqrt(size))
    # About the Lanczos steps that the product will serve.
    passes = 3 if root else 30
    product = choose_product(A, allowed * least / math.sqrt(size), FIRST_SAMPLES, passes, driver.report)
    return CheckedOperator(product), math.sqrt(size) * product.error / least


class _Whitened(LinearOperator):
    """W⁻¹ A W⁻ᴴ for H = W Wᴴ."""

    _is_pure = True

    def __init__(self, operator: CheckedOperator, H: FactoredCovariance, root: SquareRoot) -> None:
        dtype = np.result_type(getattr(H, "dtype", float), complex if operator.is_complex else float)
        super().__init__(dtype, H.shape)
        self._multiply = whitened(operator, root)

    def _matmat(self, X: Array) -> Array:
        return self._multiply(X)
