"""Exact products with a kernel's cross matrix, one strip of rows at a time.

Each tile is evaluated, multiplied and forgotten. Cost: every entry once, and no memory beyond the result.
"""

import numpy as np

from hodlrkit.kernels._evaluators import Evaluator
from hodlrkit.support._checks import Array
from hodlrkit.support._threads import run_tasks

STRIP = 192
# The most columns that one task covers, so that Ctrl-C is noticed soon.
_SPAN = 2**17
# The same for an adjoint, whose tasks hold their whole block in memory.
_ADJOINT_SPAN = 2048


def tiled_product(
    evaluator: Evaluator, left: Array, right: Array, vectors: Array, adjoint: bool = False
) -> Array:
    """Return ``K(left, right) @ vectors``, or ``K(right, left)ᴴ @ vectors`` for the adjoint."""
    vectors = np.require(vectors, requirements=["C", "W"])
    out = np.zeros((len(left), vectors.shape[1]), np.result_type(evaluator.dtype, vectors))
    span = _ADJOINT_SPAN if adjoint else _SPAN
    for start in range(0, len(right) if vectors.size else 0, span):
        others, block = np.asfortranarray(right[start : start + span]), vectors[start : start + span]

        def add_strip(top: int, others: Array = others, block: Array = block) -> None:
            these = left[top : top + STRIP]
            if adjoint:
                out[top : top + STRIP] += evaluator.cross(others, these).conj().T @ block
            else:
                out[top : top + STRIP] += evaluator.multiply(these, others, block)

        run_tasks(add_strip, range(0, len(left), STRIP))
    return out
