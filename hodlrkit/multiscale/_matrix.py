"""The public matrix type of the multiscale factor."""

import numpy as np

from hodlrkit.linalg._factored import Factorized, on_vectors
from hodlrkit.multiscale._factor import SparseFactor, from_arrays, to_arrays
from hodlrkit.support._checks import Array
from hodlrkit.support._errors import printable


class Multiscale(Factorized):
    """An immutable positive definite matrix H whose inverse has a sparse factor in a multiscale basis.

    ``sparsify`` and ``load`` make one; it is not called directly. It is a SciPy ``LinearOperator`` with
    indices in the caller's order, and is stored in factorized form. Threads may share it.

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

    _advice = "build H with a smaller max_kl"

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

    def logdet(self) -> float:
        """Return log det H. That of the true covariance is smaller by twice the KL, give or take as much."""
        return self._logdet

    def __getstate__(self) -> dict[str, Array]:
        return to_arrays(self._factor, self._kl)

    def __setstate__(self, state: dict[str, Array]) -> None:
        try:
            Multiscale.__init__(self, *from_arrays(state))
        except ValueError as error:
            raise ValueError(f"Cannot unpickle a Multiscale matrix: {error}") from None

    def __repr__(self) -> str:
        size = self.shape[0]
        return printable(f"<Multiscale {size:,} × {size:,}, KL {self._kl:.2g}, {self._describe_memory()}>")

    def _matmat(self, X: Array) -> Array:
        multiply = self._factor.multiply
        return on_vectors(lambda columns: multiply(multiply(columns, True), False), self, X, "x")

    def _adjoint(self) -> "Multiscale":
        return self

    _transpose = _adjoint

    def _coarse_marginal(self) -> "Multiscale | None":
        factor, depth = self._factor, self._factor.basis.tree.depth - 2
        is_inside_dense_level = depth < 0 or not factor.levels[depth]
        # With unequal scales, the coarse variables are not orthonormal combinations of the points.
        if is_inside_dense_level or np.ptp(factor.basis.scales) > 0:
            return None
        return Multiscale(factor.marginal(depth), self._kl)

    def _multiply_factor(self, columns: Array, adjoint: bool) -> Array:
        return self._factor.multiply(columns, adjoint)

    def _solve_factor(self, columns: Array, adjoint: bool) -> Array:
        return self._factor.solve(columns, adjoint)


def inverse_diagonal(H: Multiscale) -> Array:
    """The exact diagonal of H⁻¹, in the caller's order, at the cost of a solve with about 20 vectors."""
    return H._factor.inverse_diagonal()
