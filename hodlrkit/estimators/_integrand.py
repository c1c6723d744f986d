"""The caller's function of the eigenvalues, checked, and what rounding does to it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hodlrkit.support._checks import EPS, Array, as_numbers
from hodlrkit.support._errors import NotPositiveDefiniteError

# Relative to the largest eigenvalue: the typical error of a computed one, and the largest that passes for 0.
_ROUNDING = 4 * EPS
_ZERO = 32 * EPS


@dataclass(frozen=True)
class Integrand:
    """Evaluates ``f``, by default the identity, on all the eigenvalues or Ritz values of one matrix."""

    f: Callable[[Array], Any] | None
    #: What to call that matrix in a message.
    name: str = "A"
    #: An interval that is known to hold its eigenvalues.
    bounds: tuple[float, float] = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        if self.f is not None and not callable(self.f):
            raise TypeError(f"f must be a vectorized function, such as numpy.log, or None, not {self.f!r}.")

    @property
    def is_identity(self) -> bool:
        return self.f is None

    @property
    def pole(self) -> float | None:
        """The p for which f is ±log(x − p) plus a straight line, if that is known."""
        return 0.0 if self.f is np.log else None

    @property
    def is_logarithmic(self) -> bool:
        return self.pole is not None

    def __call__(self, nodes: Array) -> Array:
        """f at the nodes: NaN or infinite where it is undefined."""
        # The zero eigenvalues of a singular matrix come out with either sign.
        return nodes if self.f is None else self.unrounded(np.where(is_zero(nodes), 0.0, nodes))

    def unrounded(self, points: Array) -> Array:
        """f at exactly these points, however near 0 they are."""
        with np.errstate(all="ignore"):
            values = points if self.f is None else self.f(points.copy())
        values = as_numbers(values, "The result of f", finite=False)
        if values.shape != points.shape:
            raise ValueError(
                f"f returned shape {values.shape} for eigenvalues of shape {points.shape}. It must act on "
                "each entry of an array, as numpy.log does."
            )
        return values

    def domain_edge(self, inside: float, outside: float) -> float:
        """Return ``outside``, or if f is undefined there, the last point on the way at which it is finite."""
        if not np.isnan(self.unrounded(np.array([outside]))[0]):
            return outside
        for _ in range(8):
            points = np.linspace(inside, outside, 129)
            last = max(0, int(np.isfinite(self.unrounded(points)).argmin()) - 1)
            inside, outside = points[last : last + 2]
        return inside

    def checked(self, nodes: Array, remedy: str = "") -> Array:
        """f at nodes that lie within the range of the spectrum, where it must be defined."""
        values = self(nodes)
        undefined = ~np.isfinite(values)
        if not undefined.any():
            return values
        first = undefined.argmax()
        where = "zero to working precision" if is_zero(nodes)[first] else f"{nodes[first]:.3g}"
        if self.f is np.log:
            raise NotPositiveDefiniteError(
                f"{self.name} is not positive definite: its spectrum reaches down to {where}, and up to "
                f"{nodes.max():.3g}. {remedy or 'Add to its diagonal.'}"
            )
        raise ValueError(
            f"f is {values[first]} at {where}, which is in the range of the eigenvalues of {self.name}. "
            f"{remedy or 'Pass an f that is finite on all of that range.'}"
        )

    def rounding(self, nodes: Array) -> Array:
        """How far rounding in each node may have moved f there."""
        values = self(nodes)
        with np.errstate(all="ignore"):
            shift = np.where(is_zero(nodes), 2 * _ZERO, _ROUNDING) * np.abs(nodes).max()
            moved = np.abs(self(nodes + shift) - values)
        return np.where(np.isfinite(moved), moved, 0.0) + 16 * EPS * np.abs(values)


def is_zero(nodes: Array) -> Array:
    return np.abs(nodes) <= _ZERO * np.abs(nodes).max()
