"""Regress each box's fine variables on a pattern of others, by a Cholesky factorization.

The boxes under one node of the tree form a group, which shares one factorization. A group's fine variables
are regressed on its own coarse ones, on the coarse ones of its nearest boxes, and on the fine ones of those
among them that come earlier in the tree.

For the covariance C = G Gᵀ of a group's variables, the last rows of G⁻¹ turn them into the white residuals of
that regression. Together those rows are the sparse factor of the precision that has the least KL divergence
for its pattern. The groups are independent. Cost: N³/3 for a group of N variables.

Schäfer, Katzfuss and Owhadi, "Sparse Cholesky factorization by Kullback–Leibler minimization" (2021).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from hodlrkit.geometry._separation import concatenated_ranges
from hodlrkit.kernels._evaluators import Evaluator
from hodlrkit.multiscale._covariances import BoxLevel, PairBlocks, require_definite
from hodlrkit.multiscale._hierarchy import Hierarchy
from hodlrkit.multiscale._layouts import BatchLayout, Rows, Segments, run_sums, runs_of
from hodlrkit.support._checks import Array

# A batch is the groups of one task. It holds their covariances, and Ctrl-C waits for its end.
_BATCH_ENTRIES, _BATCH_FLOPS = 2**24, 2e10
#: A whole level with more variables than this is dense: see ``_dense_level``.
WIDEST_IN_ONE_PIECE = 1200


class ChosenNeighbours(NamedTuple):
    """For each group in turn, its neighbours, and how many of each one's leading variables it takes."""

    boxes: Array
    lengths: Array


@dataclass(frozen=True, eq=False)
class Pattern:
    """One level's groups of ``members`` boxes, and how many neighbours each has.

    Those are its nearest boxes, with all the variables that it may take, unless they are ``chosen``.
    """

    level: int
    members: int
    neighbours: Array
    chosen: ChosenNeighbours | None = None

    @classmethod
    def uniform(cls, level: int, neighbours: int, per_member: int = 6) -> "Pattern":
        """Each group gets so many neighbours, and ``per_member`` to twice that for each of its boxes."""
        boxes = 2**level
        members = 2 ** max((neighbours // per_member).bit_length() - 1, 0)
        if boxes <= 1.6 * (neighbours + members):
            # The groups overlap so far that one factorization of their union is cheaper.
            return cls.whole(level)
        return cls(level, members, np.full(boxes // members, neighbours))

    @classmethod
    def whole(cls, level: int) -> "Pattern":
        """One group, which is exact."""
        return cls(level, 2**level, np.zeros(1, np.int64))

    @property
    def is_whole(self) -> bool:
        return len(self.neighbours) == 1

    @property
    def most_neighbours(self) -> int:
        return 2**self.level - self.members

    def widths(self, hierarchy: Hierarchy) -> Array:
        """About how many variables each group has: half of its neighbours come earlier."""
        width = hierarchy.basis.rotations[self.level].shape[1]
        if self.chosen is not None:
            return self.members * width + run_sums(self.chosen.lengths, self.neighbours).astype(float)
        return self.members * width + self.neighbours * (width + hierarchy.basis.coarse_count(self.level)) / 2

    def is_dense(self, hierarchy: Hierarchy) -> bool:
        return self.is_whole and bool(self.widths(hierarchy)[0] > WIDEST_IN_ONE_PIECE)

    def height(self, hierarchy: Hierarchy) -> int:
        """The most variables that a group predicts."""
        basis = hierarchy.basis
        return self.members * (basis.rotations[self.level].shape[1] - basis.coarse_count(self.level))

    def batches(self, hierarchy: Hierarchy, groups: Array, matrices: int = 1) -> list[Array]:
        """Cut groups into the runs that one task takes."""
        widths = self.widths(hierarchy)[groups]
        loads = np.maximum(matrices * widths**2 / _BATCH_ENTRIES, widths**3 / 3 / _BATCH_FLOPS)
        batches = (np.cumsum(loads) - loads).astype(np.int64)
        return [groups[run] for run in runs_of(np.diff(batches, prepend=-1) > 0)]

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
        if self.chosen is None:
            nodes = len(self.neighbours) + groups
            boxes[is_neighbour] = hierarchy.nearest(self.level, nodes, counts)
        else:
            entries = concatenated_ranges((np.cumsum(self.neighbours) - self.neighbours)[groups], counts)
            boxes[is_neighbour] = self.chosen.boxes[entries]
        lengths = np.where(is_fine, 0, coarse) + np.where(is_fine | (boxes < first_boxes), fine[boxes], 0)
        if self.chosen is not None:
            lengths[is_neighbour] = self.chosen.lengths[entries]
        widths, heights = (np.add.reduceat(each, starts[:-1]) for each in (lengths, is_fine * lengths))
        return Segments(boxes, is_fine * coarse, lengths, starts, widths, heights)


def top_level(hierarchy: Hierarchy, patterns: list[Pattern]) -> int:
    """The highest level that a factor has rows for: the deepest dense one, or else the root."""
    return max((pattern.level for pattern in patterns if pattern.is_dense(hierarchy)), default=0)


def with_whole_top(hierarchy: Hierarchy, patterns: list[Pattern]) -> list[Pattern]:
    """A dense level makes those above it exact, which is what their patterns must say."""
    top = top_level(hierarchy, patterns)
    return [*map(Pattern.whole, range(top)), *patterns[top:]]


def condition(batch: "GroupBatch", evaluator: Evaluator, known: Array, noise: Array) -> tuple[Rows, Array]:
    """Return the groups' rows of W⁻¹, and how much KL each variable removes, given the earlier ones."""
    from hodlrkit.multiscale._conditionals_loops import condition_groups

    segments = batch.layout.segments
    values, gains = np.empty(segments.widths @ segments.heights), np.empty(segments.widths.sum())
    blocks, work = batch.pairs.evaluate(evaluator, known), np.zeros(square_size(segments))
    require_definite(condition_groups(batch.layout, blocks, noise, values, gains, work), batch.is_exact)
    return Rows(segments.heights, segments.widths, batch.indices(), values), gains


class GroupBatch:
    """Some groups of one level with their halo, the neighbours outside them. Its boxes are numbered anew."""

    def __init__(self, level: BoxLevel, coordinates: Array, segments: Segments) -> None:
        self.boxes, renumbered = np.unique(segments.boxes, return_inverse=True)
        self.width, self.is_exact = level.sources.weights.shape[2], level.is_exact
        # Two boxes need their block if some group has both.
        incidence = scipy.sparse.csr_array((np.ones(len(renumbered), bool), renumbered, segments.starts))
        together = (incidence.T.tocsr() @ incidence).tocsc()
        rows, partners = np.repeat(np.arange(len(self.boxes)), np.diff(together.indptr)), together.indices
        rows, partners = rows[rows <= partners], partners[rows <= partners].astype(np.int64)
        starts = np.searchsorted(rows, np.arange(len(self.boxes) + 1))
        self.layout = BatchLayout(segments._replace(boxes=renumbered), starts, partners)
        self.pairs = PairBlocks(level, coordinates, self.boxes[np.column_stack([rows, partners])], self.width)

    def indices(self) -> Array:
        """Each group's variables in turn, as indices into those of the whole level."""
        segments = self.layout.segments
        return concatenated_ranges(
            self.boxes[segments.boxes] * self.width + segments.firsts, segments.lengths
        )


def square_size(segments: Segments) -> int:
    """The room for the covariance of the largest group."""
    return int(segments.widths.max() + 16) ** 2
