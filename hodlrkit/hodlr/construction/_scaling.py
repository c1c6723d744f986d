"""Scaling by the diagonal, so that rows of small variance keep their accuracy beside those of large variance.

The builders approximate SAS, for a diagonal S ≥ 1 that raises every variance to the largest, and divide the
result by S again. An entry's error is then small against √(AᵢᵢAⱼⱼ), as in a Cholesky factorization.
"""

from collections.abc import Callable

import numpy as np

from hodlrkit.geometry._tree import Tree
from hodlrkit.hodlr._storage import Level
from hodlrkit.support._checks import Array

Product = Callable[[Array], Array]

# Variances within this ratio are left as they are. None is raised by more than the second, against overflow.
_EVEN_RATIO, _LARGEST_RATIO = 100.0, 1e200
# The row norms of an evenly scaled matrix can differ this much when only a few products estimate them.
_EVEN_NORM_RATIO = 3e3
_EQUILIBRATION_ROUNDS, _ROWS_CHECKED = 10, 4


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
    return _raising(sizes)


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
        scales = _raising(norms if scales is None else norms / scales**2)
        images = scaled(multiply, scales)(probes)
    return scales


def scaled(multiply: Product, scales: Array | None) -> Product:
    """From the product of A with a block of columns, that of SAS."""
    if scales is None:
        return multiply
    return lambda columns: scales[:, None] * multiply(scales[:, None] * columns)


def unscale(tree: Tree, sides: list[list[Level]], scales: Array | None) -> None:
    """Divide the rows and columns of all blocks by S in place, and clear their pads."""
    for level in (level for side in sides for level in side):
        is_padded = tree.padded_leaves.reshape(len(level.ranks), 2, -1)
        for child, factor in enumerate((level.first, level.second)):
            if scales is not None:
                factor /= scales[tree.sources].reshape(len(level.ranks), 2, -1)[level.owners, child]
            factor[:, tree.width - 1 :: tree.width][is_padded[level.owners, child]] = 0


def _raising(sizes: Array) -> Array:
    peak = sizes.max()
    return 1 / np.sqrt(np.where(sizes > 0, np.maximum(sizes / peak, 1 / _LARGEST_RATIO), 1.0))
