"""Exact products with a kernel's cross matrix, one strip of rows at a time."""

import numpy as np

from hodlrkit.operators._evaluators import Evaluator
from hodlrkit.support._checks import Array
from hodlrkit.support._threads import run_tasks

STRIP = 192
# A task covers no more columns than this between two looks at Ctrl-C.
_SPAN = 2**17


def tiled_product(
    evaluator: Evaluator, left: Array, right: Array, vectors: Array, adjoint: bool = False
) -> Array:
    """Return ``K(left, right) @ vectors``, or ``K(right, left)ᴴ @ vectors`` for the adjoint."""
    vectors = np.require(vectors, requirements=["C", "W"])
    out = np.zeros((len(left), vectors.shape[1]), np.result_type(evaluator.dtype, vectors))
    span = 2048 if adjoint else _SPAN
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
