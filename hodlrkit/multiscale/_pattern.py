"""The pattern: which variables each box's fine variables are regressed on.

Runs of boxes under one node of the tree form a group, which shares one factorization. A group's fine
variables are regressed on its own coarse ones, on the coarse ones of its nearest boxes, and on the fine ones
of those among them that come earlier in the tree.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hodlrkit.geometry._neighbours import nearest_boxes
from hodlrkit.multiscale._hierarchy import Hierarchy
from hodlrkit.multiscale._tasks import runs_of
from hodlrkit.support._checks import Array

# Sharing pays while a group has about this many neighbours for each of its own boxes, or up to twice as many.
NEIGHBOURS_PER_MEMBER = 6
# A tile is the groups of one task. It holds their covariances, and Ctrl-C waits for its end.
_TILE_ENTRIES, _TILE_FLOPS = 2**24, 2e10


class Segments(NamedTuple):
    """The variables of some groups, as runs of ``lengths`` variables from ``firsts`` on in ``boxes``.

    Group g has the runs from ``starts[g]`` to ``starts[g + 1]``: its coarse variables, those of its
    neighbours with the nearest first, and its fine ones. They hold ``widths[g]`` variables, of which it
    predicts the last ``heights[g]``.
    """

    boxes: Array
    firsts: Array
    lengths: Array
    starts: Array
    widths: Array
    heights: Array


class TileLayout(NamedTuple):
    """A tile's groups and its pairs: box a with each b ≥ a in ``partners[rows[a] : rows[a + 1]]``."""

    segments: Segments
    rows: Array
    partners: Array


@dataclass(frozen=True, eq=False)
class Pattern:
    """One level's groups of ``members`` boxes, and how many neighbours each has."""

    level: int
    members: int
    neighbours: Array

    @classmethod
    def uniform(cls, level: int, neighbours: int) -> "Pattern":
        boxes = 2**level
        members = 2 ** max((neighbours // NEIGHBOURS_PER_MEMBER).bit_length() - 1, 0)
        # One factorization of the whole level is then cheaper, and exact.
        members = boxes if boxes <= 1.6 * (neighbours + members) else members
        return cls(level, members, np.full(boxes // members, min(neighbours, boxes - members)))

    @property
    def most_neighbours(self) -> int:
        return 2**self.level - self.members

    def widths(self, hierarchy: Hierarchy) -> Array:
        """About how many variables each group has: half of its neighbours come earlier."""
        width = hierarchy.basis.rotations[self.level].shape[1]
        return self.members * width + self.neighbours * (width + hierarchy.basis.coarse_count(self.level)) / 2

    def height(self, hierarchy: Hierarchy) -> int:
        """The most variables that a group predicts."""
        basis = hierarchy.basis
        return self.members * (basis.rotations[self.level].shape[1] - basis.coarse_count(self.level))

    def tiles(self, hierarchy: Hierarchy, groups: Array, matrices: int = 1) -> list[Array]:
        """Cut groups into the runs that one task takes."""
        widths = self.widths(hierarchy)[groups]
        loads = np.maximum(matrices * widths**2 / _TILE_ENTRIES, widths**3 / 3 / _TILE_FLOPS)
        tiles = (np.cumsum(loads) - loads).astype(np.int64)
        return [groups[run] for run in runs_of(np.diff(tiles, prepend=-1) > 0)]

    def segments(self, hierarchy: Hierarchy, groups: Array) -> Segments:
        counts, members = self.neighbours[groups], self.members
        coarse, fine = hierarchy.basis.coarse_count(self.level), hierarchy.basis.fine_counts(self.level)
        starts = np.append(0, np.cumsum(counts + 2 * members))
        owners = np.repeat(np.arange(len(groups)), counts + 2 * members)
        places = np.arange(starts[-1]) - starts[owners]
        is_fine = places >= members + counts[owners]
        is_neighbour = (places >= members) & ~is_fine
        first_boxes = groups[owners] * members
        boxes = first_boxes + places - is_fine * (members + counts[owners])
        boxes[is_neighbour] = nearest_boxes(
            hierarchy.boxes, self.level, len(self.neighbours) + groups, counts
        )
        lengths = np.where(is_fine, 0, coarse) + np.where(is_fine | (boxes < first_boxes), fine[boxes], 0)
        widths, heights = (np.add.reduceat(each, starts[:-1]) for each in (lengths, is_fine * lengths))
        return Segments(boxes, is_fine * coarse, lengths, starts, widths, heights)
