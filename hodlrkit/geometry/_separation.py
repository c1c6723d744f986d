"""Cut a kernel matrix into blocks between groups of points that are well separated, or small.

A dual traversal of the tree: start from the root paired with itself, and split a box for as long as it is
too wide for its gap to the other. Splitting a leaf gives its raw points, which suit any partner. Cost: a few
array operations for each level.

Callahan and Kosaraju, "A decomposition of multidimensional point sets…" (1995).
"""

import numpy as np

from hodlrkit.geometry._boxes import Boxes
from hodlrkit.geometry._tree import Tree
from hodlrkit.support._checks import Array

# Two boxes are split together if the narrower has this share of the other's diameter.
_ALIKE = 0.8


def separated_pairs(boxes: Boxes, separation: float, max_pairs: int) -> tuple[Array, Array] | None:
    """Return the groups (targets, sources), sorted. Each pair of points lies in exactly one pair of groups.

    A group is a node of the tree, or the raw points of leaf v, which have the number 2v. A node's gap to its
    partner is at least ``separation`` times its own diameter. The list is symmetric. The result is None if it
    would be longer than ``max_pairs``.
    """
    node_count = len(boxes.low)
    pairs, finished = np.ones((2, 1), np.int64), []
    while pairs.size:
        is_raw = pairs >= node_count
        nodes = np.where(is_raw, pairs // 2, pairs)
        widths = np.where(is_raw, 0.0, boxes.diameters[nodes])
        too_wide = separation * widths > boxes.gaps(*nodes)
        splits = too_wide & (widths >= _ALIKE * widths[::-1])
        is_open = splits.any(axis=0)
        finished.append(pairs[:, ~is_open])
        pairs, splits = pairs[:, is_open], splits[:, is_open]
        for side in (0, 1):
            pairs[side, splits[side]] *= 2
            has_sibling = splits[side] & (pairs[side] < node_count)
            siblings = pairs[:, has_sibling]
            siblings[side] += 1
            pairs, splits = np.hstack([pairs, siblings]), np.hstack([splits, splits[:, has_sibling]])
        if pairs.shape[1] + sum(part.shape[1] for part in finished) > max_pairs:
            return None
    targets, sources = np.hstack(finished)
    return np.divmod(np.sort(targets * (2 * node_count) + sources), 2 * node_count)


def outliers(tree: Tree, positions: Array) -> Array:
    """For each group, the point furthest from the mean of its leaf. Random samples would miss it."""
    members = tree.sources.reshape(tree.leaf_count, tree.width)
    spread = positions[members]
    distances = np.square(spread - spread.mean(axis=1, keepdims=True)).sum(axis=2)
    points, distances = members[np.arange(len(members)), distances.argmax(axis=1)], distances.max(axis=1)
    by_group = np.repeat(points, 4)
    by_group[2 * tree.leaf_count :] = np.repeat(points, 2)
    for level in range(tree.depth + 1):
        furthest = distances.reshape(2**level, -1).argmax(axis=1)
        by_group[2**level : 2 ** (level + 1)] = points.reshape(2**level, -1)[np.arange(2**level), furthest]
    return by_group
