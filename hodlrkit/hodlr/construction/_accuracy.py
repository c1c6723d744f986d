"""Turn ``tol`` and ``rank`` into a threshold for each level, and say what came of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hodlrkit.support._checks import EPS, Array, as_count, as_positive
from hodlrkit.support._errors import warn

# Squares of entries and of their rounding errors must be ordinary numbers.
_NORM_RANGE = (1e-130, 1e130)
# With this much error per unit of noise variance, a log-likelihood is good to far under 0.01 nat.
_ERROR_PER_NOISE = 1e-7


@dataclass(frozen=True)
class Scale:
    """What is known of the true matrix's size."""

    norm: float  # a lower bound on the spectral norm
    noise: float = 0.0  # the smallest noise variance
    variance: float = 0.0  # the largest entry on the diagonal

    def __post_init__(self) -> None:
        if self.norm != 0 and not _NORM_RANGE[0] < self.norm < _NORM_RANGE[1]:
            raise ValueError(
                f"A has a norm of about {self.norm:.0e}, outside the range {_NORM_RANGE[0]:.0e} to "
                f"{_NORM_RANGE[1]:.0e} that can be compressed safely. Rescale it."
            )


@dataclass(frozen=True)
class Accuracy:
    tol: float | None = None
    rank: int | None = None
    #: In place of the default: the error of each block, as a share of the noise variance.
    error_per_noise: float | None = None
    #: A factor on the default's error.
    slack: float = 1.0

    @classmethod
    def checked(cls, tol: Any, rank: Any) -> "Accuracy":
        return cls(
            None if tol is None else as_positive(tol, "tol", below=1),
            None if rank is None else as_count(rank, "rank", 0),
        )

    def cap(self, length: int) -> int:
        return length if self.rank is None else min(self.rank, length)

    def search_rank(self, length: int) -> int:
        """The rank to find before truncating to the cap, which brings the error near the best possible."""
        return length if self.rank is None else min(self.rank + max(self.rank, 10), length)

    def thresholds(self, depth: int, scale: Scale) -> Array:
        """The largest singular value that each level may drop. It may also miss that much."""
        # Blocks halve from level to level, so this asks about the same of every entry's row.
        shares = 0.5 ** (np.arange(depth) / 2)
        if self.tol is not None:
            wanted = self.tol * scale.norm * shares / (2 * shares.sum())
        elif self.error_per_noise is not None:
            wanted = np.full(depth, self.error_per_noise * scale.noise)
        else:
            # Data as rough as the signal weigh an error by variance / noise².
            caution = min(1.0, 100 * scale.noise / scale.variance) if scale.variance > 0 else 1.0
            wanted = np.full(depth, self.slack * _ERROR_PER_NOISE * caution * scale.noise)
        return np.maximum(wanted, EPS * scale.norm * shares**2)

    def warn_if_missed(self, error: float, scale: Scale, capped: bool) -> None:
        if self.tol is not None and error > self.tol * scale.norm:
            cause = (
                f"rank={self.rank} allows no better. Raise rank" if capped else "rounding allows no better"
            )
            warn(
                f"H has a relative error of about {error / scale.norm:.1e}, above tol={self.tol:g}: {cause}"
                f"{' or' if capped else '. Raise'} tol."
            )

    def advice(self, discarded: float, scale: Scale, capped: bool) -> str:
        """What to tell the caller should H not be positive definite."""
        if discarded <= 1e3 * EPS * scale.norm or discarded < 1e-3 * scale.noise:
            return (
                "Compression is not the cause: A itself is indefinite, or singular to rounding. "
                "Check the kernel, or raise the noise variance."
            )
        name, change = ("rank", "Raise") if capped else ("tol", "Lower")
        if getattr(self, name) is None:
            return f"A is known only to about {discarded:.2g}. Raise the noise variance above that."
        verb = "exceeds" if discarded > scale.noise else "adds up over the levels to exceed"
        limit = f"the noise variance ({scale.noise:.2g})"
        comparison = f"{verb} {limit}" if scale.noise else "may exceed the smallest eigenvalue of A"
        return (
            f"At {name}={getattr(self, name):g} the discarded part (norm {discarded:.2g}) {comparison}. "
            f"{change} {name}, or pass max_kl instead."
        )
