"""Turn ``tol`` and ``rank`` into a truncation for each level, and say what came of them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hodlrkit.support._checks import EPS, Array, as_count, as_positive
from hodlrkit.support._errors import warn

#: A residual that stops falling below this share of the entries is their own rounding error.
LARGEST_NOISE = 1e-11
# Squares of entries and of their rounding errors must be ordinary numbers.
_NORM_RANGE = (1e-130, 1e130)
# With this much error per unit of noise variance, a log-likelihood is good to far under 0.01 nat.
_ERROR_PER_NOISE = 1e-7


@dataclass(frozen=True, eq=False)
class Scale:
    """What is known of the size of the matrix that is approximated: A, or SAS if its diagonal is uneven."""

    #: A lower bound on the spectral norm.
    norm: float
    #: The smallest noise variance, and the largest entry on the diagonal. Each is 0 if unknown.
    noise: float = 0.0
    variance: float = 0.0
    #: The diagonal of S in the caller's order, and with it a lower bound on the norm of A itself.
    rows: Array | None = None
    unscaled_norm: float | None = None

    def __post_init__(self) -> None:
        if self.norm != 0 and not _NORM_RANGE[0] < self.norm < _NORM_RANGE[1]:
            raise ValueError(
                f"A has a norm of about {self.norm:.0e}, outside the range {_NORM_RANGE[0]:.0e} to "
                f"{_NORM_RANGE[1]:.0e} that can be compressed safely. Rescale it."
            )

    @property
    def norm_for_tol(self) -> float:
        """An error of ``tol`` times this meets ``tol`` for both A and SAS, since S ≥ 1."""
        return min(self.norm, self.unscaled_norm or self.norm)


class Truncation(NamedTuple):
    """How far the blocks of one level are cut."""

    #: The largest singular value that a block may drop. Its search may also miss that much.
    threshold: float
    #: The most terms that a block may keep.
    rank: int
    #: The most terms to find before truncating. Some more than ``rank`` bring the error near the best.
    search_rank: int


@dataclass(frozen=True)
class Accuracy:
    """What the caller asked for. With no field set, H is to stand in for a dense Cholesky factorization."""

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

    def truncation(self, threshold: float, length: int) -> Truncation:
        """For blocks of this many rows."""
        rank = length if self.rank is None else self.rank
        return Truncation(float(threshold), min(rank, length), min(rank + max(rank, 10), length))

    def thresholds(self, depth: int, scale: Scale) -> Array:
        """The threshold of each level, which is never below its rounding error."""
        # Blocks halve from level to level, so these shares give every row about the same error on each.
        shares = 0.5 ** (np.arange(depth) / 2)
        if self.tol is not None:
            wanted = self.tol * scale.norm_for_tol * shares / (2 * shares.sum())
        elif self.error_per_noise is not None:
            wanted = np.full(depth, self.error_per_noise * scale.noise)
        else:
            # For data as rough as the signal, an error moves the likelihood by error × variance / noise².
            caution = min(1.0, 100 * scale.noise / scale.variance) if scale.variance > 0 else 1.0
            wanted = np.full(depth, self.slack * _ERROR_PER_NOISE * caution * scale.noise)
        return np.maximum(wanted, EPS * scale.norm * shares**2)

    def warn_if_missed(self, error: float, scale: Scale, capped: bool) -> None:
        if self.tol is not None and error > self.tol * scale.norm:
            cause = f"rank={self.rank} allows no better. Raise rank or" if capped else None
            warn(
                f"H has a relative error of about {error / scale.norm:.1e}, above tol={self.tol:g}: "
                f"{cause or 'rounding allows no better. Raise'} tol."
            )

    def advice(self, discarded: float, scale: Scale, capped: bool, is_verified: bool) -> str:
        """What to tell the caller should H not be positive definite."""
        if discarded <= 1e3 * EPS * scale.norm or discarded < 1e-3 * scale.noise:
            if is_verified:
                return (
                    "Compression is not the cause, since H agrees with A in a test of all its entries: A "
                    "is indefinite, or singular to rounding. Check the kernel, or raise the noise variance."
                )
            return (
                "H agrees with the sample of entries that was read, so the likely cause is a kernel that is "
                "indefinite, or singular to rounding. Check the kernel, or raise the noise variance. "
                "validate(A, H) would show entries that were missed."
            )
        name, change = ("rank", "Raise") if capped else ("tol", "Lower")
        units = "" if scale.rows is None else " (Sizes are for A with all variances scaled to the largest.)"
        if getattr(self, name) is None:
            return f"A is known only to about {discarded:.2g}. Raise the noise variance above that.{units}"
        verb = "exceeds" if discarded > scale.noise else "adds up over the levels to exceed"
        limit = f"the noise variance ({scale.noise:.2g})"
        comparison = f"{verb} {limit}" if scale.noise else "may exceed the smallest eigenvalue of A"
        return (
            f"At {name}={getattr(self, name):g} the discarded part (norm {discarded:.2g}) {comparison}. "
            f"{change} {name}, or pass max_kl instead.{units}"
        )
