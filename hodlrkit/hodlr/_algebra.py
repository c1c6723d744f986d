"""Multiples, sums, products and low-rank updates, each exact to rounding, and recompression.

Each lists the low-rank terms that reach a level's blocks, and ``_terms`` adds them up and drops what repeats.
Cost, for rank r: O(n r² log n) for a sum, and O(n r² log² n) for a product.

Hackbusch, "A sparse matrix arithmetic based on H-matrices. Part I", 1999.
"""

import numpy as np

from hodlrkit.hodlr._apply import apply_rows
from hodlrkit.hodlr._norms import level_thresholds, magnitude, require_in_range, spectral_norm
from hodlrkit.hodlr._scaling import find_scaling
from hodlrkit.hodlr._storage import Level, Storage, adjoints, row_norms
from hodlrkit.hodlr._terms import Terms, as_storage, assemble, by_node, coupling, in_svd_form
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import warn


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
    tree, b_adjoint, sizes = a.tree, b.adjoint(), (magnitude(a), magnitude(b))
    require_in_range(*sizes)

    def terms(level: int) -> tuple[list[Terms], list[Terms]]:
        of_a, of_b, below = coupling(a, level), coupling(b, level), level + 1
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
    tree, dtype = storage.tree, np.result_type(storage.dtype, left, right)
    storage = storage.astype(dtype)
    left_peaks, right_peaks = np.abs(left).max(axis=0), np.abs(right).max(axis=0)
    used = (left_peaks > 0) & (right_peaks > 0)
    if not used.any():
        return storage
    largest = (np.log(left_peaks[used]) + np.log(right_peaks[used])).argmax()
    peaks = float(left_peaks[used][largest]), float(right_peaks[used][largest])
    require_in_range(*(peaks if peaks[0] * peaks[1] >= (size := magnitude(storage)) else [size]))
    # With all of a term's size on the left, neither factor's squares overflow.
    left, right = left[:, used] * right_peaks[used], right[:, used] / right_peaks[used]
    update = Terms(
        tree.to_rows(left.astype(dtype, copy=False)), tree.to_rows(right.astype(dtype, copy=False))
    )
    hermitian = storage.hermitian and _is_hermitian(update)
    return _sum(storage, as_storage(tree, update, hermitian), hermitian)


def recompress(storage: Storage, tol: float | None, rank: int | None) -> tuple[Storage, float]:
    """Return the truncated matrix and a bound on the spectral norm of what it lost."""
    depth, norm = storage.tree.depth, spectral_norm(storage)
    # An error in the scaled matrix is at most this many times as large in the matrix itself.
    unit, scaling = 1.0, find_scaling(storage)
    if scaling:
        storage, unit = scaling.of_storage(storage), 1 / (scaling.left.min() * scaling.right.min())
        norm = min(spectral_norm(storage), norm / unit)
    thresholds, dropped = level_thresholds(depth, norm, tol or 0.0), np.zeros(depth)
    sides = in_svd_form(storage)
    for side in sides:
        for index, level in enumerate(side):
            kept = level.singular_values > thresholds[index]
            if rank is not None:
                kept &= level.places < rank
            dropped[index] = max(dropped[index], level.singular_values[~kept].max(initial=0.0))
            side[index] = level.select(kept)
    error = float(dropped.sum())
    if tol is not None and error > tol * norm:
        cause = f"rank={rank} allows no better. Raise rank or" if (dropped > thresholds).any() else None
        warn(
            f"Recompression leaves a relative error of up to {error / norm:.1e}, above tol={tol:g}: "
            f"{cause or 'rounding allows no better. Raise'} tol."
        )
    result = Storage.from_sides(storage.tree, storage.leaves, sides)
    return scaling.undone().of_storage(result) if scaling else result, error * unit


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
    return all(
        mine is theirs
        or all(
            np.array_equal(getattr(mine, name), getattr(theirs, name))
            for name in ("ranks", "first", "second")
        )
        for mine, theirs in zip(a.upper + a.lower, b.lower + b.upper, strict=True)
    ) and ((a is b and a.hermitian) or np.array_equal(a.leaves, adjoints(b.leaves)))


def _is_hermitian(update: Terms) -> bool:
    """Whether the update equals its adjoint to rounding, judged in an orthonormal basis of its rows."""
    left, right = np.hsplit(np.linalg.qr(np.concatenate(update).T, mode="r"), 2)
    small = left @ adjoints(right)
    size = row_norms(update.left) @ row_norms(update.right)
    return bool(np.abs(small - adjoints(small)).max() <= 32 * EPS * size)
