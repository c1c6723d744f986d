"""Which boxes of a tree are near each other, and which are well separated.

Pairs are found by a dual traversal: start from the root paired with itself, and split a box for as long as it
is too wide for its gap to the other. ``Separation`` splits the wider box alone, down to raw points, for the
multipole method. ``near_and_far_pairs`` splits both, so that a pair stays within one level, and numbers the
boxes within that level. Cost: a few array operations for each level.

This is the well-separated pair decomposition of Callahan and Kosaraju (1995).
"""

import functools
from collections.abc import Iterator

import numpy as np

from hodlrkit.geometry._tree import Boxes, build_tree
from hodlrkit.support._checks import Array

#: A node's gap to each of its partners is at least this share of its own diameter.
LEAST_GAP = 0.4
# Two boxes are split together if the narrower has this share of the other's diameter.
_ALIKE = 0.8
# Only many dimensions give more, and the list would then grow like n².
_MAX_PAIRS_PER_LEAF = 1000


class TooManyPairsError(Exception):
    """Hardly any boxes are well separated."""


class Separation:
    """A tree on (n, d) positions, and pairs of groups such that any two points lie in exactly one pair.

    A group is a node of the tree, or the raw points of a leaf. Those of leaf v have the number 2v, as if they
    were its only child. ``pairs`` has a row of targets and a row of sources. It is sorted and symmetric.
    """

    def __init__(self, positions: Array, leaf_size: int) -> None:
        self.positions = positions
        self.tree = build_tree(len(positions), leaf_size, positions)
        self.boxes = Boxes(self.tree, positions)
        #: Groups from this number on are raw points.
        self.first_raw = 2 * self.tree.leaf_count
        self.pairs = self._traverse()
        self._first_pair = np.searchsorted(self.pairs[0], np.arange(self.first_raw + 1))

    def _traverse(self) -> Array:
        pairs, finished = np.ones((2, 1), np.int64), []
        while pairs.size:
            nodes = self.nodes_of(pairs)
            widths = np.where(pairs >= self.first_raw, 0.0, self.boxes.diameters[nodes])
            splits = (LEAST_GAP * widths > self.boxes.gaps(*nodes)) & (widths >= _ALIKE * widths[::-1])
            is_open = splits.any(axis=0)
            finished.append(pairs[:, ~is_open])
            pairs = self._split(pairs[:, is_open], splits[:, is_open])
            if sum(part.shape[1] for part in [pairs, *finished]) > _MAX_PAIRS_PER_LEAF * self.tree.leaf_count:
                raise TooManyPairsError
        targets, sources = np.hstack(finished)
        # One integer for each pair sorts them by target, and then by source.
        return np.stack(np.divmod(np.sort(targets * (2 * self.first_raw) + sources), 2 * self.first_raw))

    def _split(self, pairs: Array, splits: Array) -> Array:
        """Replace the groups that ``splits`` marks by their children."""
        for side in (0, 1):
            pairs[side, splits[side]] *= 2
            has_sibling = splits[side] & (pairs[side] < self.first_raw)
            siblings = pairs[:, has_sibling]
            siblings[side] += 1
            pairs, splits = np.hstack([pairs, siblings]), np.hstack([splits, splits[:, has_sibling]])
        return pairs

    def nodes_of(self, groups: Array) -> Array:
        """The node whose box each group has."""
        return np.where(groups < self.first_raw, groups, groups // 2)

    def has_far_field(self, nodes: Array, level: int) -> Array:
        """Whether each of these nodes of a level, or one of its ancestors, has a partner."""
        ancestors = nodes[:, None] >> np.arange(level + 1)
        return (self._first_pair[ancestors + 1] > self._first_pair[ancestors]).any(axis=1)

    def far_field(self, nodes: Array, level: int) -> tuple[Array, Array, Array, Array]:
        """The groups that are far from some nodes of a level: (place in ``nodes``, group, gap, angle).

        They are the partners of each node and of its ancestors. The angle is the group's diameter over its
        gap. Groups above the level are cut up until it is at most 1, so the nearest are the finest.
        """
        ancestors = (nodes[:, None] >> np.arange(level + 1)).ravel()
        counts = self._first_pair[ancestors + 1] - self._first_pair[ancestors]
        groups = self.pairs[1, concatenated_ranges(self._first_pair[ancestors], counts)]
        owners = np.repeat(np.arange(len(ancestors)) // (level + 1), counts)
        pieces: list[list[Array]] = []
        while not pieces or len(groups):
            others = self.nodes_of(groups)
            # The gap is zero only for a box of one repeated point.
            gaps = np.maximum(self.boxes.gaps(nodes[owners], others), 1e-100)
            angles = self.boxes.diameters[others] / gaps
            splits = (angles > 1) & (groups < 2**level)
            pieces.append([values[~splits] for values in (owners, groups, gaps, angles)])
            owners, groups = np.repeat(owners[splits], 2), (2 * groups[splits, None] + [0, 1]).ravel()
        owners, groups, gaps, angles = map(np.concatenate, zip(*pieces, strict=True))
        order = np.argsort(owners, kind="stable")
        return owners[order], groups[order], gaps[order], angles[order]

    @functools.cached_property
    def outliers(self) -> Array:
        """For each node, the point that is furthest from the mean of its leaf."""
        members = self.tree.sources.reshape(self.tree.leaf_count, self.tree.width)
        spread = self.positions[members]
        distances = np.square(spread - spread.mean(axis=1, keepdims=True)).sum(axis=2)
        points = members[np.arange(len(members)), distances.argmax(axis=1)]
        distances = distances.max(axis=1)
        by_level = [points[:1]]  # for the unused node 0
        for count in 2 ** np.arange(self.tree.depth + 1):
            furthest_leaves = distances.reshape(count, -1).argmax(axis=1)
            by_level.append(points.reshape(count, -1)[np.arange(count), furthest_leaves])
        return np.concatenate(by_level)


def levels_of(groups: Array) -> Array:
    """The level of each node, which is the place of its highest bit."""
    return np.frexp(groups)[1] - 1


def concatenated_ranges(starts: Array | int, lengths: Array) -> Array:
    """``range(start, start + length)`` for each, one after another."""
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())


def children_of_pairs(pairs: Array) -> Array:
    """The (count, 2, 2, 2) pairs of children: ``[p, i, j]`` pairs child i of one box with j of the other."""
    return 2 * pairs[:, None, None, :] + np.array([[[0, 0], [0, 1]], [[1, 0], [1, 1]]])


def near_and_far_pairs(boxes: Boxes) -> Iterator[tuple[Array, Array]]:
    """For each level from the root down: the near pairs, and the far pairs whose parents are near.

    Two boxes are far if the gap between them is at least the longest side of either. A pair is a row (a, b)
    with a ≤ b, and the rows are sorted.
    """
    sides = 2 * boxes.half_widths.max(axis=1)
    pairs = np.zeros((1, 2), np.int64)
    for level in range(len(sides).bit_length() - 1):
        these, those = (pairs + 2**level).T
        is_near = (boxes.gaps(these, those) < np.maximum(sides[these], sides[those])) | (these == those)
        yield pairs[is_near], pairs[~is_near]
        pairs = children_of_pairs(pairs[is_near]).reshape(-1, 2)
        pairs = pairs[pairs[:, 0] <= pairs[:, 1]]
        pairs = pairs[np.argsort(pair_codes(pairs))]


def pair_codes(pairs: Array) -> Array:
    """One integer for each pair, the same for (a, b) and (b, a)."""
    these, those = pairs[..., 0], pairs[..., 1]
    return np.minimum(these, those) << 32 | np.maximum(these, those)


def nearest_boxes(boxes: Boxes, level: int, nodes: Array, counts: Array) -> Array:
    """For each node in turn, the ``counts`` boxes of a level that are nearest to it but not inside it."""
    from hodlrkit.geometry._tree_loops import find_nearest

    nearest, distances = np.empty(counts.sum(), np.int64), np.empty(counts.max())
    stack = np.empty(level + 2, np.int64)  # A depth-first search holds one node for each level, and one more.
    find_nearest(boxes.low, boxes.high, level, nodes, counts, nearest, distances, stack)
    return nearest - 2**level
