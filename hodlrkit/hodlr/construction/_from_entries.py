"""Build from some of the entries of a kernel matrix or of a function of indices, and check the result.

Only a formula that falls with distance is known to hold no surprises between distant points. Any other matrix
may: group effects, calendar effects and sharp periodic kernels do. Up to ``EXACT_SIZE`` rows, its blocks are
therefore held against exact random products. Above that, the result is held against a sample of exact rows.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hodlrkit.geometry._tree import Tree
from hodlrkit.hodlr._apply import add_levels, spectral_norm
from hodlrkit.hodlr._scaling import scales_from_diagonal, unscale
from hodlrkit.hodlr._storage import (
    Level,
    Storage,
    add_to_diagonal,
    adjoints,
    clear_leaf_pads,
    cut_levels,
    row_norms,
    symmetrize,
)
from hodlrkit.hodlr.construction._builder import (
    Accuracy,
    Builder,
    Built,
    Limits,
    Options,
    Scale,
)
from hodlrkit.hodlr.construction._cross_approximation import (
    EXACT_SIZE,
    ResidualSketch,
    cross_approximation,
    recompress,
)
from hodlrkit.hodlr.construction._proxy_points import proxy_levels
from hodlrkit.hodlr.construction._range_finder import random_rows
from hodlrkit.hodlr.construction._sources import (
    Blocks,
    EntrySource,
    FormulaSource,
    checked_entries,
    kernel_entries,
)
from hodlrkit.kernels._evaluators import CompiledKernel, in_frame
from hodlrkit.linalg._decomposition import LARGEST_NOISE
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import Array
from hodlrkit.support._errors import warn
from hodlrkit.support._threads import run_tasks, split_range

#: Up to this size, every entry is read if exact rows show that some were missed.
REPAIR_SIZE = 100_000
# Random rows and columns of each block: for a formula that falls with distance, for any other matrix, and for
# one that has shown missed entries and is too large to read.
_FEW_LINES, _SOME_LINES, _MANY_LINES = 4, 16, 256
# The exact rows hold this many entries, or are this many. They fail H at so many times the expected error.
_CHECKED_ENTRIES, _CHECKED_ROWS, _CHECK_MARGIN = 5 * 10**7, 256, 10
_ENTRIES_PER_TILE = 2**17
_LEAF_ENTRIES_PER_TASK = 2**20
# Blocks are approximated together until their rows come to this many.
_ROWS_PER_TASK = 8192
# The sizes from which threads pay: for a formula, and for a kernel that is called in Python.
_THREADED_FORMULA, _THREADED_CALLS = 1000, 4000
# Up to these sizes one dense leaf is the quickest: on a line, and in more dimensions.
_QUICKER_DENSE = (190, 850)
# Kernels that expand |x − y|² lose a few digits of their symmetry.
_KERNEL_ASYMMETRY = 1e-10
_ROWS_COMPARED = 8
# An understated norm makes ``tol`` stricter. That hardly raises the ranks on a line, but does in 2-D and 3-D.
_ROWS_FOR_NORM = (2, 12)


class FromEntries(Builder):
    """Make one with ``of_kernel``, ``of_derivative`` or ``of_function``."""

    def __init__(self, source: EntrySource, options: Options, symmetric: bool | None, parallel: bool) -> None:
        """Read the leaves. ``symmetric`` is what is known beforehand, and ``parallel`` allows threads."""
        self._source, self._parallel, self.options, self.tree = source, parallel, options, source.tree
        tree = source.tree
        self.limits = Limits(tree, source.dtype.itemsize, options.max_bytes)
        self._leaves = leaves = np.empty((tree.leaf_count, tree.width, tree.width), source.dtype)
        runs = split_range(len(leaves), -(-leaves.size // _LEAF_ENTRIES_PER_TASK))
        run_tasks(
            lambda run: source.fill_leaves(leaves, *run), runs, parallel=isinstance(source, FormulaSource)
        )
        clear_leaf_pads(tree, leaves)
        if symmetric is None or (options.symmetric and not symmetric):
            self.hermitian = options.is_hermitian(self._asymmetry, _KERNEL_ASYMMETRY)
        else:
            self.hermitian = symmetric and options.symmetric is not False
        if self.hermitian and not isinstance(source, FormulaSource):
            symmetrize(leaves)

    @classmethod
    def of_kernel(cls, matrix: KernelMatrix, options: Options, for_speed: bool) -> "FromEntries":
        """``for_speed`` lets a small matrix have larger leaves, where memory is not what the caller minds."""
        if options.points is not None:
            raise ValueError("A is a KernelMatrix, which has its own points. Leave points out.")
        size, positions = matrix.shape[0], matrix._positions()
        least_leaf = _QUICKER_DENSE[positions.shape[1] > 1] ** 3 // size**2 if for_speed else 0
        builder = cls._on_tree(matrix, options.tree_for(size, positions, least_leaf), options, False)
        builder._measure(matrix._nugget, matrix._evaluator.is_definite)
        builder.is_noise_a_floor = (
            isinstance(builder._source, FormulaSource) and matrix._evaluator.is_definite
        )
        add_to_diagonal(builder.tree, builder._leaves, matrix._nugget)
        return builder

    @classmethod
    def of_derivative(cls, matrix: KernelMatrix, tree: Tree, scale: Scale, options: Options) -> "FromEntries":
        """A covariance's derivative without its white noise, on that covariance's tree and at its scale."""
        builder = cls._on_tree(matrix, tree, options, scale.rows is not None)
        builder.scale, builder._source.scales = scale, scale.rows
        return builder

    @classmethod
    def of_function(cls, function: Callable[..., Any], size: int, options: Options) -> "FromEntries":
        points = options.checked_points(size)
        tree = options.tree_for(size, points)
        points = tree.slots[:, None].astype(float) if points is None else points
        # A sample of entries cannot show that an arbitrary matrix is symmetric.
        builder = cls(EntrySource(tree, *checked_entries(function, size), points), options, False, False)
        builder._measure(np.zeros(size), False)
        return builder

    @classmethod
    def _on_tree(cls, matrix: KernelMatrix, tree: Tree, options: Options, is_scaled: bool) -> "FromEntries":
        kernel, points = matrix._evaluator, matrix._coordinates
        if isinstance(kernel, CompiledKernel) and not is_scaled:
            return cls(FormulaSource(tree, kernel, points), options, True, tree.size > _THREADED_FORMULA)
        turned = in_frame(kernel, points)
        source = EntrySource(tree, kernel_entries(kernel, points), matrix.dtype, turned, kernel.axis_scales())
        return cls(source, options, kernel.symmetric, tree.size > _THREADED_CALLS)

    def build(self, accuracy: Accuracy) -> Built:
        source, size = self._source, self.tree.size
        # In many dimensions, a large matrix has too many neighbouring leaves to read them all.
        if source.decays_with_distance and (source.dimension <= 3 or size <= EXACT_SIZE):
            return self._through_proxies(accuracy) or self._through_crosses(accuracy, _FEW_LINES)
        if size <= EXACT_SIZE:
            return self._through_crosses(accuracy, size)
        for lines in (_SOME_LINES, size if size <= REPAIR_SIZE else _MANY_LINES):
            built = self._through_crosses(accuracy, lines + source.lines_for_peaks)
            if built.is_verified or not (error := self._unexpected_error(built)):
                return built
        warn(
            f"H lacks entries between distant points: exact rows show an error of about {error:.1g} in the "
            f"Frobenius norm, and above {REPAIR_SIZE:,} rows compress does not read every entry. Pass such "
            "effects by H.add_low_rank or as a sparse matrix, or use peel."
        )
        return dataclasses.replace(built, errors=np.maximum(built.errors, error / math.sqrt(size)))

    def typical_rank(self, accuracy: Accuracy, level: int) -> float:
        """The mean rank of two blocks of a level, for a forecast."""
        threshold, ranks = accuracy.thresholds(self.tree.depth, self.scale)[level], []
        for first in (2**level // 3, 2**level * 4 // 5):
            blocks = Blocks(self._source, level, first, 1, False)
            sketch = ResidualSketch(blocks, _FEW_LINES, threshold, np.random.default_rng(0))
            truncation = accuracy.truncation(threshold, blocks.length)
            ranks.append(cross_approximation(blocks, truncation, sketch, None)[0].ranks[0])
        return float(np.mean(ranks))

    def _through_proxies(self, accuracy: Accuracy) -> Built | None:
        source, tree = self._source, self.tree
        if not (
            isinstance(source, FormulaSource) and source.is_sorted_line and self.hermitian and tree.depth
        ):
            return None
        thresholds = accuracy.thresholds(tree.depth, self.scale)
        if (found := proxy_levels(source, thresholds, self.limits, self._reporter(tree.depth))) is None:
            return None
        (levels, errors), capped = found, False
        for index, level in enumerate(levels):
            if accuracy.rank is not None and level.ranks.max() > accuracy.rank:
                truncation = accuracy.truncation(thresholds[index], tree.node_length(index + 1))
                levels[index], dropped = recompress(
                    level.stack(level.first), level.stack(level.second), truncation
                )
                errors[index] = math.hypot(errors[index], dropped.max())
                capped |= bool(dropped.max() > truncation.threshold)
        return Built(Storage.from_sides(tree, self._leaves, [levels]), errors, capped, is_verified=False)

    def _through_crosses(self, accuracy: Accuracy, lines: int) -> Built:
        """``lines`` is how many rows of each block its residual is sampled on. With them all, it is exact."""
        tree, source, side_count = self.tree, self._source, 1 if self.hermitian else 2
        thresholds, seed = accuracy.thresholds(tree.depth, self.scale), int(self.options.rng.integers(2**62))
        runs = [
            Blocks(source, level, start, stop - start, bool(side))
            for level, side in itertools.product(range(tree.depth), range(side_count))
            for start, stop in split_range(2**level, -(-tree.slot_count // (2 * _ROWS_PER_TASK)))
        ]
        report = self._reporter(len(runs))

        def approximate(blocks: Blocks) -> tuple[Level, Array, Array]:
            truncation = accuracy.truncation(thresholds[blocks.level], blocks.length)
            rng = np.random.default_rng([seed, blocks.level, blocks.first, blocks.of_adjoint])
            sketch = ResidualSketch(blocks, lines, truncation.threshold, rng)
            result = cross_approximation(blocks, truncation, sketch, self.limits)
            report()
            return result

        parts: list[list[list[Level]]] = [[[] for _ in range(tree.depth)] for _ in range(side_count)]
        missed, dropped = np.zeros((2, tree.depth))
        for blocks, (part, *errors) in zip(
            runs, run_tasks(approximate, runs, parallel=self._parallel), strict=True
        ):
            parts[blocks.of_adjoint][blocks.level].append(part)
            for worst, error in zip((missed, dropped), errors, strict=True):
                worst[blocks.level] = max(worst[blocks.level], error.max())
        sides, capped = (
            [[_joined(level) for level in side] for side in parts],
            bool((dropped > thresholds).any()),
        )
        unscale(tree, sides, self.scale.rows)
        if accuracy.tol is not None and not isinstance(source, FormulaSource) and tree.depth:
            dropped = np.maximum(dropped, self._loosen(sides, accuracy, (missed + dropped).sum()))
        storage = Storage.from_sides(tree, self._leaves, sides)
        return Built(storage, np.hypot(missed, dropped), capped, is_verified=lines >= tree.size)

    def _loosen(self, sides: list[list[Level]], accuracy: Accuracy, error: float) -> Array | float:
        """A few rows understate the norm, so drop the terms that ``tol`` allows by the norm of the result."""
        storage = Storage.from_sides(self.tree, self._leaves, sides)
        if self.scale.rows is not None or np.abs(storage.leaf_diagonals).max() > 2 * self.scale.variance:
            return 0.0  # that norm would be the largest variance's alone
        self.scale = dataclasses.replace(
            self.scale, norm=max(self.scale.norm, spectral_norm(storage) - error)
        )
        return cut_levels(sides, accuracy.thresholds(self.tree.depth, self.scale), None)[0]

    def _unexpected_error(self, built: Built) -> float:
        """‖S(A − H)S‖_F as random exact rows estimate it, or 0 if that is what the construction expects."""
        tree, source, rng = self.tree, self._source, self.options.rng
        count = min(tree.size, max(_CHECKED_ROWS, _CHECKED_ENTRIES // tree.size))
        rows = tree.slots[rng.choice(tree.size, count, replace=False)]
        probes = tree.to_rows(random_rows(rng, 4, tree.size).T.astype(source.dtype))

        def exact_product(columns: Array) -> Array:
            tile = source.read(rows[None], columns[None])[0]
            tile[(rows // tree.width)[:, None] == columns // tree.width] = 0  # the leaves are exact
            return probes[:, columns] @ tile.T

        strips = np.array_split(
            np.arange(tree.slot_count), min(tree.slot_count, 1 + count * tree.size // _ENTRIES_PER_TILE)
        )
        exact = np.sum(run_tasks(exact_product, strips, parallel=self._parallel), axis=0)
        scales, images = (
            1.0 if self.scale.rows is None else self.scale.rows[tree.sources],
            np.zeros_like(probes),
        )
        add_levels(built.storage, range(tree.depth), probes * scales, images)
        weight = math.sqrt(tree.size / exact.size)
        error, size = (
            weight * float(np.linalg.norm(each)) for each in (exact - (images * scales)[:, rows], exact)
        )
        return error if error > _CHECK_MARGIN * built.frobenius_error + LARGEST_NOISE * size else 0.0

    def _measure(self, nugget: Array, is_definite: bool) -> None:
        """Find the scale from the diagonal and a few rows, before the ``nugget`` is added to the leaves.

        The nugget is stored exactly, so only its least value counts. A huge one costs the others nothing.
        """
        source, tree, noise = self._source, self.tree, max(float(nugget.min()), 0.0)
        every, some = np.arange(tree.size), self._spread(_ROWS_FOR_NORM[source.dimension > 1])
        scales = None
        rows = source.entries(some, every)
        peak = float(np.abs(rows).max())
        # At unit size, no square overflows.
        rows = rows / (peak or 1.0)
        norm = peak * max(float(row_norms(rows).max()), _nystrom_norm(rows, some) if is_definite else 0.0)
        variance = noise + peak
        if not isinstance(source, FormulaSource):
            diagonal = np.abs(self._leaves.diagonal(axis1=1, axis2=2).ravel()[tree.slots] + noise)
            variance, norm = max(variance, float(diagonal.max())), max(norm, float(diagonal.max()))
            source.scales = scales = scales_from_diagonal(diagonal, lambda some: source.entries(some, every))
        self.scale = Scale(max(norm, noise), noise, variance)
        if scales is not None:
            scaled_norm = max(norm, peak * float(row_norms(rows * scales[some, None] * scales).max()))
            self.scale = Scale(
                scaled_norm, max(float((nugget * scales**2).min()), 0.0), variance, scales, norm
            )

    def _asymmetry(self) -> float:
        """How far the leaves and a few rows are from those of the adjoint, against their largest entry."""
        entries, some, every = self._source.entries, self._spread(_ROWS_COMPARED), self.tree.order
        pairs = [(entries(some, every), entries(every, some)), (self._leaves, self._leaves)]
        peak = max(np.abs(one).max() for one, _ in pairs)
        return max(np.abs(one - adjoints(other)).max() for one, other in pairs) / peak if peak else 0.0

    def _spread(self, count: int) -> Array:
        """Indices at even steps through the tree."""
        return np.unique(self.tree.order[np.arange(1, count + 1) * self.tree.size // (count + 1)])

    def _reporter(self, total: int) -> Callable[[], object]:
        done = itertools.count(1)
        return lambda: self.options.report("compress: levels", next(done), total)


def _joined(parts: list[Level]) -> Level:
    if len(parts) == 1:
        return parts[0]
    return Level(
        *map(np.concatenate, zip(*((part.ranks, part.first, part.second) for part in parts), strict=True))
    )


def _nystrom_norm(rows: Array, indices: Array) -> float:
    """‖Rᴴ K[S, S]⁺ R‖₂ for the rows R = K[S, :] of a positive semidefinite K. It is at most ‖K‖₂."""
    values, vectors = np.linalg.eigh(rows[:, indices])
    # Dividing by a smaller eigenvalue would magnify rounding errors.
    whitener = vectors[:, values > 1e-6] / np.sqrt(values[values > 1e-6])
    gram = np.einsum("ik,jk->ij", rows, rows.conj())
    return float(np.linalg.eigvalsh(adjoints(whitener) @ gram @ whitener).max(initial=0.0))
