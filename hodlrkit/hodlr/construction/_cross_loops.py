"""Compiled steps of cross approximation. Each works on a stack of small matrices, one for each block."""

from typing import Any

from hodlrkit.compiled._intrinsics import ahead, bits_of, matrix_from, part, row
from hodlrkit.compiled._jit import entry_point, helper
from hodlrkit.compiled._rows import expand, squared
from hodlrkit.support._checks import Array

_INDEX_BITS = 2**32 - 1


@entry_point
def subtract_crosses(
    lines: Array, places: Array, own: Array, other: Array, blocks: Array, ranks: Array, work: Array
) -> None:
    """Turn the rows ``places[t]`` of block b = ``blocks[t]`` into those of its residual.

    The block's crosses are ``own[b, :rank].T @ other[b, :rank]``. For columns, exchange the two.
    """
    count, length = lines.shape[1], lines.shape[2]
    for t in range(len(blocks)):
        terms, rank, chosen = own[blocks[t]], ranks[blocks[t]], row(places, t)
        coefficients = matrix_from(ahead(work, 0), count, rank)
        for k in range(rank):
            for i in range(count):
                row(coefficients, i)[k] = row(terms, k)[chosen[i]]
        expand(lines[t], -1.0, coefficients, part(other[blocks[t]], 0, rank, 0, length))


@entry_point
def eliminate(stack: Array, floors: Array, pivots: Array, sizes: Array, work: Array) -> None:
    """Gaussian elimination with partial pivoting, which divides each line by its largest entry.

    A line with nothing above the floor is dropped. The others move up, and zeros fill the rest. ``pivots``
    and ``sizes`` get the place and the magnitude of each divisor, and stay as they were beyond that.
    """
    length, multipliers = stack.shape[2], ahead(work, 0)
    for t in range(len(stack)):
        lines, places, kept = stack[t], row(pivots, t), 0
        for i in range(len(lines)):
            line, target = row(lines, i), row(lines, kept)
            for k in range(kept):
                multipliers[k] = line[places[k]]
                for earlier in range(k):
                    multipliers[k] -= multipliers[earlier] * row(lines, earlier)[places[k]]
            done = part(lines, 0, kept, 0, length)
            expand(matrix_from(line, 1, length), -1.0, matrix_from(multipliers, 1, kept), done)
            place = largest(line, length)
            if abs(line[place]) > floors[t]:
                places[kept], row(sizes, t)[kept], factor = place, abs(line[place]), 1.0 / line[place]
                for j in range(length):
                    line[j] *= factor
                kept += 1
                if kept > i:
                    continue
                for j in range(length):
                    target[j] = line[j]
            for j in range(length):
                line[j] = 0.0


@entry_point
def substitute(stack: Array, triangles: Array) -> None:
    """Divide the lines by unit lower triangles, whose entries on and above the diagonal are not read."""
    length = stack.shape[2]
    for t in range(len(stack)):
        lines, triangle = stack[t], triangles[t]
        for i in range(1, len(lines)):
            done = part(lines, 0, i, 0, length)
            expand(part(lines, i, 1, 0, length), -1.0, part(triangle, i, 1, 0, i), done)


@helper
def largest(vector: Any, length: int) -> int:
    """The place of the largest entry, to six digits. Packed into one integer, the search vectorizes."""
    best = _INDEX_BITS  # place 0, so that not even NaNs lead outside the vector
    for j in range(length):
        best = max(best, (bits_of(squared(vector[j])) | _INDEX_BITS) - j)
    return _INDEX_BITS - (best & _INDEX_BITS)
