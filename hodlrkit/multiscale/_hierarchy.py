"""Build the basis and each box's sources, level by level from the leaves up.

A box with few points is its own sources. A larger one keeps a skeleton, with as many points as it takes for
the covariances of far boxes to be right. Where no skeleton will do, it keeps them all. So any kernel can be
represented, at worst exactly and in O(n²) time.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hodlrkit.geometry._separation import concatenated_ranges, nearest_boxes
from hodlrkit.geometry._tree import Boxes, Tree, build_tree
from hodlrkit.kernels._evaluators import CompiledKernel
from hodlrkit.multiscale._basis import Basis, Sources, joined, principal_rotations
from hodlrkit.multiscale._covariances import (
    BoxLevel,
    LevelCovariance,
    leaf_covariance,
    not_definite,
    parent_covariance,
)
from hodlrkit.multiscale._skeletons import (
    SamplePairs,
    SkeletonPicker,
    SkeletonSize,
    all_pairs,
    by_parts,
    positions_or_zeros,
)
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import EPS, Array, Reporter, as_reporter
from hodlrkit.support._errors import NotPositiveDefiniteError, PerformanceWarning, warn
from hodlrkit.support._memory import require_memory
from hodlrkit.support._threads import Meter, serial_blas


class BoxSizes(NamedTuple):
    """How many variables, points and neighbours a box has. They were tuned for speed at a given KL."""

    #: Of the surface that the points lie on.
    dimension: int
    coarse: int
    largest_leaf: int
    most_without_skeleton: int
    smallest_skeleton: int
    #: Where the pricing starts. For a tight budget, these are about the boxes that touch one.
    first_neighbours: int
    #: Sharing a factorization pays while a group has this many neighbours for each of its own boxes.
    neighbours_per_member: int


_TIGHT_SIZES = {
    1: BoxSizes(1, 4, 16, 16, 8, 8, 6),
    2: BoxSizes(2, 8, 20, 24, 15, 8, 6),
    3: BoxSizes(3, 10, 26, 56, 35, 26, 6),
    4: BoxSizes(4, 15, 40, 256, 128, 26, 6),
}
# From this many nats a point on, smaller boxes and groups are quicker, above all with derivatives.
_LOOSE_BUDGET = 1e-3
_LOOSE_SIZES = {
    1: _TIGHT_SIZES[1],
    2: BoxSizes(2, 4, 14, 28, 10, 8, 12),
    3: BoxSizes(3, 6, 14, 30, 12, 16, 12),
    4: BoxSizes(4, 8, 20, 40, 24, 20, 12),
}
# The highest levels have so few boxes that all their pairs count as near. Two more do where skeletons fail.
_FEW_BOXES_LEVEL, _FEW_BOXES_LEVEL_IF_EXACT = 5, 7
_LARGEST_SKELETON = 1024
_SAMPLE_BOXES = 48
# An ignored axis keeps this share of its length, so that it still breaks ties.
_FLATTENED = 0.02
_NO_PAIRS = np.empty((0, 2), np.int64)
# A second try allows this share of the interpolation error that the first did.
_TIGHTER = 1e-5
# A held hierarchy gets new skeletons once their error has grown to this many times what was allowed.
_MOST_DRIFT = 10.0
# The time of exact covariances for each entry of A, in operations. A called kernel takes ten times that.
_EXACT_COST = 150.0
#: A job of this many operations takes about a minute on one core.
MINUTE = 2e12


class _SkeletonCheck(NamedTuple):
    """What it takes to test a level's skeletons again, under other hyperparameters."""

    sample: SamplePairs
    skeletons: Sources
    tolerance: float


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """All that turns a kernel into covariances of boxes. It can serve other hyperparameters too."""

    basis: Basis
    #: Where the boxes lie, for finding their neighbours: on all axes, and in each of ``_partial_views``.
    views: list[Boxes]
    sizes: BoxSizes
    #: The nats that the factor may cost, and a factor on the share of them that interpolation gets.
    budget: float
    looseness: float
    levels: list[BoxLevel]
    checks: list[_SkeletonCheck]

    def nearest(self, level: int, nodes: Array, counts: Array) -> Array:
        """For each node in turn, its ``counts`` nearest boxes of a level. The views take turns."""
        by_view = [nearest_boxes(view, level, nodes, counts) for view in self.views]
        if len(by_view) == 1:
            return by_view[0]
        boxes = np.column_stack(by_view).ravel()
        owners = np.arange(len(nodes)).repeat(len(by_view) * counts)
        first_mentions = np.sort(np.unique(owners << level | boxes, return_index=True)[1])
        starts = np.searchsorted(owners[first_mentions], np.arange(len(nodes)))
        return boxes[first_mentions[concatenated_ranges(starts, counts)]]

    def covariances(self, A: KernelMatrix) -> list[LevelCovariance]:
        """Those of any matrix on the same points, root first."""
        evaluator, coordinates = A._as_evaluator(), A._embedded()
        covariances = [leaf_covariance(A._total_noise(), self.levels[-1].sources)]
        for level in reversed(range(len(self.levels) - 1)):
            children, near = self.levels[level + 1], self.levels[level].near
            rotations = self.basis.rotations[level]
            parent = parent_covariance(evaluator, coordinates, children, covariances[0], near, rotations)
            covariances.insert(0, parent)
        return covariances

    def all_near_above(self, top: int) -> "Hierarchy":
        """The levels above ``top`` take their covariances from that one, as they do from a dense level."""
        is_exact = self.levels[top].is_exact
        above = [BoxLevel(self.levels[level].sources, all_pairs(level), is_exact) for level in range(top)]
        return replace(self, levels=above + self.levels[top:])

    def suits(self, A: KernelMatrix) -> bool:
        """Whether the skeletons are still accurate enough for another matrix on the same points."""
        if not self.checks:
            return True
        # An error counts against the variances that the neighbours leave, and those have changed too.
        growth = np.median(self.basis.scales / _scales(A, self.basis.tree)) ** 4
        for sample, skeletons, tolerance in self.checks:
            errors = sample.blocks(A, skeletons) - sample.blocks(A, sample.sources)
            if not growth * sample.nats(errors) <= _MOST_DRIFT * tolerance:
                return False
        return True

    @serial_blas()
    def with_new_sources(
        self, A: KernelMatrix, looseness: float, report: Reporter | None = None
    ) -> tuple["Hierarchy", list[LevelCovariance]]:
        """The same basis with skeletons for this matrix, and its covariances. A looseness of 0 is exact."""
        blank = replace(self, looseness=looseness, levels=[], checks=[])
        return _with_levels(blank, A, np.random.default_rng(0), as_reporter(report))

    def suited_to(self, A: KernelMatrix) -> "Hierarchy":
        """With new skeletons if this matrix needs them."""
        return self if self.suits(A) else self.with_new_sources(A, self.looseness)[0]

    def next_looseness(self, A: KernelMatrix) -> float:
        """What to try after an ``InterpolationError``: far tighter skeletons at first, and then none."""
        if self.looseness == 1 and _exact_cost(A) > MINUTE / 10:
            return _TIGHTER
        is_noise_rounding = A._total_noise().min() <= 1e3 * EPS * np.abs(A._prior_variances()).sum()
        if is_noise_rounding and _exact_cost(A) > MINUTE:
            # Exact covariances would take long, only to show what is likely already.
            raise not_definite() from None
        return 0.0

    def tolerance(self, far_pairs: int) -> float:
        """The nats that interpolation may cost on a level."""
        # Errors must also leave each group definite, so a large budget counts only if many pairs share it.
        nats = max(0.03 * min(self.budget, 10.0), min(0.005 * self.budget, 1e-3 * far_pairs))
        return self.looseness * nats


@serial_blas()
def build_hierarchy(
    A: KernelMatrix, budget: float, rng: np.random.Generator, report: Reporter | None = None
) -> tuple[Hierarchy, list[LevelCovariance]]:
    """The hierarchy for a factor with this KL, and A's covariances in it."""
    size = A.shape[0]
    table = _LOOSE_SIZES if budget >= _LOOSE_BUDGET * size else _TIGHT_SIZES
    _require_room(size, table[1], near_pairs=0)
    positions = _without_strays(positions_or_zeros(A))
    guess = table[min(positions.shape[1], 4)]
    tree = build_tree(size, guess.largest_leaf, positions)
    sizes = table[_surface_dimension(tree, positions)]
    if sizes.largest_leaf != guess.largest_leaf:
        tree = build_tree(size, sizes.largest_leaf, positions)
    basis = Basis(tree, _scales(A, tree), [])
    views = [Boxes(tree, positions * stretch) for stretch in [1.0, *_partial_views(A)]]
    return _with_levels(Hierarchy(basis, views, sizes, budget, 1.0, [], []), A, rng, as_reporter(report))


def _exact_cost(A: KernelMatrix) -> float:
    """The time that covariances without any interpolation take, in operations."""
    return _EXACT_COST * A.shape[0] ** 2 * (1 if A._is_compiled() else 10)


def _with_levels(
    blank: Hierarchy, A: KernelMatrix, rng: np.random.Generator, report: Reporter
) -> tuple[Hierarchy, list[LevelCovariance]]:
    """Fill in the levels and their checks, and the rotations too if the basis has none yet."""
    basis, sizes, tree = blank.basis, blank.sizes, blank.basis.tree
    has_rotations = bool(basis.rotations)
    covariances: list[LevelCovariance] = []
    large_levels = sum(tree.node_length(level) > sizes.most_without_skeleton for level in range(tree.depth))
    picker = SkeletonPicker(A, tree, large_levels, sizes.dimension, rng)
    _require_room(tree.size, sizes, sum(map(len, picker.near)))
    size = SkeletonSize(sizes.smallest_skeleton)
    is_all_near = has_warned = False
    meter = Meter(report, "Building the basis", large_levels)

    for level in range(tree.depth, -1, -1):
        children = blank.levels[0] if blank.levels else None
        if children is None:
            sources, is_padded = _leaf_sources(tree, basis.scales), tree.padded_leaves
        else:
            sources, is_padded = joined(children.sources, sizes.coarse), None
        signal, noise = _own_covariances(A, sources, children, covariances)
        if not has_rotations:
            basis.rotations.insert(0, _rotations(signal, sources, is_padded))
        rotations = basis.rotations[level if has_rotations else 0]
        sources = Sources(sources.points, sources.weights @ rotations)
        is_exact = children is None or children.is_exact
        near = _NO_PAIRS

        if level < large_levels:
            is_all_near = is_all_near or level <= _FEW_BOXES_LEVEL
            if not is_all_near:
                own = rotations.mT @ signal @ rotations, rotations.mT @ noise @ rotations
                if picked := _picked_skeletons(blank, picker, level, sources, own, size):
                    sources, size = picked
                    is_exact = False
                else:
                    is_all_near = level <= _FEW_BOXES_LEVEL_IF_EXACT
                    has_warned = has_warned or _warns_of_exact_covariances(A, sources)
            near = all_pairs(level) if is_all_near else picker.near[level]

        if children is None:
            covariance = leaf_covariance(A._total_noise(), sources)
        else:
            covariance = parent_covariance(
                A._as_evaluator(), A._embedded(), children, covariances[0], near, rotations, meter.advance
            )
        blank.levels.insert(0, BoxLevel(sources, near, is_exact))
        covariances.insert(0, covariance)
    meter.finish()
    return blank, covariances


def _own_covariances(
    A: KernelMatrix, sources: Sources, children: BoxLevel | None, below: list[LevelCovariance]
) -> tuple[Array, Array]:
    """Each box's own block of the kernel and of the noise, before its rotation."""
    boxes, _, width = sources.weights.shape
    if children is not None:
        own, identities = np.arange(boxes).repeat(2).reshape(-1, 2), np.tile(np.eye(width), (boxes, 1, 1))
        return parent_covariance(A._as_evaluator(), A._embedded(), children, below[0], own, identities)

    def of_leaves(part: slice) -> Array:
        points, weights = sources.points[part], sources.weights[part].diagonal(0, 1, 2)
        return weights[:, :, None] * A._blocks(points, points) * weights[:, None]

    return np.concatenate(by_parts(of_leaves, sources)), leaf_covariance(A._total_noise(), sources).noise


def _rotations(signal: Array, sources: Sources, is_padded: Array | None) -> Array:
    def of_part(part: slice) -> Array:
        return principal_rotations(signal[part].copy(), None if is_padded is None else is_padded[part])

    return np.concatenate(by_parts(of_part, sources))


def _picked_skeletons(
    hierarchy: Hierarchy,
    picker: SkeletonPicker,
    level: int,
    sources: Sources,
    own: tuple[Array, Array],
    size: SkeletonSize,
) -> tuple[Sources, SkeletonSize] | None:
    """A level's skeletons, from ``size`` on, or None if none pays. The hierarchy gets their check."""
    boxes = np.arange(2**level)
    # With more points than boxes, picking them takes longer than the exact covariances of all pairs.
    most = min(len(boxes), _LARGEST_SKELETON)
    if not hierarchy.looseness or sources.points.shape[1] > 4 * _LARGEST_SKELETON:
        return None
    # The levels above need every pair of a high level, however distant.
    sample = picker.sample_pairs(level, sources, *own, with_distant=level <= _FEW_BOXES_LEVEL_IF_EXACT)
    if not len(sample.boxes):
        return None
    tolerance = hierarchy.tolerance(len(picker.far[level]))
    enough = picker.smallest_size(level, sample, size, most, tolerance)
    if enough is None:
        return None
    picked = picker.pick(level, boxes, sources, enough)
    hierarchy.checks.append(_SkeletonCheck(sample, picked.of(sample.boxes), tolerance))
    return picked, enough


def _warns_of_exact_covariances(A: KernelMatrix, sources: Sources) -> bool:
    """Warn, and return True, if these sources are too many for any skeleton above, and that will be slow."""
    boxes, count = sources.points.shape
    cost = _exact_cost(A) * (boxes * count / A.shape[0]) ** 2
    is_slow = count > boxes / 2 and cost > 2 * MINUTE
    if is_slow:
        warn(
            "Interpolation cannot follow this kernel between distant points, so their covariances will be "
            f"exact. That takes O(n²) time: about {cost / MINUTE:.0f} minutes of one core. Raise max_kl or "
            "the noise variance. One kernel on all the columns interpolates better than a sum or product.",
            PerformanceWarning,
        )
    return is_slow


def _require_room(size: int, sizes: BoxSizes, near_pairs: int) -> None:
    # On the low side: the peaks measured for the sparsest factors were 1.4 to 2 times this.
    numbers = 22 * sizes.coarse * size + near_pairs * (2 * sizes.coarse) ** 2
    remedy = "Pass an A with fewer points, or free some memory."
    require_memory(8.0 * numbers, f"Even the sparsest multiscale factor of {size:,} points", remedy)


def _partial_views(A: KernelMatrix) -> list[Array]:
    """For each summand that ignores some axes, factors on the positions that nearly flatten those axes.

    Under such a kernel, the same site on a distant day says more than a near site does.
    """
    evaluator = A._as_evaluator()
    if not isinstance(evaluator, CompiledKernel):
        return []
    is_used = np.unique(evaluator.term_weights()[:, evaluator.axis_scales() > 0] > 0, axis=0)
    return [np.where(own, 1.0, _FLATTENED) for own in is_used if own.any() and not own.all()]


def _without_strays(positions: Array) -> Array:
    """With the gaps to stray points closed. One such point would stretch each box that holds it.

    Two strays among 20,000 points otherwise take fifteen times the time, and three times the memory.
    """
    size, dimension = positions.shape
    low, high = np.quantile(positions[:: max(size // 10_000, 1)], [0.01, 0.99], axis=0)
    spans = high - low
    is_stray = (positions < low - spans / 4) | (positions > high + spans / 4)
    axes = np.flatnonzero(is_stray.any(axis=0) & (spans > 0))
    closed = positions.copy() if len(axes) else positions
    for axis in axes:
        order = np.argsort(positions[:, axis])
        gaps, is_outside = np.diff(positions[order, axis]), is_stray[order, axis]
        spacing = spans[axis] / size ** (1 / dimension)
        gaps = np.where(is_outside[:-1] | is_outside[1:], np.minimum(gaps, spacing), gaps)
        closed[order, axis] = np.append(0, np.cumsum(gaps))
    return closed


def _leaf_sources(tree: Tree, scales: Array) -> Sources:
    weights = 1 / scales[tree.sources]
    weights[tree.pads] = 0
    shape = tree.leaf_count, tree.width
    return Sources(tree.sources.reshape(shape), weights.reshape(shape)[..., None] * np.eye(tree.width))


def _sample_of_boxes(tree: Tree, level: int) -> Array:
    """The points of some boxes that are spread over a level, cut to one length."""
    starts = tree.bounds(level)[: -1 : max(1, 2**level // _SAMPLE_BOXES)]
    return tree.order[starts[:, None] + np.arange(tree.size >> level)]


def _surface_dimension(tree: Tree, positions: Array) -> int:
    """Along how many axes most small boxes extend: 1 for tracks, 2 for a sphere, and at most 4."""
    sample = positions[_sample_of_boxes(tree, max(tree.depth - 3, 0))]
    spreads = np.linalg.svd(sample - sample.mean(axis=1, keepdims=True), compute_uv=False)
    counts = (spreads > 0.15 * spreads[:, :1]).sum(axis=1)
    return int(np.clip(np.quantile(counts, 0.75, method="higher"), 1, 4))


def _scales(A: KernelMatrix, tree: Tree) -> Array:
    """Roughly each point's deviation given its neighbours: its noise, and a share of its signal."""
    signal = A._prior_variances()
    if not ((variances := signal + A._total_noise()) > 0).all():
        raise NotPositiveDefiniteError(
            f"A has the variance {variances.min():g} at index {variances.argmin()}, so it is not positive "
            "definite. Check the kernel, or raise the noise variance."
        )
    signal, sample = np.abs(signal), _sample_of_boxes(tree, tree.depth)
    deviations = np.sqrt(np.where(signal[sample] > 0, signal[sample], 1.0))
    blocks = A._blocks(sample, sample)
    share = np.median(np.linalg.eigvalsh(blocks / deviations[:, None] / deviations[..., None]))
    return np.sqrt(np.abs(A._total_noise()) + max(share, 1e-10) * signal)
