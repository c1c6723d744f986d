"""Compiled steps of the randomized range finder, for all the blocks of a level.

Vectors are rows with one run of ``length`` entries per block. With NumPy's stacked SVD in their place,
compressing an array takes a fifth longer.
"""

import math
from typing import Any

from hodlrkit.compiled._intrinsics import ahead, matrix_from, part, row
from hodlrkit.compiled._jit import entry_point, helper
from hodlrkit.compiled._rows import clear, copy, expand, project, scale, squared_norm
from hodlrkit.support._checks import Array


@entry_point
def extend_bases(
    bases: Array, ranks: Array, samples: Array, floor: float, limit: int, residuals: Array, work: Array
) -> None:
    """Add to each block's orthonormal rows what its samples have beyond them, and report that part's norm.

    ``bases`` has a spare row for each sample. Rows beyond a block's rank are left as zeros.
    """
    count, length = samples.shape[0], samples.shape[1] // len(ranks)
    for block in range(len(ranks)):
        rank = ranks[block]
        old = part(bases, 0, rank, block * length, length)
        new = part(bases, rank, count, block * length, length)
        copy(part(samples, 0, count, block * length, length), new)
        _project_out(old, new, ahead(work, 0))
        total = 0.0
        for i in range(count):
            total += squared_norm(row(new, i), length)
        residuals[block] = math.sqrt(total / count)
        added = _orthonormalize(new, floor, limit - rank, ahead(work, 0))
        if rank and added:
            # Scaling up what was left has magnified its rounding errors too.
            _project_out(old, part(new, 0, added, 0, length), ahead(work, 0))
            added = _orthonormalize(part(new, 0, added, 0, length), 0.5, added, ahead(work, 0))
        clear(part(new, added, count - added, 0, length))
        ranks[block] = rank + added


@helper
def _project_out(basis: Array, vectors: Array, work: Any) -> None:
    if basis.shape[0]:
        overlaps = matrix_from(work, vectors.shape[0], basis.shape[0])
        project(basis, vectors, overlaps)
        expand(vectors, -1.0, overlaps, basis)


@helper
def _orthonormalize(vectors: Array, floor: float, limit: int, work: Any) -> int:
    """Gram-Schmidt that skips what is shorter than ``floor``. Return how many leading rows it filled."""
    length, count = vectors.shape[1], 0
    for i in range(vectors.shape[0]):
        vector = part(vectors, i, 1, 0, length)
        before, norm = math.inf, math.sqrt(squared_norm(row(vectors, i), length))
        # A projection that halves the vector has left rounding errors, so it is repeated.
        while count and count < limit and floor < norm < 0.5 * before:
            _project_out(part(vectors, 0, count, 0, length), vector, work)
            before, norm = norm, math.sqrt(squared_norm(row(vector, 0), length))
        if norm > floor and count < limit:
            scale(row(vector, 0), 1.0 / norm, length)
            if count < i:
                copy(vector, part(vectors, count, 1, 0, length))
            count += 1
    return count
