"""Regress each box's fine variables on a pattern of others, by a Cholesky factorization.

The boxes under one node of the tree form a group, which shares one factorization. A group's fine variables
are regressed on its own coarse ones, on the coarse ones of its nearest boxes, and on the fine ones of those
among them that come earlier in the tree.

For the covariance C = G Gᵀ of a group's variables, the last rows of G⁻¹ turn them into the white residuals of
that regression. Together those rows are the sparse factor of the precision that has the least KL divergence
for its pattern. The groups are independent. Cost: N³/3 for a group of N variables.

Schäfer, Katzfuss and Owhadi, "Sparse Cholesky factorization by Kullback–Leibler minimization" (2021).
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from hodlrkit.geometry._separation import concatenated_ranges, nearest_boxes
from hodlrkit.kernels._evaluators import Evaluator
from hodlrkit.multiscale._covariances import BoxLevel, LevelCovariance, PairBlocks, require_definite
from hodlrkit.multiscale._hierarchy import Hierarchy
from hodlrkit.multiscale._layouts import BatchLayout, Rows, Segments, run_sums, runs_of
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._threads import run_tasks

# A batch is the groups of one task. It holds their covariances, and Ctrl-C waits for its end.
_BATCH_ENTRIES, _BATCH_FLOPS = 2**24, 2e10
#: A whole level is factorized in panels of this many rows, on which the BLAS is near its peak.
PANEL = 512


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
            boxes[is_neighbour] = nearest_boxes(hierarchy.boxes, self.level, nodes, counts)
        else:
            entries = concatenated_ranges((np.cumsum(self.neighbours) - self.neighbours)[groups], counts)
            boxes[is_neighbour] = self.chosen.boxes[entries]
        lengths = np.where(is_fine, 0, coarse) + np.where(is_fine | (boxes < first_boxes), fine[boxes], 0)
        if self.chosen is not None:
            lengths[is_neighbour] = self.chosen.lengths[entries]
        widths, heights = (np.add.reduceat(each, starts[:-1]) for each in (lengths, is_fine * lengths))
        return Segments(boxes, is_fine * coarse, lengths, starts, widths, heights)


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


def condition_whole_level(
    A: KernelMatrix,
    hierarchy: Hierarchy,
    level: int,
    covariance: LevelCovariance,
    advance: Callable[[float], None],
) -> list[Rows]:
    """The rows of a level that is one large group, by a blocked Cholesky factorization and its inversion.

    Only the lower triangle is ever held, in panels of rows. Each panel of fine variables becomes a group.
    ``advance`` gets the operations of each step.
    """
    basis, width = hierarchy.basis, hierarchy.basis.rotations[level].shape[1]
    firsts, coarse = np.arange(2**level) * width, basis.coarse_count(level)
    fine = concatenated_ranges(firsts + coarse, basis.fine_counts(level))
    order = np.append((firsts[:, None] + np.arange(coarse)).ravel(), fine)
    given = len(order) - len(fine)
    edges = [*range(0, given, PANEL), *range(given, len(order), PANEL), len(order)]
    spans = [slice(*ends) for ends in itertools.pairwise(edges)]

    panels, corners, largest = list[Array](), list[Array](), 0.0
    for own in spans:
        panel = _covariance_rows(A, hierarchy.levels[level], covariance, order[own], order[: own.stop])
        largest = max(largest, panel[:, own].diagonal().max())
        for span, earlier, corner in zip(spans, panels, corners, strict=False):
            rest = panel[:, span] - panel[:, : span.start] @ earlier.T
            panel[:, span] = scipy.linalg.blas.dtrsm(1.0, corner, rest.T, lower=True, overwrite_b=True).T
        left = panel[:, : own.start]
        corner, failure = scipy.linalg.lapack.dpotrf(panel[:, own] - left @ left.T, lower=True)
        succeeded = not failure and corner.diagonal().min() ** 2 > 8 * EPS * largest
        require_definite(succeeded, hierarchy.levels[level].is_exact)
        panels.append(left)
        corners.append(corner)
        advance((own.stop**3 - own.start**3) / 3)

    # From the last panel up, as each needs only the factor's rows up to its own.
    rows: list[Rows] = []
    while panels and (own := spans[len(panels) - 1]).start >= given:
        inverse = np.eye(own.stop - own.start, own.stop, own.start)
        for span, left, corner in reversed(list(zip(spans, panels, corners, strict=False))):
            solved = scipy.linalg.blas.dtrsm(1.0, corner, inverse[:, span].T, lower=True, trans_a=True).T
            inverse[:, span] = solved
            inverse[:, : span.start] -= solved @ left
        rows.insert(
            0, Rows(np.array([len(inverse)]), np.array([own.stop]), order[: own.stop], inverse.ravel())
        )
        del panels[-1], corners[-1]
        advance((own.stop**3 - own.start**3) / 3)
    return rows


def _covariance_rows(
    A: KernelMatrix, level: BoxLevel, covariance: LevelCovariance, rows: Array, columns: Array
) -> Array:
    """The covariances between some variables of a level, noise included. ``rows`` is sorted."""
    width = level.sources.weights.shape[2]
    out, partners = np.empty((len(rows), len(columns))), np.arange(columns.max() // width + 1)

    def fill(run: slice) -> None:
        own = np.unique(rows[run] // width)
        pairs = np.column_stack([own.repeat(len(partners)), np.tile(partners, len(own))])
        pair_blocks = PairBlocks(level, A._coordinates, pairs, width)
        blocks = pair_blocks.evaluate(A._evaluator, pair_blocks.known(covariance))
        blocks[pairs[:, 0] == pairs[:, 1]] += covariance.noise[own]
        strip = blocks.reshape(len(own), -1, width, width).swapaxes(1, 2).reshape(len(own) * width, -1)
        out[run] = strip[rows[run] - own[0] * width].take(columns, axis=1)

    run_tasks(fill, runs_of(np.diff(rows // (4 * width), prepend=-1) > 0))
    return out
