"""Compiled truncation of many blocks at once."""

import math

from hodlrkit.compiled._intrinsics import ahead, part, row
from hodlrkit.compiled._jit import entry_point
from hodlrkit.compiled._low_rank import truncate
from hodlrkit.compiled._rows import clear, copy, squared_norm
from hodlrkit.support._checks import EPS, Array

# What rounding leaves of terms that cancel, per unit of their Frobenius norm.
_NOISE = 4 * EPS


@entry_point
def truncate_blocks(
    first: Array, second: Array, length: int, step: int, threshold: float, ranks: Array, work: Array
) -> None:
    """Bring to SVD form the blocks that start every ``step`` columns, and clear the rows left over."""
    count = first.shape[0]
    for block in range(len(ranks)):
        u, v = part(first, 0, count, block * step, length), part(second, 0, count, block * step, length)
        rank, total = 0, 0.0
        for k in range(count):
            size = squared_norm(row(u, k), length) * squared_norm(row(v, k), length)
            if size > 0.0:
                if rank < k:
                    copy(part(u, k, 1, 0, length), part(u, rank, 1, 0, length))
                    copy(part(v, k, 1, 0, length), part(v, rank, 1, 0, length))
                rank, total = rank + 1, total + size
        floor = max(threshold, _NOISE * math.sqrt(total))
        rank = truncate(part(u, 0, rank, 0, length), part(v, 0, rank, 0, length), floor, rank, ahead(work, 0))
        clear(part(u, rank, count - rank, 0, length))
        clear(part(v, rank, count - rank, 0, length))
        ranks[block] = rank
