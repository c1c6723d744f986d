"""What a HODLR matrix stores, and how its entries are read: dense leaves, and each level's block factors.

Indices are in *slot order*, which ``geometry/_tree.py`` defines along with pads and the numbers of nodes.
For rank r and leaves of width w, a Hermitian matrix has about n (w + r log₂(n / w)) numbers.

``to_arrays`` names the stored arrays, in the versioned form that files and pickles share
(docs/file-format.md).
"""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hodlrkit.geometry._tree import Tree, read_tree
from hodlrkit.support._checks import EPS, Array, Fields

# The columns of ``Storage.table``.
RANK, FIRST, SECOND = range(3)
# How far rounding may have moved the inner products of a level in SVD form.
_NEAR_SVD = 1e-11
_SIDES = ("upper", "lower")


@dataclass(frozen=True)
class Origin:
    """What a constructor knows about its result."""

    matvecs: int = 0
    kl: float | None = None
    #: Why the matrix might be indefinite, and what to change.
    advice: str = "Add to its diagonal, or build it more accurately."
    #: How many times the error of an entry exceeds its rounding, if H is to stand in for a dense matrix.
    #: It only decides a warning, and is not saved.
    roundings: float = field(default=1.0, compare=False)
    #: A lower bound on the eigenvalues, or 0. It only saves a check, and is not saved either.
    least_eigenvalue: float = field(default=0.0, compare=False)


@dataclass(frozen=True, eq=False)
class Level:
    """The blocks that couple each node's first child (rows) to its second child (columns).

    Block b owns ``ranks[b]`` consecutive rows of ``first`` and of ``second``, and equals
    ``first[rows].T @ second[rows].conj()``, a sum of one *term* for each row. The strongest terms come
    roughly first, no rank exceeds the rows' length, and pads hold zeros.

    In *SVD form* the rows of ``second`` are orthonormal too, and those of ``first`` orthogonal.
    """

    ranks: Array
    first: Array
    second: Array

    @classmethod
    def zero(cls, blocks: int, length: int, dtype: np.dtype) -> "Level":
        return cls(np.zeros(blocks, np.int64), np.empty((0, length), dtype), np.empty((0, length), dtype))

    @classmethod
    def from_stacks(cls, ranks: Array, first: Array, second: Array) -> "Level":
        """Keep the leading ``ranks[b]`` rows of each block of two (blocks, rank, length) arrays."""
        kept = np.arange(first.shape[1]) < ranks[:, None]
        if len(ranks) == 1 and kept.all():  # saves a copy of the largest factors
            return cls(ranks, np.ascontiguousarray(first[0]), np.ascontiguousarray(second[0]))
        return cls(ranks, first[kept], second[kept])

    @functools.cached_property
    def starts(self) -> Array:
        """The first row of each block."""
        return np.cumsum(self.ranks) - self.ranks

    @functools.cached_property
    def owners(self) -> Array:
        """The block of each row."""
        return np.repeat(np.arange(len(self.ranks)), self.ranks)

    @property
    def places(self) -> Array:
        """The place of each row within its block."""
        return np.arange(len(self.first)) - self.starts[self.owners]

    @functools.cached_property
    def term_norms(self) -> Array:
        return row_norms(self.first) * row_norms(self.second)

    def stack(self, rows: Array) -> Array:
        """Lay out one item per row as (blocks, largest rank, ...), filled up with zeros."""
        kept = np.arange(self.ranks.max()) < self.ranks[:, None]
        stacked = np.zeros(kept.shape + rows.shape[1:], rows.dtype)
        stacked[kept] = rows
        return stacked

    def grams(self) -> tuple[Array, Array]:
        """For each block, the inner products of the rows of ``first``, and of those of ``second``."""
        first, second = self.stack(self.first), self.stack(self.second)
        return first @ adjoints(first), second @ adjoints(second)

    def is_in_svd_form(self) -> bool:
        if not np.allclose(row_norms(self.second), 1, rtol=0, atol=_NEAR_SVD):
            return False
        first, second = self.grams()
        squares = first.diagonal(axis1=1, axis2=2).real
        identity = np.eye(first.shape[1])
        allowed = _NEAR_SVD * squares[:, :1]
        return bool(
            (np.abs(second * (1 - identity)) <= _NEAR_SVD).all()
            and (np.abs(first * (1 - identity)) <= allowed[:, None]).all()
            and (np.diff(squares) <= allowed).all()
        )

    def select(self, kept: Array) -> "Level":
        if kept.all():
            return self
        return Level(
            np.bincount(self.owners[kept], minlength=len(self.ranks)), self.first[kept], self.second[kept]
        )

    def astype(self, dtype: np.dtype) -> "Level":
        return Level(self.ranks, self.first.astype(dtype, copy=False), self.second.astype(dtype, copy=False))


@dataclass(frozen=True, eq=False)
class Storage:
    """A matrix in slot order. Nothing here is written to after construction, so matrices share arrays.

    ``upper`` holds the blocks above the diagonal, coarsest level first. ``lower`` holds the adjoints of
    those below it, and is the same object for a Hermitian matrix. Every array is C-contiguous.
    """

    tree: Tree
    leaves: Array
    upper: tuple[Level, ...]
    lower: tuple[Level, ...]
    hermitian: bool

    @classmethod
    def from_sides(cls, tree: Tree, leaves: Array, sides: list[list[Level]]) -> "Storage":
        """One side makes a Hermitian matrix, two a general one."""
        halves = [tuple(side) for side in sides]
        return cls(tree, np.ascontiguousarray(leaves), halves[0], halves[-1], len(halves) == 1)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # A copy must not keep the addresses in ``table``.
        return Storage, (self.tree, self.leaves, self.upper, self.lower, self.hermitian)

    @property
    def dtype(self) -> np.dtype:
        return self.leaves.dtype

    @property
    def sides(self) -> list[tuple[Level, ...]]:
        return [self.upper] if self.hermitian else [self.upper, self.lower]

    @property
    def levels(self) -> list[Level]:
        """Those of both sides."""
        return [level for side in self.sides for level in side]

    @functools.cached_property
    def nbytes(self) -> int:
        factors = sum(level.first.nbytes + level.second.nbytes + level.ranks.nbytes for level in self.levels)
        return self.leaves.nbytes + self.tree.order.nbytes + factors

    @functools.cached_property
    def table(self) -> Array:
        """For compiled code: [side, node] gives a block's rank and the addresses of its two factors."""
        table = np.zeros((len(self.sides), self.tree.leaf_count, 3), np.int64)
        for entries, side in zip(table, self.sides, strict=True):
            for level in side:
                nodes = entries[len(level.ranks) : 2 * len(level.ranks)]
                offsets = level.starts * (level.first.shape[1] * level.first.itemsize)
                nodes[:, RANK] = level.ranks
                nodes[:, FIRST] = offsets + level.first.ctypes.data
                nodes[:, SECOND] = offsets + level.second.ctypes.data
        return table

    @functools.cached_property
    def node_ranks(self) -> Array:
        """The larger rank of each node's two blocks."""
        return self.table[:, :, RANK].max(axis=0)

    @functools.cached_property
    def level_ranks(self) -> list[int]:
        return [int(self.node_ranks[2**level : 2 ** (level + 1)].max()) for level in range(self.tree.depth)]

    @functools.cached_property
    def leaf_diagonals(self) -> Array:
        """The diagonal of each leaf. It is kept as a copy, since each entry read in place is a cache miss."""
        return self.leaves.diagonal(axis1=1, axis2=2).copy()

    @functools.cached_property
    def diagonal_roots(self) -> Array:
        """√|Hᵢᵢ| for each slot, and 1 at a pad. Dividing a covariance by them gives its correlations."""
        roots = np.sqrt(np.abs(self.leaf_diagonals)).ravel()
        roots[self.tree.pads] = 1.0
        return roots

    @functools.cached_property
    def norm_estimate(self) -> float:
        """The spectral norm within a modest factor, from a sample of the blocks."""
        leading = [row_norms(level.first[:1]) * row_norms(level.second[:1]) for level in self.levels]
        # Reading every leaf would cost as much as a product.
        rows = self.leaves[:: 1 + len(self.leaves) // 64].reshape(-1, self.tree.width)
        diagonal = np.abs(self.leaf_diagonals)
        return float(max(norms.max(initial=0.0) for norms in [*leading, row_norms(rows), diagonal]))

    def diagonal(self) -> Array:
        """In the caller's order."""
        return self.leaf_diagonals.ravel()[self.tree.slots]

    def on_columns(self, operation: Callable[..., Array], **options: Any) -> Callable[[Array], Array]:
        """An operation on rows in slot order, as one on columns in the caller's order."""
        return lambda columns: self.tree.to_columns(operation(self.tree.to_rows(columns), **options))

    def map_levels(self, change: Callable[[Level], Level], leaves: Array | None = None) -> "Storage":
        sides = [[change(level) for level in side] for side in self.sides]
        return Storage.from_sides(self.tree, self.leaves if leaves is None else leaves, sides)

    def astype(self, dtype: np.dtype) -> "Storage":
        if dtype == self.dtype:
            return self
        return self.map_levels(lambda level: level.astype(dtype), self.leaves.astype(dtype))

    def truncated(self, threshold: float) -> "Storage":
        """Drop each block's last terms, as far as the root of their summed squared norms is below this."""

        def shorten(level: Level) -> Level:
            tails = np.hypot.accumulate(level.stack(level.term_norms)[:, ::-1], axis=1)[:, ::-1]
            return level.select(tails[level.owners, level.places] > threshold)

        return self.map_levels(shorten)

    def shifted(self, shift: Array) -> "Storage":
        """Add a number, or a vector in the caller's order, to the diagonal."""
        typed = self.astype(np.result_type(self.dtype, shift))
        leaves = typed.leaves.copy()
        add_to_diagonal(self.tree, leaves, shift)
        return Storage(
            self.tree, leaves, typed.upper, typed.lower, self.hermitian and not np.imag(shift).any()
        )

    def adjoint(self) -> "Storage":
        if self.hermitian:
            return self
        return Storage(self.tree, np.ascontiguousarray(adjoints(self.leaves)), self.lower, self.upper, False)

    def conjugate(self) -> "Storage":
        return self.map_levels(
            lambda level: Level(level.ranks, level.first.conj(), level.second.conj()), self.leaves.conj()
        )


def add_to_diagonal(tree: Tree, leaves: Array, shift: Array) -> None:
    values = np.broadcast_to(shift, tree.size)[tree.sources]
    values[tree.pads] = 0
    leaves.reshape(tree.leaf_count, -1)[:, :: tree.width + 1] += values.reshape(tree.leaf_count, -1)


def clear_leaf_pads(tree: Tree, leaves: Array) -> None:
    leaves[tree.padded_leaves, -1, :] = 0
    leaves[tree.padded_leaves, :, -1] = 0


def clear_level_pads(tree: Tree, level: Level) -> None:
    """Zero the pads, where orthonormalizing can leave rounding errors."""
    is_padded = tree.padded_leaves.reshape(len(level.ranks), 2, -1)
    for child, factor in enumerate((level.first, level.second)):
        factor[:, tree.width - 1 :: tree.width][is_padded[level.owners, child]] = 0


def level_thresholds(depth: int, norm: float, error: float = 0.0) -> Array:
    """What each level of a matrix with this norm may drop: ``error`` in all, and at least its rounding."""
    # Blocks halve from level to level, so these shares give every row about the same error on each.
    shares = 0.5 ** (np.arange(depth) / 2)
    return np.maximum(error * shares / (shares.sum() or 1.0), EPS * norm * shares**2)


def cut_levels(sides: list[list[Level]], thresholds: Array, rank: int | None) -> tuple[Array, bool]:
    """Cut levels in SVD form, in place. Return each one's largest dropped value, and whether rank cut any."""
    dropped = np.zeros(len(thresholds))
    capped = False
    for side in sides:
        for index, level in enumerate(side):
            singular_values = row_norms(level.first)
            wanted = singular_values > thresholds[index]
            kept = wanted if rank is None else wanted & (level.places < rank)
            dropped[index] = max(dropped[index], singular_values[~kept].max(initial=0.0))
            capped |= bool((wanted != kept).any())
            side[index] = level.select(kept)
    return dropped, capped


def symmetrize(leaves: Array) -> None:
    leaves += adjoints(leaves)
    leaves /= 2


def adjoints(stack: Array) -> Array:
    return stack.conj().swapaxes(-1, -2)


def row_norms(rows: Array) -> Array:
    # einsum avoids the BLAS, whose idle threads would go on spinning and slow ours down.
    return np.sqrt(np.einsum("...i,...i->...", rows.conj(), rows).real)


def subblock(storage: Storage, rows: Array, columns: Array) -> Array:
    """The entries at the caller's indices. For rank r, p × q of them cost O(p q r log n)."""
    tree = storage.tree
    rows, columns = tree.slots[rows], tree.slots[columns]
    leaf, place = np.divmod(rows[:, None], tree.width)
    other_leaf, other_place = np.divmod(columns, tree.width)
    block = np.where(leaf == other_leaf, storage.leaves[leaf, place, other_place], 0)
    for upper, lower in zip(storage.upper, storage.lower, strict=True):
        block += _level_entries(upper, rows, columns) + adjoints(_level_entries(lower, columns, rows))
    return block


def dense_matrix(storage: Storage) -> Array:
    """The whole matrix in the caller's order. It briefly takes twice its own memory."""
    tree = storage.tree
    matrix = np.empty((tree.slot_count,) * 2, storage.dtype)
    _diagonal_blocks(matrix, tree.leaf_count)[...] = storage.leaves
    for upper, lower in zip(storage.upper, storage.lower, strict=True):
        nodes = _diagonal_blocks(matrix, len(upper.ranks))
        half = upper.first.shape[1]
        nodes[:, :half, half:] = above = _dense_blocks(upper)
        nodes[:, half:, :half] = adjoints(above if storage.hermitian else _dense_blocks(lower))
    return matrix[np.ix_(tree.slots, tree.slots)]


def _diagonal_blocks(matrix: Array, count: int) -> Array:
    length = len(matrix) // count
    return np.einsum("bibj->bij", matrix.reshape(count, length, count, length))


def _dense_blocks(level: Level) -> Array:
    return level.stack(level.first).swapaxes(1, 2) @ level.stack(level.second).conj()


def _level_entries(level: Level, rows: Array, columns: Array) -> Array:
    """The level's share of the entries at these slots."""
    length = level.first.shape[1]
    terms = np.arange(level.ranks.max())

    def coefficients(factor: Array, slots: Array) -> Array:
        blocks = slots // (2 * length)
        present = terms < level.ranks[blocks, None]
        rows_of_terms = np.where(present, level.starts[blocks, None] + terms, 0)
        return np.where(present, factor[rows_of_terms, slots[:, None] % length], 0)

    children = rows // length
    coupled = (children[:, None] + 1 == columns // length) & (children[:, None] % 2 == 0)
    products = coefficients(level.first, rows) @ adjoints(coefficients(level.second, columns))
    return np.where(coupled, products, 0)


def by_node(rows: Array, level: int) -> Array:
    """View rows in slot order as (nodes, rows, slots of a node)."""
    return rows.reshape(len(rows), 2**level, rows.shape[1] >> level).swapaxes(0, 1)


def to_arrays(storage: Storage, origin: Origin) -> dict[str, Array]:
    arrays: dict[str, Array] = {
        "version": np.array(2, np.int64),
        "kind": np.frombuffer(b"HODLR", np.uint8),
        "symmetric": np.array(storage.hermitian, np.int64),
        "matvecs": np.array(origin.matvecs, np.int64),
        "kl": np.array([] if origin.kl is None else [origin.kl], np.float64),
        "advice": np.frombuffer(origin.advice.encode(), np.uint8),
        "order": storage.tree.order.astype(np.int64, copy=False),
        "leaves": storage.leaves,
    }
    for name, side in zip(_SIDES, storage.sides, strict=False):
        for index, level in enumerate(side):
            arrays[f"{name}_{index}_ranks"] = level.ranks.astype(np.int64, copy=False)
            arrays[f"{name}_{index}_first"] = level.first
            arrays[f"{name}_{index}_second"] = level.second
    return arrays


def in_oldest_version(arrays: dict[str, Array], storage: Storage) -> dict[str, Array]:
    """Version 1, which every release reads, has the same arrays but promises SVD form."""
    if not all(level.is_in_svd_form() for level in storage.levels):
        return arrays
    without_kind = {name: array for name, array in arrays.items() if name != "kind"}
    return without_kind | {"version": np.array(1, np.int64)}


def from_arrays(arrays: Mapping[str, Array]) -> tuple[Storage, Origin]:
    """Check all that compiled code relies on. A ValueError's message goes on from "Cannot load …: "."""
    fields = Fields(arrays)
    if fields.kind() != "HODLR":
        raise ValueError("it does not hold a HODLR matrix.")
    hermitian = bool(fields.counts("symmetric", (), 1))
    tree = read_tree(fields, fields.length("leaves"))
    dtype = np.complex128 if np.iscomplexobj(arrays["leaves"]) else np.float64
    leaves = fields.take("leaves", dtype, (tree.leaf_count, tree.width, tree.width))

    def level(name: str, index: int) -> Level:
        length = tree.node_length(index + 1)
        ranks = fields.counts(f"{name}_{index}_ranks", (2**index,), length)
        shape = (int(ranks.sum()), length)
        return Level(
            ranks, *(fields.take(f"{name}_{index}_{end}", dtype, shape) for end in ("first", "second"))
        )

    names = _SIDES[:1] if hermitian else _SIDES
    sides = [[level(name, index) for index in range(tree.depth)] for name in names]
    origin = _origin(fields)
    fields.require_all_read()
    return Storage.from_sides(tree, leaves, sides), origin


def _origin(fields: Fields) -> Origin:
    kl = fields.take("kl", np.float64, (min(fields.length("kl"), 1),))
    advice = fields.text("advice")
    return Origin(int(fields.counts("matvecs", (), math.inf)), float(kl[0]) if len(kl) else None, advice)
