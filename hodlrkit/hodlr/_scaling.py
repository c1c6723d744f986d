"""Diagonal scaling, so that a few large rows of a matrix do not cost the others their accuracy.

Errors that are small beside ‖H‖ can swamp a small row. So where the diagonal spans many orders, solves and
algebra work on S = diag(left) H diag(right), whose diagonal is near 1. For a covariance that is within a
modest factor of the best conditioning that any scaling gives. Cost: a product or two, and a copy of H.

Van der Sluis, "Condition numbers and equilibration of matrices", 1969.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hodlrkit.hodlr._apply import apply_rows
from hodlrkit.hodlr._norms import RowMap, fixed_probe
from hodlrkit.hodlr._storage import Level, Storage
from hodlrkit.support._checks import Array

# Up to this ratio between diagonal entries, the few digits at stake are not worth a copy. Without
# symmetry the diagonal is a poorer guide, and scaling by it can make the conditioning worse.
_HARMLESS_SPREAD, _HARMLESS_GENERAL_SPREAD = 1e3, 1e6
# A correlation matrix times a Gaussian vector has no entry this many times √n.
_LARGEST_IMAGE = 20


class Scaling(NamedTuple):
    """A power of two for each slot, so that scaling rounds nothing."""

    left: Array
    right: Array

    def undone(self) -> "Scaling":
        return Scaling(1 / self.left, 1 / self.right)

    def swapped(self) -> "Scaling":
        return Scaling(self.right, self.left)

    def of_map(self, multiply: RowMap) -> RowMap:
        return lambda rows: self.left * multiply(self.right * rows)

    def of_storage(self, storage: Storage) -> Storage:
        def scaled(level: Level, first: Array, second: Array) -> Level:
            first, second = (values.reshape(len(level.ranks), 2, -1) for values in (first, second))
            return Level(
                level.ranks, level.first * first[level.owners, 0], level.second * second[level.owners, 1]
            )

        sides = [[scaled(level, *self) for level in storage.upper]]
        if not (storage.hermitian and np.array_equal(*self)):
            sides.append([scaled(level, *self.swapped()) for level in storage.lower])
        count = storage.tree.leaf_count
        leaves = storage.leaves * self.left.reshape(count, -1, 1)
        leaves *= self.right.reshape(count, 1, -1)
        return Storage.from_sides(storage.tree, leaves, sides)


def find_scaling(*matrices: Storage, symmetric: bool = False) -> Scaling | None:
    """One scaling for matrices on a tree, or None if they need none or their diagonal is no guide.

    Both sides get the same scales if the first matrix is Hermitian, or if ``symmetric`` asks for that.
    """
    tree = matrices[0].tree
    sizes = np.max([matrix.diagonal_roots for matrix in matrices], axis=0)
    sizes[tree.pads] = sizes[tree.pads - 1]
    for scaling in _candidates(sizes, symmetric or matrices[0].hermitian):
        # Unless H is definite, a small diagonal entry may stand in a large row, which this would blow up.
        with np.errstate(all="ignore"):
            probe = scaling.right * fixed_probe(tree, np.result_type(*(matrix.dtype for matrix in matrices)))
            peaks = [np.abs(scaling.left * apply_rows(matrix, probe)).max() for matrix in matrices]
        if np.max(peaks) <= _LARGEST_IMAGE * tree.size**0.5:
            return scaling
    return None


def _candidates(roots: Array, hermitian: bool) -> Iterator[Scaling]:
    """Scale both sides, or only the rows, or only the columns, or else shrink only the large rows."""
    harmless = _HARMLESS_SPREAD if hermitian else _HARMLESS_GENERAL_SPREAD

    def is_worthwhile(sizes: Array) -> bool:
        return bool(0 < harmless**0.5 * sizes.min() < sizes.max())

    def reciprocal(sizes: Array) -> Array:
        return np.ldexp(1.0, -np.frexp(sizes)[1])

    if is_worthwhile(roots):
        scales = reciprocal(roots)
        yield Scaling(scales, scales)
        if not hermitian:
            yield Scaling(scales**2, np.ones_like(scales))
            yield Scaling(np.ones_like(scales), scales**2)
    elif roots.all():
        return
    if is_worthwhile(raised := np.maximum(roots, np.median(roots))):
        yield Scaling(reciprocal(raised), reciprocal(raised))
