"""Multiples, sums, products and low-rank updates, each exact to rounding, and recompression.

Each lists the low-rank terms that reach a level's blocks. ``assemble`` adds them up from the root down, and
truncates those that meet in a block. Cost, for rank r: O(n r² log n) for a sum, O(n r² log² n) for a product.

Hackbusch, "A sparse matrix arithmetic based on H-matrices. Part I", 1999.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hodlrkit.geometry._tree import Tree
from hodlrkit.hodlr._apply import apply_rows, magnitude, require_in_range, spectral_norm
from hodlrkit.hodlr._scaling import find_scaling
from hodlrkit.hodlr._storage import (
    Level,
    Storage,
    adjoints,
    by_node,
    clear_level_pads,
    cut_levels,
    level_thresholds,
    row_norms,
    symmetrize,
)
from hodlrkit.linalg._decomposition import truncate_blocks
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import warn
from hodlrkit.support._memory import require_memory

# What rounding leaves of terms that cancel, per unit of their Frobenius norm.
_CANCELLATION = 4 * EPS


class Terms(NamedTuple):
    """Rows in slot order that stand for Σₖ leftₖ rightₖᴴ, of which only some blocks count.

    As a *coupling* they give the blocks between siblings, and as a *diagonal* each node's own block.
    """

    left: Array
    right: Array


#: For a level: the couplings between its nodes' children, and what to add to those children's own blocks.
LevelTerms = Callable[[int], tuple[list[Terms], list[Terms]]]


def coupling(storage: Storage, level: int) -> Terms:
    """A level's blocks, filled up with zeros to its largest rank."""
    tree = storage.tree
    upper = storage.upper[level]
    lower = storage.lower[level]

    def spread(on_first: Level, on_second: Level) -> Array:
        rows = tree.empty_rows(storage.level_ranks[level], storage.dtype)
        rows[...] = 0
        children = by_node(rows, level + 1)
        children[2 * on_first.owners, on_first.places] = on_first.first
        children[2 * on_second.owners + 1, on_second.places] = on_second.second
        rows[:, tree.pads] = 0
        return rows

    left = spread(upper, lower)
    return Terms(left, left if storage.hermitian else spread(lower, upper))


def as_storage(tree: Tree, whole: Terms, hermitian: bool) -> Storage:
    """Terms that cover the whole matrix, cut into its blocks. A rank may exceed its block's length."""
    items = (1 if hermitian else 2) * tree.depth * whole.left.size
    require_memory(
        items * whole.left.itemsize, f"Adding terms of rank {len(whole.left):,}", "Add fewer at a time."
    )

    def side(left: Array, right: Array) -> list[Level]:
        return [
            Level.from_stacks(
                np.full(2**level, len(left)), by_node(left, level + 1)[0::2], by_node(right, level + 1)[1::2]
            )
            for level in range(tree.depth)
        ]

    sides = [side(*whole)] if hermitian else [side(*whole), side(whole.right, whole.left)]
    return Storage.from_sides(tree, _leaf_blocks(tree, whole), sides)


def assemble(tree: Tree, leaves: Array, terms: LevelTerms, thresholds: Array, hermitian: bool) -> Storage:
    """Add up the terms of all levels. ``leaves`` is overwritten.

    A diagonal term covers a node's whole block. Its two quarters off the diagonal join the node's coupling,
    and the other two are passed down to the children.
    """
    sides: list[list[Level]] = [[]] if hermitian else [[], []]
    inherited: list[Terms] = []
    for level in range(tree.depth):
        couplings, diagonals = terms(level)
        _append_level(sides, tree, _joined(tree, couplings + inherited), thresholds[level])
        inherited += diagonals
        if diagonals and level + 1 < tree.depth:
            inherited = [_shortened(tree, _joined(tree, inherited), level + 1, thresholds[level])]
    for diagonal in inherited:
        leaves += _leaf_blocks(tree, diagonal)
    if hermitian:
        symmetrize(leaves)
    return Storage.from_sides(tree, leaves, sides)


def in_svd_form(storage: Storage) -> list[list[Level]]:
    """The levels of each side, in SVD form."""
    sides: list[list[Level]] = [[] for _ in storage.sides]
    for level in range(storage.tree.depth):
        _append_level(sides, storage.tree, coupling(storage, level), 0.0)
    return sides


def _append_level(sides: list[list[Level]], tree: Tree, terms: Terms, threshold: float) -> None:
    """Truncate a coupling into the next level of each side. It is overwritten."""
    for side, (rows, columns) in zip(sides, [terms, terms[::-1]], strict=False):
        below = len(side) + 1
        first, second = by_node(rows, below)[0::2], by_node(columns, below)[1::2]
        ranks = truncate_blocks(first, second, threshold, _CANCELLATION)
        side.append(Level.from_stacks(ranks, first, second))
        clear_level_pads(tree, side[-1])


def _shortened(tree: Tree, diagonal: Terms, level: int, threshold: float) -> Terms:
    """The same blocks on the diagonal at a level, in fewer terms. The old ones are overwritten."""
    left, right = diagonal
    rank = truncate_blocks(by_node(left, level), by_node(right, level), threshold, _CANCELLATION).max()
    left[:, tree.pads] = right[:, tree.pads] = 0
    return Terms(left[:rank], right[:rank])


def _leaf_blocks(tree: Tree, terms: Terms) -> Array:
    return by_node(terms.left, tree.depth).swapaxes(1, 2) @ by_node(terms.right, tree.depth).conj()


def _joined(tree: Tree, parts: Sequence[Terms]) -> Terms:
    count = sum(len(part.left) for part in parts)
    dtype = parts[0].left.dtype
    what = f"Adding terms of rank {count:,}"
    require_memory(4 * count * tree.slot_count * dtype.itemsize, what, "Recompress the operands first.")
    return Terms(
        *(np.concatenate(rows, out=tree.empty_rows(count, dtype)) for rows in zip(*parts, strict=True))
    )


def scale(storage: Storage, factor: complex) -> Storage:
    require_in_range(abs(factor), magnitude(storage))
    storage = storage.astype(np.result_type(storage.dtype, factor))

    def times(side: tuple[Level, ...], value: complex) -> list[Level]:
        scaled = (Level(level.ranks, level.first * value, level.second) for level in side)
        return [level.select(level.term_norms > 0) for level in scaled]

    sides = [times(storage.upper, factor)]
    if factor.imag or not storage.hermitian:
        sides.append(times(storage.lower, factor.conjugate()))
    return Storage.from_sides(storage.tree, storage.leaves * factor, sides)


def add_diagonal(storage: Storage, shift: Array) -> Storage:
    require_in_range(max(magnitude(storage), np.abs(shift).max()))
    return storage.shifted(shift)


def add(a: Storage, b: Storage) -> Storage:
    a, b = _alike(a, b)
    require_in_range(max(magnitude(a), magnitude(b)))
    return _sum(a, b, (a.hermitian and b.hermitian) or _are_adjoints(a, b))


def multiply(a: Storage, b: Storage) -> Storage:
    """At each node, with D its children's blocks and C their coupling, AB = DₐDᵦ + (DₐCᵦ + CₐDᵦ) + CₐCᵦ."""
    a, b = _alike(a, b)
    tree = a.tree
    b_adjoint = b.adjoint()
    sizes = magnitude(a), magnitude(b)
    require_in_range(*sizes)

    def terms(level: int) -> tuple[list[Terms], list[Terms]]:
        of_a, of_b = coupling(a, level), coupling(b, level)
        below = level + 1
        couplings = [
            Terms(apply_rows(a, of_b.left, below), of_b.right),
            Terms(of_a.left, apply_rows(b_adjoint, of_a.right, below)),
        ]
        overlaps = by_node(of_b.left, below) @ adjoints(by_node(of_a.right, below))
        left = tree.empty_rows(len(of_b.left), a.dtype)
        siblings = np.arange(2**below) ^ 1
        np.matmul(overlaps[siblings], by_node(of_a.left, below), out=by_node(left, below))
        return couplings, [Terms(left, of_b.right)]

    thresholds = level_thresholds(tree.depth, sizes[0] * sizes[1])
    return assemble(tree, a.leaves @ b.leaves, terms, thresholds, _are_adjoints(a, b))


def add_low_rank(storage: Storage, left: Array, right: Array) -> Storage:
    """Add ``left @ right.conj().T``, for blocks of columns in the caller's order."""
    tree = storage.tree
    dtype = np.result_type(storage.dtype, left, right)
    storage = storage.astype(dtype)
    left_peaks, right_peaks = np.abs(left).max(axis=0), np.abs(right).max(axis=0)
    used = (left_peaks > 0) & (right_peaks > 0)
    if not used.any():
        return storage
    largest = (np.log(left_peaks[used]) + np.log(right_peaks[used])).argmax()
    peaks = float(left_peaks[used][largest]), float(right_peaks[used][largest])
    size = magnitude(storage)
    # The larger of the update and the matrix sets the size of the sum.
    require_in_range(*(peaks if peaks[0] * peaks[1] >= size else [size]))
    # With all of a term's size on the left, neither factor's squares overflow.
    left, right = left[:, used] * right_peaks[used], right[:, used] / right_peaks[used]
    update = Terms(
        tree.to_rows(left.astype(dtype, copy=False)), tree.to_rows(right.astype(dtype, copy=False))
    )
    hermitian = storage.hermitian and _is_hermitian(update)
    return _sum(storage, as_storage(tree, update, hermitian), hermitian)


def recompress(storage: Storage, tol: float | None, rank: int | None) -> tuple[Storage, float]:
    """Return the truncated matrix and a bound on the spectral norm of what it lost."""
    norm = spectral_norm(storage)
    # An error in the scaled matrix is at most this many times as large in the matrix itself.
    magnification = 1.0
    if scaling := find_scaling(storage):
        storage = scaling.of_storage(storage)
        magnification = 1 / (scaling.left.min() * scaling.right.min())
        norm = min(spectral_norm(storage), norm / magnification)
    sides = in_svd_form(storage)
    dropped, capped = cut_levels(sides, level_thresholds(storage.tree.depth, norm, norm * (tol or 0.0)), rank)
    error, binding_rank = float(dropped.sum()), rank if capped else None
    warn_if_tol_is_missed("Recompression leaves a relative error of up to", error, norm, tol, binding_rank)
    result = Storage.from_sides(storage.tree, storage.leaves, sides)
    return scaling.undone().of_storage(result) if scaling else result, error * magnification


def warn_if_tol_is_missed(
    opening: str, error: float, norm: float, tol: float | None, rank: int | None
) -> None:
    """``rank`` is the cap, if it cut any block short."""
    if tol is not None and error > tol * norm:
        cause, remedy = ("rounding", "tol") if rank is None else (f"rank={rank}", "rank or tol")
        warn(f"{opening} {error / norm:.1e}, above tol={tol:g}: {cause} allows no better. Raise {remedy}.")


def _sum(a: Storage, b: Storage, hermitian: bool) -> Storage:
    scaling = find_scaling(a, b, symmetric=hermitian)
    if scaling:
        a, b = scaling.of_storage(a), scaling.of_storage(b)

    def terms(level: int) -> tuple[list[Terms], list[Terms]]:
        return [coupling(a, level), coupling(b, level)], []

    total = assemble(a.tree, a.leaves + b.leaves, terms, np.zeros(a.tree.depth), hermitian)
    return scaling.undone().of_storage(total) if scaling else total


def _alike(a: Storage, b: Storage) -> tuple[Storage, Storage]:
    if a.tree.size != b.tree.size:
        raise ValueError(f"The matrices have {a.tree.size:,} and {b.tree.size:,} rows. They must agree.")
    if not a.tree.same_as(b.tree):
        raise ValueError(
            "H and G are built on different trees. Build G with compress(..., like=H), "
            "or move it over: G = hodlrkit.peel(G, like=H, symmetric=G.symmetric)."
        )
    dtype = np.result_type(a.dtype, b.dtype)
    return a.astype(dtype), b.astype(dtype)


def _are_adjoints(a: Storage, b: Storage) -> bool:
    if a is b and a.hermitian:
        return True
    pairs = zip(a.upper + a.lower, b.lower + b.upper, strict=True)
    return all(_are_equal(*pair) for pair in pairs) and np.array_equal(a.leaves, adjoints(b.leaves))


def _are_equal(a: Level, b: Level) -> bool:
    return a is b or all(map(np.array_equal, (a.ranks, a.first, a.second), (b.ranks, b.first, b.second)))


def _is_hermitian(update: Terms) -> bool:
    """Whether the update equals its adjoint to rounding, judged in an orthonormal basis of its rows."""
    left, right = np.hsplit(np.linalg.qr(np.concatenate(update).T, mode="r"), 2)
    small = left @ adjoints(right)
    size = row_norms(update.left) @ row_norms(update.right)
    return bool(np.abs(small - adjoints(small)).max() <= 32 * EPS * size)
