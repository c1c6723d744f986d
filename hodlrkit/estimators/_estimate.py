"""The result of every randomized estimator."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """A randomized estimate with its uncertainty. ``float(estimate)`` is its value.

    Parameters
    ----------
    value : float
        The estimate.
    stderr : float
        The standard deviation of ``value`` from sampling alone: 0 if nothing was left to chance, and
        infinite if there were too few samples to tell.
    low, high : float
        A confidence interval, by default at 95%. It includes the error of the quadrature, and it need
        not be symmetric about ``value``.
    matvecs : int
        How many vectors were multiplied by the matrix.
    converged : bool
        True if the quadrature is resolved, lone extreme eigenvalues included, and any ``rtol`` is met.
        False if the budget ended first. A warning then says why.

    Examples
    --------
    >>> import hodlrkit as hk
    >>> estimate = hk.Estimate(value=2.5, stderr=0.1, low=2.3, high=2.7, matvecs=32)
    >>> print(estimate)
    2.5 in [2.3, 2.7] (32 products)
    """

    value: float
    stderr: float
    low: float
    high: float
    matvecs: int
    converged: bool = True

    def __post_init__(self) -> None:
        # Plain Python numbers print cleanly and go into JSON.
        for name in ("value", "stderr", "low", "high"):
            object.__setattr__(self, name, float(getattr(self, name)))
        object.__setattr__(self, "matvecs", int(self.matvecs))
        object.__setattr__(self, "converged", bool(self.converged))

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        digits = 12
        if self.value != 0 and self.high > self.low:
            resolution = abs(self.value) / (self.high - self.low)
            digits = min(12, 3 + int(math.log10(resolution))) if 1 < resolution < math.inf else 3
        note = "" if self.converged else ", not converged"
        value, low, high = (f"{number:.{digits}g}" for number in (self.value, self.low, self.high))
        return f"{value} in [{low}, {high}] ({self.matvecs} products{note})"
