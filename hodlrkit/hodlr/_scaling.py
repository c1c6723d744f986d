"""Diagonal scaling, so that a few large rows of a matrix do not cost the others their accuracy.

Errors that are small beside ‖H‖ can swamp a small row. So where the diagonal spans many orders, the work is
done on a scaled matrix whose diagonal is even. An entry's error is then small against √(HᵢᵢHⱼⱼ).

- Solves and algebra take a ``Scaling`` from ``find_scaling``. It makes the diagonal near 1.
- Builders approximate SAS, for a diagonal S ≥ 1 that raises every variance to the largest, and then divide
  by S. They get S from ``scales_from_diagonal`` or ``scales_from_products``.

For a covariance this is within a modest factor of the best conditioning that any scaling gives: van der
Sluis, "Condition numbers and equilibration of matrices", 1969.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hodlrkit.geometry._tree import Tree
from hodlrkit.hodlr._apply import RowMap, apply_rows, fixed_probe
from hodlrkit.hodlr._storage import Level, Storage, clear_level_pads
from hodlrkit.support._checks import Array

# Up to this ratio between diagonal entries, the few digits at stake are not worth a copy. Without
# symmetry the diagonal is a poorer guide, and scaling by it can make the conditioning worse.
_HARMLESS_SPREAD, _HARMLESS_GENERAL_SPREAD = 1e3, 1e6
# A correlation matrix times a Gaussian vector has no entry this many times √n.
_LARGEST_IMAGE = 20

# Variances within this ratio are left as they are. None is raised by more than the second, against overflow.
_EVEN_RATIO, _LARGEST_RATIO = 100.0, 1e200
# The row norms of an evenly scaled matrix can differ this much when only a few products estimate them.
_EVEN_NORM_RATIO = 3e3
# Each round halves the spread of the logarithms, so ten cover all of floating point.
_EQUILIBRATION_ROUNDS = 10
# So many of the smallest rows, and as many others, show whether the diagonal bounds the entries.
_ROWS_CHECKED = 4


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


Product = Callable[[Array], Array]


def scales_from_diagonal(diagonal: Array, read_rows: Callable[[Array], Array]) -> Array | None:
    """Return S, or None if the diagonal is even, or if it does not bound the rows as a covariance's does."""
    sizes = np.abs(diagonal)
    peak = sizes.max()
    if not peak > _EVEN_RATIO * sizes.min(where=sizes > 0, initial=np.inf):
        return None
    order, roots = np.argsort(sizes), np.sqrt(sizes)
    some = np.union1d(order[:_ROWS_CHECKED], order[:: 1 + len(order) // _ROWS_CHECKED])
    if (np.abs(read_rows(some)) > 4 * np.outer(roots[some], roots)).any():
        return None
    return _raising_to_peak(sizes)


def scales_from_products(multiply: Product, probes: Array, images: Array) -> Array | None:
    """Return S for a Hermitian operator, or None if the ``images`` of random probes show rows of even norm.

    Each round divides rows and columns by the root of the row's estimated norm, which halves the spread of
    the logarithms. Bradley and Murray, Matrix-free approximate equilibration, arXiv:1110.2805.
    """
    scales = None
    for _ in range(_EQUILIBRATION_ROUNDS):
        norms = np.abs(images).mean(axis=1)
        ratio = _EVEN_NORM_RATIO if scales is None else _EVEN_RATIO
        if not norms.max() > ratio * norms.min(where=norms > 0, initial=np.inf):
            break
        scales = _raising_to_peak(norms if scales is None else norms / scales**2)
        images = scaled(multiply, scales)(probes)
    return scales


def scaled(multiply: Product, scales: Array | None) -> Product:
    """From the product of A with a block of columns, that of SAS."""
    if scales is None:
        return multiply
    return lambda columns: scales[:, None] * multiply(scales[:, None] * columns)


def unscale(tree: Tree, sides: list[list[Level]], scales: Array | None) -> None:
    """Divide the rows and columns of all blocks by S in place, and clear their pads."""
    for level in itertools.chain(*sides):
        clear_level_pads(tree, level)
        if scales is not None:
            by_child = scales[tree.sources].reshape(len(level.ranks), 2, -1)
            level.first[...] /= by_child[level.owners, 0]
            level.second[...] /= by_child[level.owners, 1]


def _raising_to_peak(sizes: Array) -> Array:
    """The S for which S² times the sizes is even. A size of zero is left alone."""
    peak = sizes.max()
    return 1 / np.sqrt(np.where(sizes > 0, np.maximum(sizes / peak, 1 / _LARGEST_RATIO), 1.0))
