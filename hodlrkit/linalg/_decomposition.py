"""The interpolative decomposition: a few rows of a matrix, and the weights that give all its rows from them.

Gram–Schmidt with pivoting picks the rows. Cost: 4kmn operations for k rows of an m × n matrix.

Cheng, Gimbutas, Martinsson and Rokhlin, "On the compression of low rank matrices" (2005).
"""

import numpy as np

from hodlrkit.support._checks import Array


def interpolative_decomposition(stack: Array, count: int, threshold: float = -1.0) -> tuple[Array, Array]:
    """Return ``chosen`` and ``weights`` with ``stack[b] ≈ weights[b].T @ stack[b, chosen[b]]``.

    The stack is overwritten. Each matrix gives ``count`` rows, and those beyond its rank stand for themselves
    alone. A single matrix may have a ``threshold``: then the choice stops once the Frobenius norm of the rest
    is below that, or is rounding error.
    """
    from hodlrkit.linalg._decomposition_loops import decompose

    boxes, rows, _ = stack.shape
    chosen, weights = np.empty((boxes, count), np.int64), np.zeros((boxes, count, rows))
    rank = decompose(stack, float(threshold), chosen, weights, np.empty(rows))
    return chosen[:, :rank], weights[:, :rank]
