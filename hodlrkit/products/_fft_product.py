"""Products with a stationary kernel on a grid, by circulant embedding.

On a grid the matrix is block Toeplitz, and so a corner of a circulant matrix of twice the size along each
axis, which the FFT diagonalizes. Cost: O(n log n) a column. Gaps and repeated points are scattered to the
grid's cells and gathered from them.

Far from the origin, as in map coordinates, rounding moves each point xᵢ off its cell gᵢ by some eᵢ. Where
the kernel can tell, k(xᵢ − xⱼ) is taken as k(gᵢ − gⱼ) + (eᵢ − eⱼ)·∇k(gᵢ − gⱼ), which is more convolutions.

Dietrich and Newsam, SIAM Journal on Scientific Computing 18 (1997).
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.sparse

from hodlrkit.kernels._evaluators import CompiledKernel, Evaluator
from hodlrkit.support._checks import ROUNDING, Array
from hodlrkit.support._threads import run_tasks, split_range, worker_count

# On an emptier grid, the FFT's memory would no longer be in proportion to the points.
_MAX_CELLS_PER_POINT = 8
_ITEMS_PER_TRANSFORM = 2**19
_ITEMS_WORTH_THREADS = 2**16
# Relative to the largest entry: changes that need no correction, and what a correction may leave.
_NEGLIGIBLE, _LARGEST_REMAINDER = 1e-12, 1e-10
# A called kernel may round this much.
_SINGLE_PRECISION = 1e-6
_CHECKED_ROWS = 64


class Grid(NamedTuple):
    """The points are ``corner + cells * spacing + deviations``. An axis with one value has spacing 0."""

    cells: Array
    spacing: Array
    deviations: Array


def find_grid(points: Array, origin: Array) -> Grid | None:
    """Return the grid of (n, d) points, or None if they have none or would leave most of it empty.

    ``origin`` has been subtracted from the points. They were rounded at their size before that.
    """
    grid = Grid(np.zeros(points.shape, np.int64), np.zeros(points.shape[1]), np.zeros(points.shape))
    cells_allowed = float(_MAX_CELLS_PER_POINT * len(points))
    for axis, values in enumerate(points.T):
        ticks = np.unique(values)
        if len(ticks) == 1:
            continue
        span, gaps = ticks[-1] - ticks[0], np.diff(ticks)
        if span > gaps.min() * cells_allowed:
            return None
        # Gap by gap, because the smallest gap has too few right digits to divide the whole span by.
        intervals = np.rint(gaps / gaps.min()).sum()
        cells_allowed /= intervals + 1
        spacing, offsets = span / intervals, values - ticks[0]
        cells = np.rint(offsets / spacing)
        deviations = offsets - cells * spacing
        if np.abs(deviations).max() > ROUNDING * max(span, np.abs(ticks + origin[axis]).max()):
            return None
        grid.cells[:, axis], grid.spacing[axis], grid.deviations[:, axis] = cells, spacing, deviations
    return grid


def plan_fft(evaluator: Evaluator, coordinates: Array) -> "FFTProduct | None":
    """Return the product by FFT, or None unless the kernel is stationary and the points are a grid."""
    used = evaluator.embedding.is_used
    grid = find_grid(coordinates * used, evaluator.embedding.origin)
    # The transform doubles every axis, which costs more than it saves in many dimensions.
    if grid is None or 16 * 2 ** np.count_nonzero(grid.spacing) > len(coordinates):
        return None
    if not evaluator.is_stationary_on(coordinates):
        return None
    extent = grid.cells.max(axis=0) + 1
    offsets = _circulant_offsets(extent) * grid.spacing

    def kernel_at(shift: Array | float) -> Array:
        values = evaluator.at_offsets((offsets + shift).reshape(-1, len(extent)))
        return values.reshape(offsets.shape[:-1])

    values = kernel_at(0.0)
    peak = np.abs(values).max()
    gradients = {}
    # Rounding changes the offset of two points by at most these steps.
    steps = 2 * np.abs(grid.deviations).max(axis=0)
    for axis in np.flatnonzero(steps > 2 * ROUNDING * extent * grid.spacing):
        # Points with the same cell along this axis have the same deviation along it.
        shift = np.where(offsets != 0, steps, 0.0) * (np.arange(len(extent)) == axis)
        above, below = kernel_at(shift), kernel_at(-shift)
        if np.abs(above + below - 2 * values).max() > 2 * _LARGEST_REMAINDER * peak:
            return None
        if np.abs(above - below).max() > 2 * _NEGLIGIBLE * peak:
            gradients[int(axis)] = (above - below) / (2 * steps[axis])
    product = FFTProduct(grid, values, gradients)
    if isinstance(evaluator, CompiledKernel):
        return product
    # At a jump in the kernel, rounding can put equal offsets of the grid on either side.
    nudge = np.sign(offsets) * (steps + ROUNDING * extent * grid.spacing)
    jumps = any(
        np.abs(kernel_at(shift) - values).max() > _SINGLE_PRECISION * peak for shift in (nudge, -nudge)
    )
    return None if jumps and not _matches_rows(product, evaluator, coordinates) else product


def _matches_rows(product: "FFTProduct", evaluator: Evaluator, coordinates: Array) -> bool:
    rng, size = np.random.default_rng(0), len(coordinates)
    rows = rng.permutation(size)[:_CHECKED_ROWS]
    probe = rng.standard_normal((size, 1))
    exact = evaluator.multiply(coordinates[rows], coordinates, probe)
    return bool(np.linalg.norm(product(probe)[rows] - exact) <= _SINGLE_PRECISION * np.linalg.norm(exact))


class FFTProduct:
    """Multiplies (n, k) blocks, given the kernel and some of its gradient at the circulant's offsets."""

    def __init__(self, grid: Grid, values: Array, gradients: dict[int, Array]) -> None:
        self._extent = tuple((grid.cells.max(axis=0) + 1).tolist())
        self._period = values.shape
        self._spectrum = scipy.fft.rfftn(values)
        #: For each axis that needs it, how far each point has moved and the spectrum of the gradient.
        self._corrections = [
            (grid.deviations[:, axis].copy(), scipy.fft.rfftn(gradient))
            for axis, gradient in gradients.items()
        ]
        self._places = np.ravel_multi_index(tuple(grid.cells.T), self._extent)
        count, total = len(self._places), math.prod(self._extent)
        self._scatter = None
        if count != total or (self._places != np.arange(total)).any():
            self._scatter = scipy.sparse.csr_array(
                (np.ones(count), (self._places, np.arange(count))), (total, count)
            )

    def __call__(self, vectors: Array) -> Array:
        count = vectors.shape[1]
        out = np.empty((count, len(vectors)))

        def convolve(run: tuple[int, int]) -> None:
            block = vectors[:, slice(*run)]
            waves = self._forward(block)
            corrections = [moved * self._backward(waves * spectrum) for moved, spectrum in self._corrections]
            waves *= self._spectrum
            for moved, spectrum in self._corrections:
                waves -= self._forward(moved[:, None] * block) * spectrum
            out[slice(*run)] = self._backward(waves)
            for correction in corrections:
                out[slice(*run)] += correction

        items = count * math.prod(self._period)
        parts = max(-(-items // _ITEMS_PER_TRANSFORM), worker_count() if items > _ITEMS_WORTH_THREADS else 1)
        run_tasks(convolve, split_range(count, parts))
        return out.T

    def _forward(self, columns: Array) -> Array:
        on_grid = columns if self._scatter is None else self._scatter @ columns
        return scipy.fft.rfftn(on_grid.T.reshape(-1, *self._extent), self._period)

    def _backward(self, waves: Array) -> Array:
        """Return a row for each column that was transformed. ``waves`` is overwritten."""
        padded = scipy.fft.irfftn(waves, self._period, overwrite_x=True)
        rows = padded[(slice(None), *map(slice, self._extent))].reshape(len(padded), -1)
        return rows if self._scatter is None else rows[:, self._places]


def _circulant_offsets(extent: Array) -> Array:
    """The difference of cells that each entry of the circulant's first column stands for."""
    axes = []
    for side in extent.tolist():
        steps = np.arange(scipy.fft.next_fast_len(2 * side - 1, real=True))
        # No product reads the padding in the middle. It repeats an offset at which the kernel is defined.
        axes.append(np.where(steps < side, steps, np.maximum(steps - len(steps), 1 - side)))
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
