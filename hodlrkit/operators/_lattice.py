"""Products with a stationary kernel by FFT, for grid points in any order, with gaps or repeats."""

import math

import numpy as np
import scipy.fft
import scipy.sparse

from hodlrkit.operators._evaluators import Evaluator
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._threads import run_tasks, split_range, worker_count

_MAX_CELLS_PER_POINT = 8
_ITEMS_PER_TRANSFORM = 2**19


class LatticeProduct:
    """The kernel matrix as a part of a circulant one."""

    def __init__(self, evaluator: Evaluator, cells: Array, spacing: Array) -> None:
        self._extent = tuple(int(side) for side in cells.max(axis=0) + 1)
        self._period = tuple(scipy.fft.next_fast_len(2 * side - 1, real=True) for side in self._extent)
        steps = [np.arange(period) for period in self._period]
        steps = [
            np.where(step < side, step, step - len(step))
            for step, side in zip(steps, self._extent, strict=True)
        ]
        # The padding between the two ends is never used. Offsets that occur keep the kernel in its domain.
        steps = [np.maximum(step, 1 - side) for step, side in zip(steps, self._extent, strict=True)]
        offsets = np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1).reshape(-1, len(spacing)) * spacing
        column = evaluator.cross(np.zeros((1, len(spacing))), -offsets)
        self._spectrum = scipy.fft.rfftn(column.reshape(self._period))

        self._places = np.ravel_multi_index(tuple(cells.T), self._extent)
        count, total = len(cells), math.prod(self._extent)
        self._scatter = None
        if count != total or (self._places != np.arange(total)).any():
            self._scatter = scipy.sparse.csr_array(
                (np.ones(count), (self._places, np.arange(count))), (total, count)
            )

    def __call__(self, vectors: Array) -> Array:
        count = vectors.shape[1]
        out = np.empty((count, len(vectors)))
        axes = tuple(range(1, len(self._extent) + 1))

        def convolve(run: tuple[int, int]) -> None:
            block = vectors[:, slice(*run)]
            block = block if self._scatter is None else self._scatter @ block
            waves = scipy.fft.rfftn(block.T.reshape(-1, *self._extent), self._period, axes)
            waves *= self._spectrum
            grid = scipy.fft.irfftn(waves, self._period, axes, overwrite_x=True)
            flat = grid[(slice(None), *map(slice, self._extent))].reshape(len(grid), -1)
            out[slice(*run)] = flat if self._scatter is None else flat[:, self._places]

        items = count * math.prod(self._period)
        parts = max(-(-items // _ITEMS_PER_TRANSFORM), worker_count() if items > 2**16 else 1)
        run_tasks(convolve, split_range(count, parts))
        return out.T


def find_lattice(points: Array) -> tuple[Array, Array] | None:
    """Return each point's integer cell and the spacing, if the points lie on a grid to rounding."""
    cells, spacing = np.zeros(points.shape, np.int64), np.zeros(points.shape[1])
    budget = float(_MAX_CELLS_PER_POINT * len(points))
    for axis, values in enumerate((points - points.min(axis=0)).T):
        ticks = np.unique(values)
        if len(ticks) == 1:
            continue
        span, gap = ticks[-1], np.diff(ticks).min()
        if span > gap * budget:
            return None
        intervals = round(span / gap)
        budget /= intervals + 1
        spacing[axis] = span / intervals
        cells[:, axis] = np.rint(values / spacing[axis])
        if np.abs(cells[:, axis] * spacing[axis] - values).max() > 4 * EPS * span:
            return None
    # The transform doubles every axis, which outweighs it in many dimensions.
    return (cells, spacing) if 2 ** np.count_nonzero(spacing) * 16 <= len(points) else None
