"""The balanced k-d tree over a matrix's indices, its nodes' boxes, and the padded order of all arithmetic."""

import functools

import numpy as np

from hodlrkit.support._checks import Array, Fields
from hodlrkit.support._threads import run_tasks, split_range, worker_count

# Rows whose stride is a large power of two would all fall into the same cache sets.
_STRIDE_PADDING = 8
# Copying 2 MB takes longer than waking a thread.
_ITEMS_WORTH_THREADS = 2**18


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
        """How many slots each node of a level has."""
        return self.slot_count >> level

    @functools.cached_property
    def padded_leaves(self) -> Array:
        """Which leaves end in a pad."""
        return np.diff(self.bounds(self.depth)) < self.width

    @functools.cached_property
    def pads(self) -> Array:
        """The slots that hold no point."""
        return (np.flatnonzero(self.padded_leaves) + 1) * self.width - 1

    @functools.cached_property
    def sources(self) -> Array:
        """The caller's index at each slot. A pad repeats its neighbour."""
        bounds = self.bounds(self.depth)
        return self.order[np.minimum(bounds[:-1, None] + np.arange(self.width), bounds[1:, None] - 1).ravel()]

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
        """Room for ``count`` vectors in slot order."""
        return np.empty((count, self.slot_count + _STRIDE_PADDING), dtype)[:, : self.slot_count]

    def to_rows(self, columns: Array) -> Array:
        """Turn an (n, k) block in the caller's order into k rows in slot order."""
        rows = self.empty_rows(columns.shape[1], columns.dtype)
        _gather(columns.T, self.sources, rows)
        rows[:, self.pads] = 0
        return rows

    def to_columns(self, rows: Array, layout: str = "C") -> Array:
        """Undo ``to_rows``. The (n, k) result has this memory layout."""
        columns = np.empty((len(rows), self.size), rows.dtype, order="F" if layout == "C" else "C")
        _gather(rows, self.slots, columns)
        return columns.T


def tree_depth(size: int, leaf_size: int) -> int:
    """How many halvings it takes until no leaf exceeds ``leaf_size``, short of making an empty one."""
    leaves_needed = -(-size // leaf_size)
    return min((leaves_needed - 1).bit_length(), size.bit_length() - 1)


def build_tree(size: int, leaf_size: int, points: Array | None = None) -> Tree:
    """Halve until no leaf exceeds ``leaf_size``, along the widest axis of each node's points."""
    depth = tree_depth(size, leaf_size)
    if points is None or depth == 0:
        return Tree(np.arange(size), depth)
    axes = np.ascontiguousarray(points.T)
    by_axis = _sort_along_each_axis(axes)
    return Tree(by_axis[0] if len(axes) == 1 else _split_at_medians(axes, by_axis, depth), depth)


def read_tree(fields: Fields, leaf_count: int) -> Tree:
    """The tree whose order a file or a pickle holds."""
    size = fields.length("order")
    order = fields.counts("order", (size,), size - 1)
    if not np.bincount(order, minlength=size).all():
        raise ValueError("its array 'order' repeats an index.")
    if leaf_count.bit_count() != 1 or leaf_count > size:
        raise ValueError(
            f"it has {leaf_count} leaves for {size} rows, in place of a power of two up to that."
        )
    return Tree(order, leaf_count.bit_length() - 1)


def _sort_along_each_axis(axes: Array) -> Array:
    """Row a lists the points by coordinate a. Ties go by the other axes, so that a grid splits cleanly."""
    by_axis = np.argsort(axes, axis=1)
    if np.diff(np.take_along_axis(axes, by_axis, axis=1), axis=1).all():
        return by_axis
    lexical = np.lexsort(axes[::-1])
    return lexical[np.argsort(axes[:, lexical], axis=1, kind="stable")]


def _split_at_medians(axes: Array, by_axis: Array, depth: int) -> Array:
    """The k-d order. Level by level, sort each node's points along its widest axis."""
    size = axes.shape[1]
    ranks = np.empty_like(by_axis)
    np.put_along_axis(ranks, by_axis, np.arange(size), axis=1)
    order = by_axis[0]
    for level in range(depth):
        bounds = _bounds(size, level)
        starts, counts = bounds[:-1], np.diff(bounds)
        points = axes.take(order, axis=1)
        widths = np.maximum.reduceat(points, starts, axis=1) - np.minimum.reduceat(points, starts, axis=1)
        widest = np.repeat(widths.argmax(axis=0), counts)
        # With an offset for each node, one sort of the ranks serves all the nodes.
        offsets = np.repeat(starts * size, counts)
        order = by_axis[widest, np.sort(offsets + ranks[widest, order]) - offsets]
    return order


def _bounds(size: int, level: int) -> Array:
    return (np.arange(2**level + 1) * size) >> level


def _gather(source: Array, indices: Array, target: Array) -> None:
    """``target[:] = source[:, indices]``. For a few vectors, NumPy's indexing takes 2 to 9 times as long."""
    from hodlrkit.geometry._tree_loops import gather

    source = np.require(source, requirements=["A", "W"])
    if target.size < _ITEMS_WORTH_THREADS:
        gather(source, indices, target)
    else:
        runs = [slice(*run) for run in split_range(len(indices), worker_count())]
        run_tasks(lambda run: gather(source, indices[run], target[:, run]), runs)


class Boxes:
    """The smallest axis-parallel box around each node's points, from (n, d) points in the caller's order.

    Arrays have one row per node, in the tree's heap order: level l is ``[2**l : 2**(l + 1)]``, and row 0 is
    unused. A box has zero width along an axis on which its points agree.
    """

    def __init__(self, tree: Tree, points: Array) -> None:
        self.low = np.zeros((2 * tree.leaf_count, points.shape[1]))
        self.high = np.zeros_like(self.low)
        ordered, starts = points[tree.order], tree.bounds(tree.depth)[:-1]
        for corner, extreme in ((self.low, np.minimum), (self.high, np.maximum)):
            corner[tree.leaf_count :] = extreme.reduceat(ordered, starts)
            for level in reversed(range(tree.depth)):
                children = corner[2 << level : 4 << level]
                corner[1 << level : 2 << level] = extreme(children[::2], children[1::2])

    @functools.cached_property
    def half_widths(self) -> Array:
        return (self.high - self.low) / 2

    @functools.cached_property
    def centres(self) -> Array:
        return self.low + self.half_widths

    @functools.cached_property
    def diameters(self) -> Array:
        """The length of each box's diagonal."""
        return np.linalg.norm(self.high - self.low, axis=1)

    def gaps(self, these: Array, those: Array) -> Array:
        """The least distance between the boxes of two arrays of nodes, which are broadcast together."""
        apart = np.maximum(self.low[these] - self.high[those], self.low[those] - self.high[these])
        return np.linalg.norm(np.maximum(apart, 0), axis=-1)
