"""The fast multipole method: products with a kernel matrix in near-linear time.

The vectors are carried up the tree onto each box's skeleton. Well separated boxes then interact
through their skeletons, and neighbouring leaves through their raw points. The results are carried down.
No entry of the kernel is stored. Cost: a few hundred entries a point in 1-D, and one or two thousand in 2-D.

Fong and Darve, "The black-box fast multipole method" (2009), with skeletons in place of Chebyshev grids.
"""

import functools

import numpy as np

from hodlrkit.operators._evaluators import CompiledKernel, Evaluator
from hodlrkit.operators._skeletons import Skeletons, Transfer, concatenated_ranges
from hodlrkit.operators._tiles import STRIP, tiled_product
from hodlrkit.support._checks import Array
from hodlrkit.support._memory import available_bytes
from hodlrkit.support._threads import run_tasks, split_range, worker_count

# Tasks of this size take milliseconds, so Ctrl-C is seen at once.
_ENTRIES_PER_TASK = 2**22
_ROWS_PER_TASK = 2**13
# More columns at once save next to nothing.
_MAX_COLUMNS = 128


class Multipole:
    """Multiplies by the kernel matrix plus ``diag(nugget)``. The result is symmetric if the kernel is."""

    def __init__(
        self,
        evaluator: Evaluator,
        coordinates: Array,
        pairs: tuple[Array, Array],
        skeletons: Skeletons,
        nugget: Array,
    ) -> None:
        self._evaluator, self._transfers, self.nugget = evaluator, skeletons.transfers, nugget
        self._order = skeletons.indices[: len(coordinates)].copy()
        self._axes = coordinates.T.take(skeletons.indices, axis=1)
        self._strips, self._runs = _strips_and_runs(pairs, skeletons.starts, skeletons.stops)
        lengths = np.append(0, np.cumsum(self._runs[:, 1]))
        _, heights, first_runs, end_runs = self._strips.T
        self._entries_so_far = np.cumsum(heights * (lengths[end_runs] - lengths[first_runs]))
        #: How many entries of the kernel a product evaluates.
        self.entries = int(self._entries_so_far.max(initial=0))

    def __call__(self, vectors: Array, adjoint: bool = False, with_nugget: bool = True) -> Array:
        """Multiply a block of the kernel's dtype, in batches of columns that fit the memory."""
        out, count = np.empty(vectors.shape, vectors.dtype), vectors.shape[1]
        column_bytes = 2 * self._axes.shape[1] * vectors.itemsize
        width = _MAX_COLUMNS if count <= 4 else min(_MAX_COLUMNS, available_bytes() / 4 / column_bytes)
        for run in split_range(count, -(-count // max(int(width), 1))):
            self._multiply(
                vectors[:, slice(*run)],
                out[:, slice(*run)],
                adjoint and not self._evaluator.symmetric,
                with_nugget,
            )
        return out

    def _multiply(self, vectors: Array, out: Array, adjoint: bool, with_nugget: bool) -> None:
        shape, size = (self._axes.shape[1], vectors.shape[1]), len(self._order)
        x, y = np.empty(shape, vectors.dtype), np.zeros(shape, vectors.dtype)
        row_runs = [slice(*run) for run in split_range(size, size // _ROWS_PER_TASK)]

        def gather(run: slice) -> None:
            x[run] = vectors[self._order[run]]

        def carry_up(transfer: Transfer) -> None:
            x[transfer.skeleton] = transfer.matrix @ x[transfer.candidates]

        def carry_down(transfer: Transfer) -> None:
            y[transfer.candidates] += transfer.matrix.T @ y[transfer.skeleton]

        def scatter(run: slice) -> None:
            if with_nugget:
                x[run] *= self.nugget[self._order[run], None]
                y[run] += x[run]
            out[self._order[run]] = y[run]

        run_tasks(gather, row_runs)
        for transfers in self._transfers:
            run_tasks(carry_up, transfers)
        parts = max(self.entries // _ENTRIES_PER_TASK, 4 * worker_count())
        cuts = np.searchsorted(self._entries_so_far, np.arange(1, parts) * (self.entries / parts))
        run_tasks(functools.partial(self._interact, x, y, adjoint), np.split(self._strips, cuts))
        for transfers in reversed(self._transfers):
            run_tasks(carry_down, transfers)
        run_tasks(scatter, row_runs)

    def _interact(self, x: Array, y: Array, adjoint: bool, strips: Array) -> None:
        if isinstance(self._evaluator, CompiledKernel):
            from hodlrkit.operators._multipole_loops import TILE, WORK_SIZE, add_blocks

            work = np.empty(WORK_SIZE + TILE * STRIP)
            add_blocks(self._evaluator.table, self._axes, strips, self._runs, x, y, work)
            return
        for top, height, first_run, end_run in strips:
            targets, sources = slice(top, top + height), concatenated_ranges(*self._runs[first_run:end_run].T)
            left, right = self._axes.T[targets], self._axes.take(sources, axis=1).T
            y[targets] += tiled_product(self._evaluator, left, right, x[sources], adjoint)


def _strips_and_runs(pairs: tuple[Array, Array], starts: Array, stops: Array) -> tuple[Array, Array]:
    """The blocks as ``add_blocks`` takes them. Sources in adjacent slots are joined into one run."""
    sizes = stops - starts
    targets, sources = (groups[(sizes[pairs[0]] > 0) & (sizes[pairs[1]] > 0)] for groups in pairs)
    begins_run = np.ones(len(targets), bool)
    begins_run[1:] = (targets[1:] != targets[:-1]) | (starts[sources[1:]] != stops[sources[:-1]])
    first, last = sources[begins_run], sources[np.roll(begins_run, -1)]
    runs = np.column_stack([starts[first], stops[last] - starts[first]])

    groups, first_runs, run_counts = np.unique(targets[begins_run], return_index=True, return_counts=True)
    strip_counts = -(-sizes[groups] // STRIP)
    owners = np.repeat(np.arange(len(groups)), strip_counts)
    tops = starts[groups[owners]] + STRIP * concatenated_ranges(0 * strip_counts, strip_counts)
    heights = np.minimum(STRIP, stops[groups[owners]] - tops)
    return np.column_stack([tops, heights, first_runs[owners], (first_runs + run_counts)[owners]]), runs
