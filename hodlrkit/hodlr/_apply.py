"""Products with a HODLR matrix, for vectors stored as rows in slot order, and the norms of such a matrix.

The tree is cut at one level into subtrees that fit the cache. A first pass multiplies within each subtree,
and projects its part of x on the blocks above the cut. A second pass adds what those blocks bring from the
other subtrees. Cost, for rank r: O(n r log n) a vector.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg

from hodlrkit.geometry._tree import Tree
from hodlrkit.hodlr._storage import Storage, row_norms
from hodlrkit.linalg._lanczos import norm_lower_bound
from hodlrkit.support._checks import Array
from hodlrkit.support._threads import run_tasks, split_range, task_count

# A subtree's part of the vectors should stay in the cache while all levels pass over it.
_CACHED_ITEMS = 2**16
# The deepest level to cut at.
_MAX_SPLIT = 8

# Squares of entries and of their rounding errors must be ordinary numbers.
_LARGEST_SIZE = 1e135


def apply_rows(storage: Storage, x: Array, first_level: int = 0) -> Array:
    """Multiply by the matrix, or by its diagonal blocks at ``first_level``."""
    y = storage.tree.empty_rows(len(x), x.dtype)
    _accumulate(storage, storage.leaves, range(first_level, storage.tree.depth), x, y)
    return y


def add_levels(storage: Storage, levels: range, x: Array, y: Array) -> None:
    """Add to y the product with the off-diagonal blocks of these levels."""
    _accumulate(storage, storage.leaves[:0], levels, x, y)


def _accumulate(storage: Storage, leaves: Array, levels: range, x: Array, y: Array) -> None:
    from hodlrkit.hodlr._storage_loops import apply_across, apply_within

    tree, count = storage.tree, len(x)
    if count == 0:
        return
    ranks = storage.level_ranks[levels.start : levels.stop]
    tasks = task_count(tree.slot_count * (count + 8) * 2 * (leaves.shape[1] + 2 * sum(ranks)))
    span = max(_CACHED_ITEMS // count, 512)
    # Cut where each subtree fits the cache, and each task has one.
    split = min(tree.depth, _MAX_SPLIT, max(tree.slot_count // span, tasks - 1).bit_length())

    numbers = np.array(levels, np.int64)
    firsts = np.cumsum([0, *ranks])
    crossing = sum(rank for level, rank in zip(levels, ranks, strict=True) if level < split)
    sums = np.empty((2**split, count, crossing), x.dtype)
    work_size = count * max(ranks, default=0)

    def first_pass(run: tuple[int, int]) -> None:
        work = np.empty(work_size, x.dtype)
        apply_within(storage.table, leaves, numbers, firsts, split, *run, x, y, sums, work)

    def second_pass(run: tuple[int, int]) -> None:
        apply_across(storage.table, numbers, firsts, split, *run, y, sums, np.empty(work_size, x.dtype))

    runs = split_range(2**split, tasks)
    run_tasks(first_pass, runs)
    if crossing:
        run_tasks(second_pass, runs)


#: A linear map on rows in slot order, which may overwrite them.
RowMap = Callable[[Array], Array]


def magnitude(storage: Storage) -> float:
    """The largest entry of a leaf or norm of a block's term: a rough measure of size in one pass."""
    blocks = [level.term_norms.max(initial=0.0) for level in storage.levels]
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
    for level in storage.levels:
        # ‖Σ uₖ vₖᴴ‖² is the inner product of the Gram matrices of the u and of the v.
        first, second = level.grams()
        square = np.vdot(second, first / unit).real / unit
        total += 2 * square if storage.hermitian else square
    return unit * float(np.sqrt(total))
