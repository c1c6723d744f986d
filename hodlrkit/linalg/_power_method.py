"""The power method: a lower bound on the spectral norm of a map that is known only by its products.

Each product with a unit vector is such a bound, and alternating A with Aᴴ turns the vector toward the leading
singular vector. Cost: two products a round.

Golub and Van Loan, Matrix Computations, section 8.2.
"""

from collections.abc import Callable

import numpy as np

from hodlrkit.support._checks import Array


def norm_lower_bound(
    multiply: Callable[[Array], Array], adjoint: Callable[[Array], Array], start: Array, rounds: int = 2
) -> float:
    """``start`` is a random vector, or better its product with A. The maps may overwrite their argument.

    The result is infinite or NaN if a product is.
    """
    vector, length, bound = start, _length(start), 0.0
    for step in (adjoint, multiply) * rounds:
        if not 0 < length < np.inf:
            break
        vector = step(vector / length)
        length = _length(vector)
        bound = float(np.maximum(bound, length))
    return bound


def _length(vector: Array) -> float:
    """The Euclidean norm, even where its square would overflow or underflow."""
    peak = float(np.abs(vector).max())
    return peak * float(np.linalg.norm(vector / peak)) if 0 < peak < np.inf else peak
