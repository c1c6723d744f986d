"""The product of a power of a positive semidefinite matrix M, such as its square root, with a block B.

Lanczos gives Mᵖ b ≈ ‖b‖ Q Tᵖ e₁, which is a polynomial in M times b. Here the whole block counts as one long
vector, so that all its columns get the same polynomial. That suits random columns, which see one spectrum.

Cost: one product a step, and one stored block a step.

Chow and Saad, "Preconditioned Krylov subspace methods for sampling multivariate Gaussian distributions",
SIAM J. Sci. Comput. 36 (2014). Jbilou, Messaoudi and Sadok, "Global FOM and GMRES algorithms for matrix
equations", Appl. Numer. Math. 31 (1999).
"""

import numpy as np

from hodlrkit.linalg._factored import LinearMap, SquareRoot
from hodlrkit.linalg._lanczos import BlockLanczos, LanczosPlan
from hodlrkit.support._checks import Array
from hodlrkit.support._errors import NotPositiveDefiniteError
from hodlrkit.support._memory import require_memory


def whitened(multiply: LinearMap, root: SquareRoot) -> LinearMap:
    """The product with W⁻¹A W⁻ᵀ, given that with A."""
    return lambda block: root.whiten(multiply(root.whiten_adjoint(block)))


class PowerProduct:
    """Approximations of ``M**exponent @ block``, which get better with each ``advance``."""

    def __init__(self, multiply: LinearMap, block: Array, exponent: float) -> None:
        self._multiply = multiply
        self._exponent = exponent
        self._shape = block.shape
        self._length = float(np.linalg.norm(block))
        self._run = BlockLanczos(block.reshape(-1, 1) / self._length, LanczosPlan(keep_basis=False))
        self._basis = [self._run.block]

    def advance(self, steps: int) -> None:
        """Go on until so many steps have been taken in all, or the result is exact."""
        run = self._run
        while run.steps < steps and not run.exhausted:
            require_memory(4 * run.block.nbytes, f"Step {run.steps + 1} of Lanczos", "Raise the noise.")
            run.advance(self._multiply(run.block.reshape(self._shape)).reshape(-1, 1))
            self._basis.append(run.block)

    def result(self) -> Array:
        return self._combine(self._coefficients())

    def matrix_times_result(self) -> Array:
        """``M @ result()``, which the Lanczos relation gives without another product."""
        coefficients = self._coefficients()
        overflow = self._run.residual_blocks[-1][:, 0] * coefficients[-1]
        return self._combine(np.concatenate([self._run.tridiagonal() @ coefficients, overflow]))

    def residual(self) -> float:
        """The share of ``matrix_times_result`` that lies outside the space searched so far."""
        coefficients = self._coefficients()
        overflow = np.linalg.norm(self._run.residual_blocks[-1]) * abs(coefficients[-1])
        return float(overflow / np.linalg.norm(self._run.tridiagonal() @ coefficients))

    def least_ritz_value(self) -> float:
        """The polynomial is fitted down to this eigenvalue, and may be far off below it."""
        return float(np.linalg.eigvalsh(self._run.tridiagonal())[0])

    def _coefficients(self) -> Array:
        values, vectors = np.linalg.eigh(self._run.tridiagonal())
        if self._exponent < 0 and values[0] <= 0:
            raise NotPositiveDefiniteError(
                "The covariance is indefinite, or singular to rounding. Check that the kernel is positive "
                "definite, and raise the noise."
            )
        # Rounding can take an eigenvalue of a singular matrix just below zero.
        powers = np.maximum(values, 0) ** self._exponent
        return np.asarray(self._length * vectors @ (powers * vectors[0]))

    def _combine(self, coefficients: Array) -> Array:
        total = np.zeros(self._basis[0].shape)
        for coefficient, vector in zip(coefficients, self._basis, strict=False):
            total += coefficient * vector
        return total.reshape(self._shape)
