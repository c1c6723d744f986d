"""Compiled loops on a tree: the copy into and out of its order, and the search for the nearest boxes.

The search is depth first, as in Friedman, Bentley and Finkel (1977).
"""

import math

from hodlrkit.compiled._intrinsics import ahead, row
from hodlrkit.compiled._jit import entry_point, helper
from hodlrkit.support._checks import Array

# Eight cache lines of each row.
_TILE = 64

# Many boxes touch a node. This share of the distance between the centres ranks them.
CENTRE_WEIGHT = 0.1
# A box below this share of the node's size counts as farther, by the root of how much smaller it is. The many
# small boxes of a cluster would otherwise displace the large neighbours on the node's other sides.
SMALL_SHARE, MOST_SMALLNESS = 0.3, 1e4


@entry_point
def gather(source: Array, indices: Array, target: Array) -> None:
    """``target[:] = source[:, indices]`` for any strides, in tiles, as one of them is often transposed."""
    for start in range(0, len(indices), _TILE):
        for i in range(source.shape[0]):
            for j in range(start, min(start + _TILE, len(indices))):
                target[i, j] = source[i, indices[j]]


@helper
def _distance(low: Array, high: Array, node: int, other: int, is_box: bool) -> float:
    """The distance from a node to a box, or else a lower bound on that to any box inside ``other``."""
    gap = centres = own_size = size = 0.0
    for axis in range(low.shape[1]):
        start, end = row(low, node)[axis], row(high, node)[axis]
        first, last, centre = row(low, other)[axis], row(high, other)[axis], (start + end) / 2
        apart = max(max(start - last, first - end), 0.0)
        step = centre - (first + last) / 2 if is_box else max(max(centre - last, first - centre), 0.0)
        gap += apart * apart
        centres += step * step
        own_size, size = max(own_size, end - start), max(size, last - first)
    smallness = min(SMALL_SHARE * own_size / size, MOST_SMALLNESS) if own_size > 0 else 1.0
    return (math.sqrt(gap) + CENTRE_WEIGHT * math.sqrt(centres)) * math.sqrt(max(smallness, 1.0))


@entry_point
def find_nearest(
    low: Array,
    high: Array,
    level: int,
    nodes: Array,
    counts: Array,
    out: Array,
    distances: Array,
    stack: Array,
) -> None:
    """Fill ``out`` with the nearest boxes to each node, nearest first, numbered as nodes."""
    nearest, first_box = ahead(out, 0), 1 << level
    for index in range(len(nodes)):
        node, count = nodes[index], counts[index]
        for place in range(count):
            distances[place] = math.inf
        stack[0], height = 1, min(count, 1)
        while height:
            height -= 1
            other = stack[height]
            distance = _distance(low, high, node, other, other >= first_box)
            if other == node or distance >= distances[count - 1]:
                continue
            if other >= first_box:
                place = count - 1
                while place and distances[place - 1] > distance:
                    distances[place], nearest[place] = distances[place - 1], nearest[place - 1]
                    place -= 1
                distances[place], nearest[place] = distance, other
            else:
                # The nearer child goes on top, so that the search soon has a tight bound.
                left = 2 * other
                to_left = _distance(low, high, node, left, left >= first_box)
                to_right = _distance(low, high, node, left + 1, left >= first_box)
                nearer = left + (to_right < to_left)
                stack[height], stack[height + 1] = nearer ^ 1, nearer
                height += 2
        nearest = ahead(nearest, count)
