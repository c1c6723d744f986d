"""The balanced binary tree over a matrix's indices, and the padded order that all arithmetic uses."""

import functools

import numpy as np

from hodlrkit.support._checks import Array
from hodlrkit.support._threads import run_tasks, split_range, worker_count

# Rows whose stride is a large power of two would all fall into the same cache sets.
_STRIDE_PADDING = 8


class Tree:
    """Leaves differ in size by at most one. The shorter ones end in a pad, so every leaf has ``width`` slots.

    ``order`` lists the caller's indices leaf by leaf. Nodes are numbered as in a heap: the root is 1, and the
    children of node v are 2v and 2v + 1. Vectors in slot order are stored as rows, with zeros at the pads.
    """

    def __init__(self, order: Array, depth: int) -> None:
        self.order = order
        self.depth = depth
        self.size = len(order)
        self.leaf_count = 2**depth
        self.width = -(-self.size // self.leaf_count)
        self.slot_count = self.width * self.leaf_count

    def bounds(self, level: int) -> Array:
        """Where in ``order`` each node of a level starts, and where the last one ends."""
        return _bounds(self.size, level)

    def node_length(self, level: int) -> int:
        return self.slot_count >> level

    @functools.cached_property
    def padded_leaves(self) -> Array:
        """Which leaves end in a pad."""
        return np.diff(self.bounds(self.depth)) < self.width

    @functools.cached_property
    def pads(self) -> Array:
        return (np.flatnonzero(self.padded_leaves) + 1) * self.width - 1

    @functools.cached_property
    def sources(self) -> Array:
        """The caller's index at each slot. A pad repeats its neighbour."""
        return self.order[_padded_positions(self.size, self.depth).ravel()]

    @functools.cached_property
    def slots(self) -> Array:
        """The slot of each of the caller's indices."""
        slots = np.empty(self.size, np.int64)
        slots[self.sources] = np.arange(self.slot_count)
        slots[self.sources[self.pads]] = self.pads - 1
        return slots

    def same_as(self, other: "Tree") -> bool:
        return self is other or (self.depth == other.depth and np.array_equal(self.order, other.order))

    def empty_rows(self, count: int, dtype: np.dtype) -> Array:
        return np.empty((count, self.slot_count + _STRIDE_PADDING), dtype)[:, : self.slot_count]

    def to_rows(self, columns: Array) -> Array:
        """Turn an (n, k) block in the caller's order into k rows in slot order."""
        rows = self.empty_rows(columns.shape[1], columns.dtype)
        _gather(columns.T, self.sources, rows)
        rows[:, self.pads] = 0
        return rows

    def to_columns(self, rows: Array, layout: str = "C") -> Array:
        columns = np.empty((len(rows), self.size), rows.dtype, order="F" if layout == "C" else "C")
        _gather(rows, self.slots, columns)
        return columns.T


def build_tree(size: int, leaf_size: int, points: Array | None = None) -> Tree:
    """Halve until no leaf exceeds ``leaf_size``, along the widest axis of each node's points."""
    depth = min((-(-size // leaf_size) - 1).bit_length(), size.bit_length() - 1)
    if points is None or depth == 0:
        return Tree(np.arange(size), depth)
    if points.shape[1] == 1:
        return Tree(np.argsort(points[:, 0], kind="stable"), depth)
    order, axes = np.arange(size), np.ascontiguousarray(points.T)
    for level in range(depth):
        positions = _padded_positions(size, level)
        members = order[positions]
        coordinates = axes.take(members, axis=1)
        widest = np.ptp(coordinates, axis=2).argmax(axis=0)
        keys = coordinates[widest, np.arange(len(members))]
        is_real = np.diff(positions, prepend=-1) > 0
        keys[~is_real] = np.inf
        # Stable, so that ties on a grid stay next to one another.
        order = np.take_along_axis(members, np.argsort(keys, kind="stable"), axis=1)[is_real]
    return Tree(order, depth)


def _bounds(size: int, level: int) -> Array:
    return (np.arange(2**level + 1) * size) >> level


def _padded_positions(size: int, level: int) -> Array:
    bounds = _bounds(size, level)
    return np.minimum(bounds[:-1, None] + np.arange(-(-size // 2**level)), bounds[1:, None] - 1)


def _gather(source: Array, indices: Array, target: Array) -> None:
    from hodlrkit.hodlr._apply_loops import gather

    source = np.require(source, requirements=["A", "W"])
    if target.size < 2**18:
        gather(source, indices, target)
    else:
        runs = [slice(*run) for run in split_range(len(indices), worker_count())]
        run_tasks(lambda run: gather(source, indices[run], target[:, run]), runs)
