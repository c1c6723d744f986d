"""Build from some of the entries of a kernel matrix or of a function of indices, and check the result.

Only a formula that falls with distance is known to hold no surprises between distant points. Any other matrix
may: group effects, calendar effects and sharp periodic kernels do. Up to ``EXACT_SIZE`` rows, its blocks are
therefore held against exact random products. Above that, or if it is a formula with broad periodic peaks, the
blocks are sampled and the result is held against some exact rows.

If those rows show missed entries, the build starts again and reads every entry, or above ``REPAIR_SIZE``
takes larger samples and warns if they fail too. An effect on m rows escapes r exact rows with a probability
of about exp(−m r / n).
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
from hodlrkit.hodlr.construction._builder import Accuracy, Builder, Built, Limits, Options, Scale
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
from hodlrkit.linalg._decomposition import LARGEST_ROUNDING
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import Array
from hodlrkit.support._errors import warn
from hodlrkit.support._threads import run_tasks, split_range

# With broad periodic peaks, reading every entry is the quicker check only up to this size. At 10,000 rows it
# takes 1.8 times as long.
_EXACT_SIZE_OF_BROAD_PEAKS = 2000
#: Up to this size, every entry is read if exact rows show that some were missed.
REPAIR_SIZE = 100_000
# Random rows and columns of each block: for a formula that falls with distance, for any other matrix, and for
# one that has shown missed entries and is too large to read.
_FEW_LINES, _SOME_LINES, _MANY_LINES = 4, 16, 256
# The exact rows hold this many entries, or are this many. They fail H at so many times the expected error.
_CHECKED_ENTRIES, _CHECKED_ROWS, _CHECK_MARGIN = 5 * 10**7, 256, 10
# A tile of 1 MB stays in the cache. A task of 8 MB is worth waking a thread for.
_ENTRIES_PER_TILE = 2**17
_LEAF_ENTRIES_PER_TASK = 2**20
# Blocks are approximated together until their rows come to this many.
_ROWS_PER_TASK = 8192
# The sizes from which threads pay: for a formula, and for a kernel that is called in Python.
_THREADED_FORMULA, _THREADED_CALLS = 1000, 4000
# Up to these sizes one dense leaf is the quickest, by 2 to 4 times. Above them the best leaf goes as 1 / n².
_DENSE_LINE, _DENSE_SURFACE = 190, 850
# Kernels that expand |x − y|² lose a few digits of their symmetry.
_KERNEL_ASYMMETRY = 1e-10
# So many whole rows, and the leaves, decide whether a kernel is symmetric.
_ROWS_COMPARED = 8
# An understated norm makes ``tol`` stricter. That hardly raises the ranks on a line, but does in 2-D and 3-D.
_ROWS_FOR_NORM_OF_LINE, _ROWS_FOR_NORM = 2, 12


class FromEntries(Builder):
    """Make one with ``of_kernel``, ``of_derivative`` or ``of_function``."""

    def __init__(self, source: EntrySource, options: Options, symmetric: bool | None, parallel: bool) -> None:
        """Read the leaves. ``symmetric`` is what is known beforehand, and ``parallel`` allows threads."""
        self._source, self._parallel, self.options = source, parallel, options
        self.tree = tree = source.tree
        self.limits = Limits(tree, source.dtype.itemsize, options.max_bytes)
        self._leaves = leaves = np.empty((tree.leaf_count, tree.width, tree.width), source.dtype)
        runs = split_range(len(leaves), -(-leaves.size // _LEAF_ENTRIES_PER_TASK))
        is_formula = isinstance(source, FormulaSource)
        run_tasks(lambda run: source.fill_leaves(leaves, *run), runs, parallel=is_formula)
        clear_leaf_pads(tree, leaves)
        is_claimed_only = options.symmetric and not symmetric
        if symmetric is None or is_claimed_only:
            self.hermitian = options.is_hermitian(self._asymmetry, _KERNEL_ASYMMETRY)
        else:
            self.hermitian = symmetric and options.symmetric is not False
        if self.hermitian and not is_formula:
            symmetrize(leaves)

    @classmethod
    def of_kernel(cls, matrix: KernelMatrix, options: Options, for_speed: bool) -> "FromEntries":
        """``for_speed`` lets a small matrix have larger leaves, where memory is not what the caller minds."""
        if options.points is not None:
            raise ValueError("A is a KernelMatrix, which has its own points. Leave points out.")
        size, positions = matrix.shape[0], matrix._positions()
        dense_size = _DENSE_SURFACE if positions.shape[1] > 1 else _DENSE_LINE
        tree = options.tree_for(size, positions, dense_size**3 // size**2 if for_speed else 0)
        builder = cls._on_tree(matrix, tree, options, is_scaled=False)
        nugget, is_definite = matrix._total_noise(), matrix._as_evaluator().is_definite
        builder._measure(nugget, is_definite)
        builder.is_noise_a_floor = is_definite and isinstance(builder._source, FormulaSource)
        add_to_diagonal(tree, builder._leaves, nugget)
        return builder

    @classmethod
    def of_derivative(cls, matrix: KernelMatrix, tree: Tree, scale: Scale, options: Options) -> "FromEntries":
        """A covariance's derivative without its white noise, on that covariance's tree and at its scale."""
        builder = cls._on_tree(matrix, tree, options, is_scaled=scale.rows is not None)
        builder.scale, builder._source.scales = scale, scale.rows
        return builder

    @classmethod
    def of_function(cls, function: Callable[..., Any], size: int, options: Options) -> "FromEntries":
        points = options.checked_points(size)
        tree = options.tree_for(size, points)
        points = tree.slots[:, None].astype(float) if points is None else points
        # A sample of entries cannot show that an arbitrary matrix is symmetric.
        source = EntrySource(tree, *checked_entries(function, size), points)
        builder = cls(source, options, symmetric=False, parallel=False)
        builder._measure(np.zeros(size), is_definite=False)
        return builder

    @classmethod
    def _on_tree(cls, matrix: KernelMatrix, tree: Tree, options: Options, is_scaled: bool) -> "FromEntries":
        kernel, points = matrix._as_evaluator(), matrix._embedded()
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
        if size <= (_EXACT_SIZE_OF_BROAD_PEAKS if source.has_broad_peaks else EXACT_SIZE):
            return self._through_crosses(accuracy, size)
        for lines in (_SOME_LINES, size if size <= REPAIR_SIZE else _MANY_LINES):
            built = self._through_crosses(accuracy, lines + source.lines_for_peaks)
            error = 0.0 if built.is_verified else self._unexpected_error(built)
            if not error:
                return built
        warn(
            f"H lacks entries between distant points: exact rows show an error of about {error:.1g} in the "
            f"Frobenius norm, and above {REPAIR_SIZE:,} rows compress does not read every entry. Pass such "
            "effects by H.add_low_rank or as a sparse matrix, or use peel."
        )
        return dataclasses.replace(built, errors=np.maximum(built.errors, error / math.sqrt(size)))

    def typical_rank(self, accuracy: Accuracy, level: int) -> float:
        """The mean rank of two blocks of a level, for a forecast."""
        threshold = accuracy.thresholds(self.tree.depth, self.scale)[level]
        ranks = []
        for first in (2**level // 3, 2**level * 4 // 5):
            blocks = Blocks(self._source, level, first, count=1, of_adjoint=False)
            sketch = ResidualSketch(blocks, _FEW_LINES, threshold, np.random.default_rng(0))
            truncation = accuracy.truncation(threshold, blocks.length)
            ranks.append(cross_approximation(blocks, truncation, sketch, None)[0].ranks[0])
        return float(np.mean(ranks))

    def _through_proxies(self, accuracy: Accuracy) -> Built | None:
        """Return None unless A is a formula on a line that a grid of proxy points can resolve."""
        source, tree = self._source, self.tree
        if not (isinstance(source, FormulaSource) and source.is_sorted_line):
            return None
        if not self.hermitian or tree.depth == 0:
            return None
        thresholds = accuracy.thresholds(tree.depth, self.scale)
        found = proxy_levels(source, thresholds, self.limits, self._reporter(tree.depth))
        if found is None:
            return None
        levels, missed = found
        dropped = np.zeros(tree.depth)
        for index, level in enumerate(levels):
            if accuracy.rank is not None and level.ranks.max() > accuracy.rank:
                truncation = accuracy.truncation(thresholds[index], tree.node_length(index + 1))
                u, v = level.stack(level.first), level.stack(level.second)
                levels[index], dropped[index] = recompress(u, v, truncation)
        storage = Storage.from_sides(tree, self._leaves, [levels])
        capped = bool((dropped > thresholds).any())
        return Built(storage, np.hypot(missed, dropped), capped, is_verified=False)

    def _through_crosses(self, accuracy: Accuracy, lines: int) -> Built:
        """``lines`` is how many rows of each block its residual is sampled on. With them all, it is exact."""
        tree, source = self.tree, self._source
        side_count = 1 if self.hermitian else 2
        thresholds = accuracy.thresholds(tree.depth, self.scale)
        seed = int(self.options.rng.integers(2**62))
        tasks_per_level = -(-tree.slot_count // (2 * _ROWS_PER_TASK))
        tasks = [
            Blocks(source, level, start, stop - start, bool(side))
            for level, side in itertools.product(range(tree.depth), range(side_count))
            for start, stop in split_range(2**level, tasks_per_level)
        ]
        report = self._reporter(len(tasks))

        def approximate(blocks: Blocks) -> tuple[Level, float, float]:
            truncation = accuracy.truncation(thresholds[blocks.level], blocks.length)
            rng = np.random.default_rng([seed, blocks.level, blocks.first, blocks.of_adjoint])
            sketch = ResidualSketch(blocks, lines, truncation.threshold, rng)
            result = cross_approximation(blocks, truncation, sketch, self.limits)
            report()
            return result

        results = run_tasks(approximate, tasks, parallel=self._parallel)
        parts: list[list[list[Level]]] = [[[] for _ in range(tree.depth)] for _ in range(side_count)]
        missed, dropped = np.zeros((2, tree.depth))
        for blocks, (part, its_missed, its_dropped) in zip(tasks, results, strict=True):
            parts[blocks.of_adjoint][blocks.level].append(part)
            missed[blocks.level] = max(missed[blocks.level], its_missed)
            dropped[blocks.level] = max(dropped[blocks.level], its_dropped)
        sides = [[_joined(level) for level in side] for side in parts]
        capped = bool((dropped > thresholds).any())
        unscale(tree, sides, self.scale.rows)
        if accuracy.tol is not None and not isinstance(source, FormulaSource) and tree.depth:
            dropped = np.maximum(dropped, self._loosen(sides, accuracy, (missed + dropped).sum()))
        storage = Storage.from_sides(tree, self._leaves, sides)
        return Built(storage, np.hypot(missed, dropped), capped, is_verified=lines >= tree.size)

    def _loosen(self, sides: list[list[Level]], accuracy: Accuracy, error: float) -> Array | float:
        """A few rows understate the norm, so drop the terms that ``tol`` allows by the norm of the result.

        That saves a quarter of the memory in 2-D. Returns the largest value that each level dropped.
        """
        storage = Storage.from_sides(self.tree, self._leaves, sides)
        if self.scale.rows is not None or np.abs(storage.leaf_diagonals).max() > 2 * self.scale.variance:
            return 0.0  # that norm would be the largest variance's alone
        norm = max(self.scale.norm, spectral_norm(storage) - error)
        self.scale = dataclasses.replace(self.scale, norm=norm)
        return cut_levels(sides, accuracy.thresholds(self.tree.depth, self.scale), None)[0]

    def _unexpected_error(self, built: Built) -> float:
        """‖S(A − H)S‖_F as random exact rows estimate it, or 0 if that is what the construction expects."""
        tree, source, rng = self.tree, self._source, self.options.rng
        count = _CHECKED_ROWS if source.has_broad_peaks else max(_CHECKED_ROWS, _CHECKED_ENTRIES // tree.size)
        rows = tree.slots[rng.choice(tree.size, min(count, tree.size), replace=False)]
        probes = tree.to_rows(random_rows(rng, 4, tree.size).T.astype(source.dtype))

        def exact_product(columns: Array) -> Array:
            tile = source.read(rows[None], columns[None])[0]
            tile[(rows // tree.width)[:, None] == columns // tree.width] = 0  # the leaves are exact
            return probes[:, columns] @ tile.T

        strip_count = min(tree.slot_count, 1 + len(rows) * tree.size // _ENTRIES_PER_TILE)
        strips = np.array_split(np.arange(tree.slot_count), strip_count)
        exact = np.sum(run_tasks(exact_product, strips, parallel=self._parallel), axis=0)
        scales = self.scale.by_slot(tree)
        images = np.zeros_like(probes)
        add_levels(built.storage, range(tree.depth), probes * scales, images)
        weight = math.sqrt(tree.size / exact.size)
        error = weight * float(np.linalg.norm(exact - (images * scales)[:, rows]))
        size = weight * float(np.linalg.norm(exact))
        return error if error > _CHECK_MARGIN * built.frobenius_error + LARGEST_ROUNDING * size else 0.0

    def _measure(self, nugget: Array, is_definite: bool) -> None:
        """Find the scale from the diagonal and a few rows, before the ``nugget`` is added to the leaves.

        The nugget is stored exactly, so only its least value counts. A huge one costs the others nothing.
        """
        source, tree = self._source, self.tree
        noise = max(float(nugget.min()), 0.0)
        every = np.arange(tree.size)
        some = self._spread(_ROWS_FOR_NORM if source.dimension > 1 else _ROWS_FOR_NORM_OF_LINE)
        rows = source.entries(some, every)
        peak = float(np.abs(rows).max())
        # At unit size, no square overflows.
        rows = rows / (peak or 1.0)
        norm = peak * max(float(row_norms(rows).max()), _nystrom_norm(rows, some) if is_definite else 0.0)
        variance = noise + peak
        if not isinstance(source, FormulaSource):
            diagonal = np.abs(self._leaves.diagonal(axis1=1, axis2=2).ravel()[tree.slots] + noise)
            variance = max(variance, float(diagonal.max()))
            norm = max(norm, float(diagonal.max()))
            source.scales = scales_from_diagonal(diagonal, lambda indices: source.entries(indices, every))
        self.scale = Scale(max(norm, noise), noise, variance)
        if (scales := source.scales) is not None:
            scaled_norm = max(norm, peak * float(row_norms(rows * scales[some, None] * scales).max()))
            scaled_noise = max(float((nugget * scales**2).min()), 0.0)
            self.scale = Scale(scaled_norm, scaled_noise, variance, scales, unscaled_norm=norm)

    def _asymmetry(self) -> float:
        """How far the leaves and a few rows are from those of the adjoint, against their largest entry."""
        entries = self._source.entries
        some = self._spread(_ROWS_COMPARED)
        every = self.tree.order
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
    if len(parts) == 1:  # saves a copy of the largest factors
        return parts[0]
    return Level(
        np.concatenate([part.ranks for part in parts]),
        np.concatenate([part.first for part in parts]),
        np.concatenate([part.second for part in parts]),
    )


def _nystrom_norm(rows: Array, indices: Array) -> float:
    """‖Rᴴ K[S, S]⁺ R‖₂ for the rows R = K[S, :] of a positive semidefinite K. It is at most ‖K‖₂.

    With only the rows' norms as a bound, H in 2-D takes 40% more memory and 60% more time.
    """
    values, vectors = np.linalg.eigh(rows[:, indices])
    # Dividing by a smaller eigenvalue would magnify rounding errors.
    whitener = vectors[:, values > 1e-6] / np.sqrt(values[values > 1e-6])
    gram = np.einsum("ik,jk->ij", rows, rows.conj())
    return float(np.linalg.eigvalsh(adjoints(whitener) @ gram @ whitener).max(initial=0.0))
