"""Divide space into cells, and choose for each the boxes whose summaries stand for the data.

Seen from a cell, a box is worth opening into its children if its summary loses much, and if it is large for
its distance. Opening the most urgent boxes leaves a partition of all the data: single points in and around
the cell, and ever larger boxes farther away. Cells come from halving a cube around the data until few boxes
are urgent, so they grow in holes and outside the data, and do not depend on the points that are asked for.

Cost: O(openings · log n) for each cell that holds such a point.
"""

from typing import NamedTuple

import numpy as np

from hodlrkit.geometry._tree import Boxes, Tree
from hodlrkit.gp.kriging._summaries import Summaries
from hodlrkit.support._checks import Array

# The constants here and in _urgency set only the speed. They were tuned on rough, smooth and noisy kernels.
_URGENT = 0.5
_CELLS_PER_BATCH = 256
# Along each axis. Beyond that, a cell's corners differ only by rounding.
_MOST_HALVINGS = 50


class Cells(NamedTuple):
    """Boxes in space, as (cells, d) arrays."""

    centres: Array
    half_widths: Array
    #: For each cell, a node of the tree whose observations must all stand by themselves, or 0 for none.
    own_nodes: Array

    def take(self, which: Array | slice) -> "Cells":
        return Cells(self.centres[which], self.half_widths[which], self.own_nodes[which])


def find_cells(
    boxes: Boxes, summaries: Summaries, positions: Array, urgent_boxes: int
) -> tuple[Cells, Array]:
    """Return the cells that hold these positions, and the number of each position's cell.

    A cell is halved until fewer than ``urgent_boxes`` boxes are urgent.
    """
    dimension = positions.shape[1]
    centre = boxes.centres[1]
    radius = boxes.half_widths[1].max() or 1.0
    # A position outside the data's cube starts from the least doubling of it that holds the position.
    radii_away = np.maximum(np.abs(positions - centre).max(axis=1) / radius, 1)
    doublings, cell_of = np.unique(np.ceil(np.log2(radii_away)), return_inverse=True)
    half_widths = np.outer(radius * 2**doublings, np.ones(dimension))
    cells = Cells(np.broadcast_to(centre, half_widths.shape), half_widths, np.zeros(len(doublings), int))

    finished: list[Cells] = []
    labels = np.zeros(len(positions), int)
    waiting = np.arange(len(positions))
    for halvings_left in range(_MOST_HALVINGS * dimension, -1, -1):
        urgencies = _most_urgent(boxes, summaries, cells, urgent_boxes)[1]
        is_final = (urgencies[:, -1] <= _URGENT) | (halvings_left == 0)
        done = is_final[cell_of]
        first_label = sum(len(some.centres) for some in finished)
        labels[waiting[done]] = first_label + np.cumsum(is_final)[cell_of[done]] - 1
        finished.append(cells.take(is_final))
        waiting, cell_of = waiting[~done], cell_of[~done]
        if not len(waiting):
            break
        axis = halvings_left % dimension
        is_upper = positions[waiting, axis] >= cells.centres[cell_of, axis]
        halves, cell_of = np.unique(2 * cell_of + is_upper, return_inverse=True)
        cells = cells.take(halves // 2)
        cells.half_widths[:, axis] /= 2
        cells.centres[:, axis] += np.where(halves % 2, 1, -1) * cells.half_widths[:, axis]
    return Cells(*map(np.concatenate, zip(*finished, strict=True))), labels


def cells_of_observations(boxes: Boxes, tree: Tree, indices: Array, most: int) -> tuple[Cells, Array]:
    """Like ``find_cells`` for observations. The cells are the nodes that hold at most so many of them."""
    level = next((level for level in range(tree.depth) if tree.node_length(level) <= most), tree.depth)
    holders = (1 << level) + tree.slots[indices] // tree.node_length(level)
    nodes, cell_of = np.unique(holders, return_inverse=True)
    return Cells(boxes.centres[nodes], boxes.half_widths[nodes], nodes), cell_of


def partitions(boxes: Boxes, summaries: Summaries, cells: Cells, size: int) -> list[Array]:
    """For each cell, open the most urgent boxes until the rest hold ``size`` pseudo-observations."""
    # Opening a box adds about ``rank`` of them, or fewer next to the leaves and where the data have low rank.
    most = min(3 * size // summaries.rank, summaries.tree.leaf_count - 1)
    opened = _most_urgent(boxes, summaries, cells, most)[0]
    counts = summaries.counts
    totals = counts[1] + np.cumsum(counts[2 * opened] + counts[2 * opened + 1] - counts[opened], axis=1)
    lengths = np.count_nonzero(totals <= size, axis=1)
    return [_unopened_boxes(nodes[:length]) for nodes, length in zip(opened, lengths, strict=True)]


def _unopened_boxes(opened: Array) -> Array:
    """The boxes that cover the data once these are opened: the root and their children, less themselves."""
    return np.setdiff1d(np.concatenate([[1], 2 * opened, 2 * opened + 1]), opened, assume_unique=True)


def _most_urgent(boxes: Boxes, summaries: Summaries, cells: Cells, count: int) -> tuple[Array, Array]:
    """For each cell, the most urgent inner nodes and their urgencies, in falling order, padded with -1."""
    if len(cells.centres) > _CELLS_PER_BATCH:
        starts = range(0, len(cells.centres), _CELLS_PER_BATCH)
        batches = [cells.take(slice(start, start + _CELLS_PER_BATCH)) for start in starts]
        found = [_most_urgent(boxes, summaries, batch, count) for batch in batches]
        return np.vstack([nodes for nodes, _ in found]), np.vstack([urgency for _, urgency in found])

    # No node is more urgent than its parent, so only the children of those kept so far can join them.
    nodes = np.zeros((len(cells.centres), count), int)
    urgency = np.full(nodes.shape, -1.0)
    candidates = np.ones((len(nodes), 1), int)
    ceiling = np.full(candidates.shape, np.inf)
    for level in range(summaries.tree.depth):
        scores = _urgency(boxes, summaries, cells, candidates)
        if cells.own_nodes.any():
            scores[_are_in_line(candidates, level, cells.own_nodes[:, None])] = np.inf
        urgency = np.hstack([urgency, np.minimum(scores, ceiling)])
        best = np.argsort(-urgency, axis=1, kind="stable")[:, :count]
        nodes = np.take_along_axis(np.hstack([nodes, candidates]), best, axis=1)
        urgency = np.take_along_axis(urgency, best, axis=1)
        # The next candidates are the children of this level's survivors. Node 0 pads the shorter rows.
        is_new = nodes >= 1 << level
        newest = np.argsort(~is_new, axis=1, kind="stable")[:, : is_new.sum(axis=1).max()]
        parents = np.take_along_axis(nodes * is_new, newest, axis=1)
        candidates = np.hstack([2 * parents, 2 * parents + (parents > 0)])
        ceiling = np.tile(np.where(parents > 0, np.take_along_axis(urgency, newest, axis=1), -1), 2)
    return nodes, urgency


def _are_in_line(nodes: Array, level: int, others: Array) -> Array:
    """Whether nodes of this level are ancestors or descendants of the others, which share a level too."""
    below = level + 1 - int(others.max()).bit_length()
    return np.asarray(nodes >> max(below, 0) == others >> max(-below, 0))


def _urgency(boxes: Boxes, summaries: Summaries, cells: Cells, nodes: Array) -> Array:
    """A number from 0 to 1: how much a summary loses, times how large and how near its box is."""
    squared_gaps = np.zeros(nodes.shape)
    for axis in range(cells.centres.shape[1]):
        apart = np.abs(boxes.centres[nodes, axis] - cells.centres[:, axis, None])
        apart -= boxes.half_widths[nodes, axis] + cells.half_widths[:, axis, None]
        squared_gaps += np.maximum(apart, 0) ** 2
    gaps = np.sqrt(squared_gaps)
    sizes = boxes.diameters[nodes] + np.finfo(float).tiny
    cell_sizes = 2 * np.linalg.norm(cells.half_widths, axis=1)[:, None] + np.finfo(float).tiny
    # Nearer data screen what lies several cells away.
    screening = cell_sizes / (cell_sizes + gaps)
    return np.minimum(summaries.loss[nodes], 1) ** 0.25 * sizes / (sizes + 3 * gaps) * screening
