"""Compiled access to a block's entries and to their residual.

The block lies above the diagonal, so its entry for two slots is the same in either order. One routine thus
serves rows and columns.
"""

from typing import Any, NamedTuple

from hodlrkit.compiled._intrinsics import address_of, ahead, bits_of, call_back, matrix_from, part, row
from hodlrkit.compiled._jit import helper
from hodlrkit.compiled._rows import clear, expand, squared
from hodlrkit.hodlr.construction._cross_state import SERVED, Scratch, Source
from hodlrkit.operators._formula_loops import WORK_SIZE, evaluate
from hodlrkit.support._checks import Array

_INDEX_BITS = 2**32 - 1
#: In place of a first slot: the slots are listed.
LISTED = -1


class Half(NamedTuple):
    """One child's side of a block: its factor so far, and its first slot."""

    factor: Array
    start: int


@helper
def fetch(source: Source, scratch: Scratch, these: Any, those: Any, first: int, out: Array) -> None:
    """Get the entries between the slots ``these``, which are no pads, and a run of whole leaves from
    slot ``first``, or the LISTED slots ``those``.
    """
    count, length = out.shape
    coordinates, dimension = source.coordinates, source.coordinates.shape[0]
    if source.callback:
        request = scratch.request
        request[1], request[2], request[3] = address_of(these), count, address_of(those)
        request[4], request[5], request[6] = first, length, address_of(row(out, 0))
        if request[7] or call_back(source.callback, (count,)) != SERVED:
            request[7] = 1
            clear(out)
    else:
        left = matrix_from(ahead(scratch.reals, WORK_SIZE), dimension, count)
        _gather(coordinates, these, 0, left)
        right = part(coordinates, 0, dimension, first, length)
        if first == LISTED:
            right = matrix_from(ahead(scratch.reals, WORK_SIZE + dimension * count), dimension, length)
            _gather(coordinates, those, 0, right)
        evaluate(source.table, left, right, out, ahead(scratch.reals, 0))
    if first != LISTED:
        width = coordinates.shape[1] // len(source.padded)
        for leaf in range(length // width):
            if source.padded[first // width + leaf]:
                for i in range(count):
                    row(out, i)[(leaf + 1) * width - 1] = 0.0


@helper
def subtract(own: Half, other: Half, these: Any, those: Any, first: int, out: Array, work: Any) -> None:
    """Turn what ``fetch`` gave into the residual."""
    (count, length), rank = out.shape, own.factor.shape[0]
    if rank == 0:
        return
    coefficients = matrix_from(work, count, rank)
    for k in range(rank):
        term = row(own.factor, k)
        for i in range(count):
            row(coefficients, i)[k] = term[these[i] - own.start]
    basis = part(other.factor, 0, rank, first - other.start, length)
    if first == LISTED:
        basis = matrix_from(ahead(work, count * rank), rank, length)
        _gather(other.factor, those, other.start, basis)
    expand(out, -1.0, coefficients, basis)


@helper
def largest(vector: Any, length: int) -> int:
    """The place of the largest entry, to six digits. Packed into one integer, the search vectorizes."""
    best = 0
    for j in range(length):
        best = max(best, (bits_of(squared(vector[j])) | _INDEX_BITS) - j)
    return _INDEX_BITS - (best & _INDEX_BITS)


@helper
def real_slot(source: Source, slot: int) -> int:
    """The slot itself, or the one that it repeats if it is a pad."""
    width = source.coordinates.shape[1] // len(source.padded)
    return slot - 1 if (slot + 1) % width == 0 and source.padded[slot // width] else slot


@helper
def _gather(matrix: Array, indices: Any, offset: int, out: Array) -> None:
    for k in range(out.shape[0]):
        old, new = row(matrix, k), row(out, k)
        for j in range(out.shape[1]):
            new[j] = old[indices[j] - offset]
