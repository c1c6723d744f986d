"""Build from a few of the entries of a kernel matrix, or of a function of indices."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from hodlrkit.hodlr._matrix import HODLR
from hodlrkit.hodlr._storage import Level, Storage, add_to_diagonal, clear_leaf_pads
from hodlrkit.hodlr.construction._accuracy import Accuracy
from hodlrkit.hodlr.construction._builder import (
    Builder,
    Built,
    Options,
    symmetrize,
    truncate_levels,
)
from hodlrkit.hodlr.construction._cross_approximation import cross_level
from hodlrkit.hodlr.construction._cross_state import Goal
from hodlrkit.hodlr.construction._limits import Limits
from hodlrkit.hodlr.construction._sketch import random_rows
from hodlrkit.hodlr.construction._sources import EntrySource, KernelSource, checked_entries
from hodlrkit.operators._kernel_matrix import KernelMatrix
from hodlrkit.operators._power_method import norm_lower_bound
from hodlrkit.support._checks import Array
from hodlrkit.support._threads import run_tasks, split_range

_LEAF_ENTRIES_PER_TASK = 2**20
_SLOTS_WORTH_THREADS = 1000
# Up to these sizes one dense leaf is the quickest: on a line, and in more dimensions.
_QUICKER_DENSE = (190, 850)
# Kernels that expand |x − y|² lose a few digits of their symmetry.
_KERNEL_ASYMMETRY = 1e-10


class FromEntries(Builder):
    def __init__(
        self, source: EntrySource, options: Options, symmetric: bool | None, nugget: Any = None
    ) -> None:
        """``symmetric`` is what is known beforehand, and ``nugget`` is added to the diagonal."""
        self._source, self.options = source, options
        self.tree, self.scale = source.tree, source.scale()
        self.limits = Limits(self.tree, source.dtype.itemsize, options.max_bytes)
        self._leaves = leaves = np.empty(
            (self.tree.leaf_count, self.tree.width, self.tree.width), source.dtype
        )
        runs = split_range(len(leaves), -(-leaves.size // _LEAF_ENTRIES_PER_TASK))
        run_tasks(lambda run: source.fill_leaves(leaves, *run), runs, parallel=source.is_compiled)
        clear_leaf_pads(self.tree, leaves)
        if symmetric is None or (options.symmetric and not symmetric):
            self.hermitian = options.is_hermitian(lambda: source.asymmetry(leaves), _KERNEL_ASYMMETRY)
        else:
            self.hermitian = symmetric and options.symmetric is not False
        if self.hermitian and not source.is_compiled:
            symmetrize(leaves)
        if nugget is not None:
            add_to_diagonal(self.tree, leaves, nugget)

    @classmethod
    def of_kernel(cls, matrix: KernelMatrix, options: Options, for_speed: bool) -> "FromEntries":
        """``for_speed`` lets a small matrix have larger leaves, where memory is not what the caller minds."""
        if options.points is not None:
            raise ValueError("A is a KernelMatrix, which has its own points. Leave points out.")
        size, dimension = matrix._points.shape
        least_leaf = _QUICKER_DENSE[dimension > 1] ** 3 // size**2 if for_speed else 0
        source = KernelSource(options.tree(size, kernel_geometry(matrix), least_leaf), matrix)
        return cls(source, options, matrix._evaluator.symmetric, matrix._nugget)

    @classmethod
    def of_function(cls, function: Callable[..., Any], size: int, options: Options) -> "FromEntries":
        points = options.checked_points(size)
        tree = options.tree(size, points)
        coordinates = tree.slots[:, None].astype(float) if points is None else points
        # A sample of entries cannot show that an arbitrary matrix is symmetric.
        return cls(
            EntrySource(tree, *checked_entries(function, size), coordinates, np.ones(1)), options, False
        )

    def build(self, accuracy: Accuracy) -> Built:
        tree, source, count = self.tree, self._source, 1 if self.hermitian else 2
        thresholds = accuracy.thresholds(tree.depth, self.scale)
        seed, done = int(self.options.rng.integers(2**62)), itertools.count(1)

        def approximate(task: tuple[int, int]) -> tuple[Level, Array]:
            level, side = task
            length = tree.node_length(level + 1)
            goal = Goal(
                float(thresholds[level]), accuracy.cap(length), accuracy.search_rank(length), side, seed
            )
            result = cross_level(source, level, goal, self.limits)
            self.options.report("compress: levels", next(done), count * tree.depth)
            return result

        tasks = list(itertools.product(range(tree.depth), range(count)))
        parallel = (
            source.is_compiled and tree.slot_count * len(source.compiled.coordinates) > _SLOTS_WORTH_THREADS
        )
        results = run_tasks(approximate, tasks, parallel=parallel)
        sides = [[level for level, _ in results[side::count]] for side in range(count)]
        missed, dropped = np.array([errors for _, errors in results]).reshape(-1, count, 2).max(axis=1).T
        capped = bool((dropped > thresholds).any())
        assemble = functools.partial(Storage.from_sides, tree, self._leaves, sides)
        if accuracy.tol is not None and not source.is_compiled and tree.depth:
            # A few rows understate the norm, so the blocks have more terms than tol asks for.
            H = HODLR(assemble())
            image = H @ random_rows(self.options.rng, 1, tree.size).T
            norm = norm_lower_bound(H.matmat, H.rmatmat, image) - (missed + dropped).sum()
            self.scale = dataclasses.replace(self.scale, norm=max(self.scale.norm, norm))
            thresholds = accuracy.thresholds(tree.depth, self.scale)
            dropped = np.maximum(dropped, truncate_levels(sides, thresholds, tree.size)[0])
        return Built(assemble(), np.hypot(missed, dropped), capped)


def kernel_geometry(matrix: KernelMatrix) -> Array:
    """The points, stretched so that the kernel varies about equally fast along each axis."""
    points = matrix._coordinates
    return points if points.shape[1] == 1 else points * matrix._evaluator.axis_scales()
