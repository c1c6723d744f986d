"""The fast multipole method: products with a kernel matrix in near-linear time.

The vectors are carried up the tree onto each box's skeleton. Well separated boxes then interact through their
skeletons, and neighbouring leaves through their raw points. The results are carried down again. No entry of
the kernel is stored. Cost: a few hundred entries a point in 1-D, and one or two thousand in 2-D.

Fong and Darve, "The black-box fast multipole method" (2009), with skeletons in place of Chebyshev grids.
"""

import functools

import numpy as np

from hodlrkit.geometry._separation import concatenated_ranges, levels_of
from hodlrkit.kernels._evaluators import CompiledKernel, Evaluator
from hodlrkit.products._skeletons import Skeletons
from hodlrkit.products._tiles import STRIP
from hodlrkit.support._checks import Array
from hodlrkit.support._memory import aligned_zeros, available_bytes
from hodlrkit.support._threads import cancelled, run_tasks, split_range

# Tasks of this size take a fraction of a second, so Ctrl-C is soon seen.
_ENTRIES_PER_TASK = 2**24
_ROWS_PER_TASK = 2**13
_SOURCES_PER_CALL = 2048
# Even a small product is cut into eight regions, for the threads to share.
_LEAST_REGION_LEVEL = 3
# More columns at once save next to nothing.
_MAX_COLUMNS = 128


class Multipole:
    """Multiplies by the kernel matrix plus ``diag(nugget)``. The result is symmetric if the kernel is."""

    def __init__(self, evaluator: Evaluator, coordinates: Array, skeletons: Skeletons, nugget: Array) -> None:
        self._evaluator, self._transfers, self.nugget = evaluator, skeletons.transfers, nugget
        self._is_hermitian, self._order = skeletons.is_hermitian, skeletons.separation.tree.order
        groups, pairs = skeletons.groups, skeletons.separation.pairs
        self._axes = coordinates.T.take(groups.points, axis=1)
        sizes = groups.stops - groups.starts
        #: How many entries of the kernel a product applies. A Hermitian kernel is evaluated for half of them.
        self.entries = int(sizes[pairs[0]] @ sizes[pairs[1]])
        region_level = max((self.entries // _ENTRIES_PER_TASK).bit_length(), _LEAST_REGION_LEVEL)
        self._rounds, self._runs = _schedule(pairs, groups.starts, groups.stops, region_level)

    def __call__(self, vectors: Array, adjoint: bool = False, with_nugget: bool = True) -> Array:
        """Multiply a block of the kernel's dtype, in batches of columns that fit the memory."""
        out, count = np.empty(vectors.shape, vectors.dtype), vectors.shape[1]
        column_bytes = 2 * self._axes.shape[1] * vectors.itemsize
        width = _MAX_COLUMNS if count <= 4 else min(_MAX_COLUMNS, available_bytes() / 4 / column_bytes)
        for run in split_range(count, -(-count // max(int(width), 1))):
            self._multiply(vectors[:, slice(*run)], out[:, slice(*run)], adjoint, with_nugget)
        return out

    def _multiply(self, vectors: Array, out: Array, adjoint: bool, with_nugget: bool) -> None:
        x, y = (aligned_zeros((self._axes.shape[1], vectors.shape[1]), vectors.dtype) for _ in range(2))
        row_runs = [slice(*run) for run in split_range(len(out), len(out) // _ROWS_PER_TASK)]

        def gather(run: slice) -> None:
            x[run] = vectors[self._order[run]]
            if with_nugget:
                np.multiply(x[run], self.nugget[self._order[run], None], out=y[run])

        def scatter(run: slice) -> None:
            out[self._order[run]] = y[run]

        run_tasks(gather, row_runs)
        for transfers in self._transfers:
            run_tasks(lambda transfer: transfer.apply(x, downward=False), transfers)
        for tasks in self._rounds:
            run_tasks(functools.partial(self._add_blocks, x, y, adjoint), tasks)
        for transfers in reversed(self._transfers):
            run_tasks(lambda transfer: transfer.apply(y, downward=True), transfers)
        run_tasks(scatter, row_runs)

    def _add_blocks(self, x: Array, y: Array, adjoint: bool, strips: Array) -> None:
        if isinstance(self._evaluator, CompiledKernel):
            return self._evaluator.add_blocks(self._axes, self._axes, strips, self._runs, x, y)

        def block_of(rows: slice | Array, columns: slice | Array) -> Array:
            left, right = self._axes.T[rows], self._axes.T[columns]
            return (
                self._evaluator.cross(right, left).conj().T if adjoint else self._evaluator.cross(left, right)
            )

        for top, height, first_run, end_run in strips:
            starts, lengths, is_mirrored = self._runs[first_run:end_run].T
            targets, slots = slice(top, top + height), concatenated_ranges(starts, lengths)
            mirrored = np.repeat(is_mirrored, lengths)[:, None]
            for start in range(0, 0 if cancelled() else len(slots), _SOURCES_PER_CALL):
                run = slice(start, start + _SOURCES_PER_CALL)
                block = block_of(targets, slots[run])
                mirror = block.conj().T if self._is_hermitian else block_of(slots[run], targets)
                y[targets] += block @ x[slots[run]]
                y[slots[run]] += mirrored[run] * (mirror @ x[targets])


def _schedule(
    pairs: Array, starts: Array, stops: Array, region_level: int
) -> tuple[list[list[Array]], Array]:
    """Rounds of tasks, each an array of strips, and their runs, as ``add_blocks`` takes them.

    A block is listed once and used for its mirror image too, so it writes to both its groups. To keep threads
    apart, each group belongs to a region: the subtree at ``region_level`` that holds its first point. Round r
    has one task for each pair of regions (i, i xor r), and no two of those share a region.
    """
    sizes = stops - starts
    is_listed = (pairs[0] <= pairs[1]) & (sizes[pairs[0]] > 0) & (sizes[pairs[1]] > 0)
    groups = pairs[:, is_listed]
    regions = (groups << region_level) >> levels_of(groups)
    rounds, tasks = regions[0] ^ regions[1], regions.min(axis=0)
    order = np.lexsort((tasks, rounds))
    (targets, sources), rounds, tasks = groups[:, order], rounds[order], tasks[order]

    # Sources in adjacent slots are joined into one run. A group's block with itself has no mirror image.
    is_mirrored = targets != sources
    begins_row = _changes(rounds) | _changes(tasks) | _changes(targets)
    begins_run = begins_row | _changes(is_mirrored) | (starts[sources] != np.roll(stops[sources], 1))
    first, last = sources[begins_run], sources[np.roll(begins_run, -1)]
    runs = np.column_stack([starts[first], stops[last] - starts[first], is_mirrored[begins_run]])
    run_bounds = np.append(np.flatnonzero(begins_row[begins_run]), len(runs))

    strip_counts = -(-sizes[targets[begins_row]] // STRIP)
    rows = np.repeat(np.arange(len(strip_counts)), strip_counts)
    targets, rounds, tasks = (values[begins_row][rows] for values in (targets, rounds, tasks))
    tops = starts[targets] + STRIP * concatenated_ranges(0, strip_counts)
    strips = np.column_stack(
        [tops, np.minimum(STRIP, stops[targets] - tops), run_bounds[rows], run_bounds[rows + 1]]
    )

    schedule: dict[int, list[Array]] = {}
    task_starts = np.flatnonzero(_changes(rounds) | _changes(tasks))
    for start, task in zip(task_starts, np.split(strips, task_starts)[1:], strict=True):
        schedule.setdefault(rounds[start], []).append(task)
    return list(schedule.values()), runs


def _changes(values: Array) -> Array:
    """Where each value differs from the one before. The first does."""
    return np.diff(values.astype(np.int64), prepend=-1) != 0
