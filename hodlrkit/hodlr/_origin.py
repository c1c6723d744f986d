"""What a matrix remembers of how it was made."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Origin:
    """What a constructor knows about its result."""

    matvecs: int = 0
    kl: float | None = None
    #: Why the matrix might be indefinite, and what to change.
    advice: str = "Add to its diagonal, or build it more accurately."
