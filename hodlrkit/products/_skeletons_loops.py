"""The compiled parts of the skeletons: sketching a far field, and carrying vectors up and down."""

import math

from hodlrkit.compiled._intrinsics import ahead, matrix_from, part, row
from hodlrkit.compiled._jit import entry_point
from hodlrkit.compiled._rows import PLAIN, TRANSPOSE, assign, gemm
from hodlrkit.linalg._decomposition_loops import add_multiple
from hodlrkit.support._checks import Array


@entry_point
def add_sketch(block: Array, weights: Array, draws: Array, out: Array) -> None:
    """``out += S @ diag(weights) @ block``, where S is sparse and random.

    ``out`` has a band of rows for each column of ``draws``. Each draw, in (−1, 1), gives one entry of S: its
    row within the band, its sign, and its size from 0.5 to 1.5. With equal sizes, two rows could cancel.
    """
    band_height = out.shape[0] // draws.shape[1]
    for i in range(block.shape[0]):
        for band in range(draws.shape[1]):
            place = abs(draws[i, band]) * band_height
            entry = math.copysign(0.5 + place - int(place), draws[i, band]) * weights[i]
            add_multiple(row(out, band * band_height + int(place)), entry, row(block, i), block.shape[1])


@entry_point
def carry(
    sizes: Array, slots: Array, weights: Array, downward: bool, vectors: Array, top: int, work: Array
) -> None:
    """See ``Transfer``. ``work`` has a row for each candidate of a box."""
    columns, next_slot, next_weight = vectors.shape[1], 0, 0
    for box in range(sizes.shape[0]):
        rank, rest = sizes[box, 0], sizes[box, 1]
        skeleton, others = part(vectors, top, rank, 0, columns), part(work, 0, rest, 0, columns)
        block = matrix_from(ahead(weights, next_weight), rank, rest)
        if downward and rank * rest:
            gemm((PLAIN, TRANSPOSE, columns, rest, rank, 1.0, skeleton, block, 0.0, others))
        for i in range(rank + rest if rank else 0):
            candidate = row(vectors, slots[next_slot + i])
            own = row(skeleton, i) if i < rank else row(others, i - rank)
            if downward:
                for j in range(columns):
                    candidate[j] += own[j]
            else:
                assign(own, candidate, columns)
        if not downward and rank * rest:
            gemm((PLAIN, PLAIN, columns, rank, rest, 1.0, others, block, 1.0, skeleton))
        top, next_slot, next_weight = top + rank, next_slot + rank + rest, next_weight + rank * rest
