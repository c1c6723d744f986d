"""How large a matrix is, and what may be dropped from it."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg

from hodlrkit.geometry._tree import Tree
from hodlrkit.hodlr._apply import apply_rows
from hodlrkit.hodlr._storage import Storage, row_norms
from hodlrkit.linalg._power_method import norm_lower_bound
from hodlrkit.support._checks import EPS, Array

# Squares of entries and of their rounding errors must be ordinary numbers.
_LARGEST_SIZE = 1e135

#: A linear map on rows in slot order, which may overwrite them.
RowMap = Callable[[Array], Array]


def magnitude(storage: Storage) -> float:
    """The largest entry of a leaf or norm of a block's term: a rough measure of size in one pass."""
    blocks = [level.term_norms.max(initial=0.0) for side in storage.sides for level in side]
    return float(max([np.abs(storage.leaves).max(), *blocks]))


def require_in_range(*factors: float) -> None:
    """Refuse a result whose size, the product of these, is too large or too small to work with."""
    if all(factors) and not abs(exponent := np.log10(factors).sum()) < np.log10(_LARGEST_SIZE):
        raise ValueError(
            f"The result would have a norm of about 1e{exponent:+.0f}, outside the range "
            f"{1 / _LARGEST_SIZE:.0e} to {_LARGEST_SIZE:.0e} that is safe to work in. Rescale the operands."
        )


def fixed_probe(tree: Tree, dtype: np.dtype) -> Array:
    """One Gaussian row in slot order. It is always the same, so that results repeat."""
    return tree.to_rows(np.random.default_rng(0).standard_normal((tree.size, 1)).astype(dtype))


def safe_row_norms(rows: Array, weights: Array) -> Array:
    """The norms of ``rows * weights``, even where their squares are out of range."""
    norms = np.sqrt(np.einsum("ij,ij,j->i", rows.conj(), rows, weights**2).real)
    for index in np.flatnonzero(~((norms > 1 / _LARGEST_SIZE) & (norms < _LARGEST_SIZE))):
        norms[index] = scipy.linalg.norm(rows[index] * weights, check_finite=False)
    return norms


def power_norm(tree: Tree, dtype: np.dtype, multiply: RowMap, adjoint: RowMap) -> float:
    """A lower bound on the spectral norm of a map, by the power method."""
    return norm_lower_bound(multiply, adjoint, fixed_probe(tree, dtype))


def spectral_norm(storage: Storage) -> float:
    """An estimate that costs four products, and is seldom far below the norm."""
    maps = (functools.partial(apply_rows, matrix) for matrix in (storage, storage.adjoint()))
    return max(power_norm(storage.tree, storage.dtype, *maps), storage.norm_estimate)


def frobenius_norm(storage: Storage) -> float:
    unit = magnitude(storage) or 1.0

    total = np.square(row_norms(storage.leaves.reshape(len(storage.leaves), -1)) / unit).sum()
    for level in (level for side in storage.sides for level in side):
        # ‖Σ uₖ vₖᴴ‖² is the inner product of the Gram matrices of the u and of the v.
        first, second = level.grams()
        square = np.vdot(second, first / unit).real / unit
        total += 2 * square if storage.hermitian else square
    return unit * float(np.sqrt(total))


def level_thresholds(depth: int, norm: float, tol: float = 0.0) -> Array:
    """What each level may drop for a relative error of ``tol`` in all, and at least its rounding error.

    The shares fall by √2 a level, as the blocks and their norms shrink.
    """
    shares = 0.5 ** (np.arange(depth) / 2)
    return norm * np.maximum(tol * shares / (shares.sum() or 1.0), EPS * shares**2)
