"""What validation, ``logdet`` and regression need of an approximate covariance, whatever its format."""

from typing import Any, Protocol, runtime_checkable

from hodlrkit.support._checks import Array


@runtime_checkable
class FactoredCovariance(Protocol):
    """A positive definite matrix H that can be applied, solved and factorized."""

    @property
    def shape(self) -> tuple[int, ...]:
        """(n, n)."""

    def __matmul__(self, x: Any) -> Any:
        """Return H x, for x of shape (n,) or (n, k)."""

    def solve(self, b: Any) -> Array:
        """Return H⁻¹b, for b of shape (n,) or (n, k)."""

    def logdet(self) -> float:
        """Return log det H."""

    def factor(self) -> Any:
        """Return W with W Wᵀ = H. Both ``W`` and ``W.T`` have ``@`` and ``solve``."""
