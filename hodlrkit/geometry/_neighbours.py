"""Which boxes of one level of a tree lie near each other. Boxes are numbered within their level."""

from collections.abc import Iterator

import numpy as np

from hodlrkit.geometry._boxes import Boxes
from hodlrkit.support._checks import Array


def children_of_pairs(pairs: Array) -> Array:
    """The (count, 2, 2, 2) pairs of children: ``[p, i, j]`` pairs child i of one box with j of the other."""
    return 2 * pairs[:, None, None, :] + np.array([[[0, 0], [0, 1]], [[1, 0], [1, 1]]])


def near_and_far_pairs(boxes: Boxes) -> Iterator[tuple[Array, Array]]:
    """For each level from the root down: the near pairs, and the far pairs whose parents are near.

    Two boxes are far if the gap between them is at least the longest side of either. A pair is a row (a, b)
    with a ≤ b, and the rows are sorted.
    """
    sides, pairs = 2 * boxes.half_widths.max(axis=1), np.zeros((1, 2), np.int64)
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
    from hodlrkit.geometry._neighbours_loops import find_nearest

    nearest, most = np.empty(counts.sum(), np.int64), counts.max()
    find_nearest(
        boxes.low, boxes.high, level, nodes, counts, nearest, np.empty(most), np.empty(128, np.int64)
    )
    return nearest - 2**level
