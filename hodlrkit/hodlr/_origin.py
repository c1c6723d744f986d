"""What a matrix remembers of how it was made."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Origin:
    """What a constructor knows about its result."""

    matvecs: int = 0
    kl: float | None = None
    #: Why the matrix might be indefinite, and what to change.
    advice: str = "Add to its diagonal, or build it more accurately."
    #: How many times the error of an entry exceeds its rounding, if H is to stand in for a dense matrix.
    #: It only decides a warning, and is not saved.
    roundings: float = field(default=1.0, compare=False)
    #: A lower bound on the eigenvalues, or 0. It only saves a check, and is not saved either.
    least_eigenvalue: float = field(default=0.0, compare=False)
