"""The public matrix type of the multiscale factor."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hodlrkit.linalg._factored import Inverse, SymmetricFactor, on_vectors
from hodlrkit.multiscale._factor import SparseFactor, from_arrays, to_arrays
from hodlrkit.support._checks import Array, Seed, as_count, as_rng
from hodlrkit.support._memory import format_bytes, require_dense, require_memory
from hodlrkit.support._operator import Operator


class Multiscale(Operator):
    """An immutable positive definite matrix H whose inverse has a sparse factor in a multiscale basis.

    ``sparsify`` and ``load`` make one; it is not called directly. It is a SciPy ``LinearOperator`` with
    indices in the caller's order, and is stored in factorized form. Threads may share it.

    Parameters
    ----------
    factor, kl
        For internal use.

    Examples
    --------
    >>> import numpy as np
    >>> import hodlrkit as hk
    >>> from sklearn.gaussian_process.kernels import Matern
    >>> points = np.random.default_rng(0).random((1000, 2))
    >>> H = hk.sparsify(hk.KernelMatrix(Matern(0.2, nu=1.5), points, noise=0.01), rng=0)
    >>> y = H.sample(1, rng=1)[0]
    >>> np.allclose(H @ H.solve(y), y)
    True
    """

    def __init__(self, factor: SparseFactor, kl: float) -> None:
        if not isinstance(factor, SparseFactor):
            raise TypeError("Multiscale is not called directly. Use hodlrkit.sparsify or hodlrkit.load.")
        super().__init__(np.dtype(np.float64), (factor.basis.tree.size,) * 2)
        self._factor, self._kl, self._logdet = factor, float(kl), factor.logdet()

    @property
    def symmetric(self) -> bool:
        """Whether the matrix equals its transpose, which it always does."""
        return True

    @property
    def nbytes(self) -> int:
        """The memory of the matrix. Solving needs no further factorization."""
        return self._factor.nbytes

    @property
    def kl(self) -> float:
        """The KL divergence from the true covariance, in nats, as ``sparsify`` measured it."""
        return self._kl

    def solve(self, b: Any) -> Array:
        """Solve H x = b.

        Parameters
        ----------
        b : array_like of shape (n,) or (n, k)
            One right-hand side, or one in each column.

        Returns
        -------
        ndarray
            x, in the shape of ``b``.
        """
        solve = self._factor.solve
        return on_vectors(lambda columns: solve(solve(columns, False), True), self, b, "b")

    def inv(self) -> LinearOperator:
        """Give the inverse without forming it.

        Returns
        -------
        LinearOperator
            H⁻¹, such as SciPy's iterative solvers take for their preconditioner ``M``.
        """
        return Inverse(self)

    def logdet(self) -> float:
        """Give the log-determinant. That of the true covariance is smaller by about twice the KL.

        Returns
        -------
        float
            log det H.
        """
        return self._logdet

    def slogdet(self) -> tuple[float, float]:
        """Give the determinant as ``numpy.linalg.slogdet`` does.

        Returns
        -------
        sign, logdet : float
            1.0 and log det H.
        """
        return 1.0, self._logdet

    def factor(self) -> SymmetricFactor:
        """Give a square root of the matrix. It is not triangular.

        Returns
        -------
        LinearOperator
            W with W Wᵀ = H. Both ``W`` and ``W.T`` have a ``solve``.
        """
        return SymmetricFactor(self)

    def sample(self, size: int = 1, rng: Seed = None) -> Array:
        """Draw from N(0, H).

        Parameters
        ----------
        size : int
            How many draws to make.
        rng : None, int or numpy.random.Generator
            The source of randomness.

        Returns
        -------
        ndarray of shape (size, n)
            One draw in each row.
        """
        size, generator = as_count(size, "size", 0), as_rng(rng)
        require_memory(3 * 8.0 * size * self.shape[0], f"Drawing {size:,} samples", "Lower size.")
        return self._factor.multiply(generator.standard_normal((size, self.shape[0])).T, False).T

    def toarray(self, *, max_bytes: float | None = None) -> Array:
        """Form the dense matrix.

        Parameters
        ----------
        max_bytes : float, optional
            The most memory that this may take, by default what is free.

        Returns
        -------
        ndarray of shape (n, n)
            H.
        """
        require_dense(self.shape, self.dtype, "Use products, or raise max_bytes.", max_bytes, copies=2)
        root = self._factor.multiply(np.eye(self.shape[0]), False)
        return root @ root.T

    def __getstate__(self) -> dict[str, Array]:
        return to_arrays(self._factor, self._kl)

    def __setstate__(self, state: dict[str, Array]) -> None:
        try:
            Multiscale.__init__(self, *from_arrays(state))
        except ValueError as error:
            raise ValueError(f"Cannot unpickle a Multiscale matrix: {error}") from None

    def __repr__(self) -> str:
        size = self.shape[0]
        return (
            f"<Multiscale {size:,} × {size:,}, KL {self._kl:.2g}, {format_bytes(self.nbytes)} "
            f"({100 * self.nbytes / (8 * size**2):.3g}% of {format_bytes(8 * size**2)} dense)>"
        )

    def _matmat(self, X: Array) -> Array:
        multiply = self._factor.multiply
        return on_vectors(lambda columns: multiply(multiply(columns, True), False), self, X, "x")

    def _adjoint(self) -> "Multiscale":
        return self

    _transpose = _adjoint

    def _multiply_factor(self, columns: Array, adjoint: bool) -> Array:
        return self._factor.multiply(columns, adjoint)

    def _solve_factor(self, columns: Array, adjoint: bool) -> Array:
        return self._factor.solve(columns, adjoint)


def inverse_diagonal(H: Multiscale) -> Array:
    """The exact diagonal of H⁻¹, in the caller's order, at the cost of a solve with about 20 vectors."""
    return H._factor.inverse_diagonal()
