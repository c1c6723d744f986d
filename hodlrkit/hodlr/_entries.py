"""Read entries out of the storage. For rank r, a block of p × q entries costs O(p q r log n)."""

import numpy as np

from hodlrkit.hodlr._storage import Level, Storage, adjoints
from hodlrkit.support._checks import Array


def diagonal(storage: Storage) -> Array:
    return storage.leaf_diagonals.ravel()[storage.tree.slots]


def subblock(storage: Storage, rows: Array, columns: Array) -> Array:
    tree = storage.tree
    rows, columns = tree.slots[rows], tree.slots[columns]
    (leaf, place), (other_leaf, other_place) = np.divmod(rows, tree.width), np.divmod(columns, tree.width)
    block = np.where(
        leaf[:, None] == other_leaf, storage.leaves[leaf[:, None], place[:, None], other_place], 0
    )
    for upper, lower in zip(storage.upper, storage.lower, strict=True):
        block += _coupling(upper, rows, columns) + adjoints(_coupling(lower, columns, rows))
    return block


def dense(storage: Storage) -> Array:
    """The whole matrix in the caller's order. It briefly takes twice its own memory."""
    tree = storage.tree
    matrix = np.empty((tree.slot_count,) * 2, storage.dtype)
    _diagonal_blocks(matrix, tree.leaf_count)[...] = storage.leaves
    for upper, lower in zip(storage.upper, storage.lower, strict=True):
        nodes, half = _diagonal_blocks(matrix, len(upper.ranks)), upper.first.shape[1]
        nodes[:, :half, half:] = above = _dense_blocks(upper)
        nodes[:, half:, :half] = adjoints(above if storage.hermitian else _dense_blocks(lower))
    return matrix[np.ix_(tree.slots, tree.slots)]


def _diagonal_blocks(matrix: Array, count: int) -> Array:
    length = len(matrix) // count
    return np.einsum("bibj->bij", matrix.reshape(count, length, count, length))


def _dense_blocks(level: Level) -> Array:
    return level.stack(level.first).swapaxes(1, 2) @ level.stack(level.second).conj()


def _coupling(level: Level, rows: Array, columns: Array) -> Array:
    """The level's share of the entries at these slots."""
    length, terms = level.first.shape[1], np.arange(level.ranks.max())

    def coefficients(factor: Array, slots: Array) -> Array:
        blocks = slots // (2 * length)
        present = terms < level.ranks[blocks, None]
        return np.where(
            present, factor[(level.starts[blocks, None] + terms) * present, slots[:, None] % length], 0
        )

    children = rows // length
    coupled = (children[:, None] + 1 == columns // length) & (children[:, None] % 2 == 0)
    return np.where(
        coupled, coefficients(level.first, rows) @ adjoints(coefficients(level.second, columns)), 0
    )
