"""Each compiled loop of the construction against plain NumPy."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process.kernels import Matern

import hodlrkit as hk
from hodlrkit.hodlr.construction import _proxy_loops, _range_finder_loops
from hodlrkit.kernels._formula_loops import WORK_SIZE
from hodlrkit.linalg._decomposition import eliminate_completely, eliminate_in_order, truncate_blocks

both_dtypes = pytest.mark.parametrize("dtype", [float, complex])


def normal(dtype, *shape):
    real, imaginary = np.random.default_rng(shape).standard_normal((2, *shape))
    return real + 1j * imaginary if dtype is complex else real


@both_dtypes
def test_eliminate(dtype):
    stack, floors = normal(dtype, 2, 6, 37), np.array([1e-10, 100.0])
    stack[:, 2] = stack[:, 0] - stack[:, 1]
    expected, places, magnitudes = np.zeros_like(stack), np.full((2, 6), -1), np.zeros((2, 6))
    for t, lines in enumerate(stack.copy()):
        kept = 0
        for i, line in enumerate(lines):
            if abs(line[place := np.abs(line).argmax()]) > floors[t]:
                expected[t, kept], places[t, kept], magnitudes[t, kept] = (
                    line / line[place],
                    place,
                    abs(line[place]),
                )
                lines[i + 1 :] -= np.outer(lines[i + 1 :, place], expected[t, kept])
                kept += 1
    pivots, sizes = eliminate_in_order(stack, floors)
    assert_array_equal(pivots, places)
    assert_allclose(sizes, magnitudes, rtol=1e-13)
    assert_allclose(stack, expected, rtol=0, atol=1e-13)


def test_lay_grids():
    points, nodes = np.sort(np.random.default_rng(0).random(2000)), np.linspace(0, 1, 9) ** 2
    interfaces, lengths = np.array([1000, 40, 20]), np.array([1000, 14, 5])
    (grids, counts), is_coarse = np.empty((2, 3, 2, 12)), np.zeros(3, bool)
    _proxy_loops.lay_grids(points, interfaces, lengths, nodes, grids, counts, is_coarse)
    for t, side in np.ndindex(3, 2):
        halves = points[: interfaces[t]][::-1], points[interfaces[t] :]
        own, other = halves[side][: lengths[t]], halves[1 - side][0]
        grid, count = own[np.minimum(np.arange(12), len(own) - 1)], 1.0 * (np.arange(12) < len(own))
        if len(own) > 12:
            grid[3:] = other + (own[3] - other) * ((own[-1] - other) / (own[3] - other)) ** nodes
            between = np.histogram(np.abs(own[4:] - other), [*np.abs(grid[3:-1] - other), np.inf])[0]
            count = (np.arange(12) < 4) + np.r_[0, 0, np.convolve(between, np.ones(3) / 3)]
        assert_allclose(grids[t, side], grid, rtol=0, atol=1e-14)
        assert_allclose(counts[t, side], count, rtol=1e-14)
    assert is_coarse.tolist() == [True, False, False]


def test_pivot_completely():
    rng, thresholds = np.random.default_rng(0), np.array([1e-2, 1e-7, 1e3])
    tiles, counts = 1 / (rng.random((3, 16, 1)) + rng.random((3, 1, 16)) + 0.1), rng.uniform(0, 5, (3, 2, 16))
    pivots, ranks, errors = eliminate_completely(tiles.copy(), counts, thresholds)
    for t, tile in enumerate(tiles):
        chosen = []
        while (error := np.sqrt(counts[t, 0] @ tile**2 @ counts[t, 1])) > thresholds[t]:
            i, j = np.unravel_index(np.abs(tile).argmax(), tile.shape)
            tile = tile - np.outer(tile[:, j], tile[i]) / tile[i, j]
            chosen.append([i, j])
        assert pivots[t, :, : ranks[t]].T.tolist() == chosen
        assert errors[t] == pytest.approx(error, rel=1e-4)


def test_evaluate_crosses():
    kernel, length = Matern(0.3, nu=2.5), 300
    points, ranks, padded = np.linspace(0, 1, 6 * length), np.array([3, 0, 1]), np.arange(12) % 5 == 0
    sides = points.reshape(3, 2, length, 1)
    pivots = np.ascontiguousarray(sides[:, :, [0, 299, 150], 0])
    first, second = np.empty((2, 4, length))
    table = hk.KernelMatrix(kernel, points)._evaluator.table
    _proxy_loops.evaluate_crosses(
        table, points[None], padded, pivots, ranks, first, second, np.empty(WORK_SIZE + 9)
    )
    is_point = ~(np.repeat(padded, 150) & (np.arange(len(points)) % 150 == 149)).reshape(3, 2, length)
    for block, terms in [(0, slice(0, 3)), (2, slice(3, 4))]:
        rows, columns = pivots[block, :, : ranks[block], None]
        left, right = kernel(sides[block, 0], columns), kernel(rows, sides[block, 1])
        expected = left @ np.linalg.solve(kernel(rows, columns), right) * np.outer(*is_point[block])
        assert_allclose(first[terms].T @ second[terms], expected, rtol=0, atol=1e-11)


@both_dtypes
def test_extend_bases(dtype):
    old = scipy.linalg.orth(normal(dtype, 20, 3)).T
    bases, ranks, samples = np.zeros((8, 2, 20), dtype), np.array([3, 0]), normal(dtype, 5, 2, 20)
    bases[:3, 0], samples[4], residuals = old, samples[0] + samples[1], np.zeros(2)
    work = np.empty(5 * 8, dtype)
    _range_finder_loops.extend_bases(
        bases.reshape(8, -1), ranks, samples.reshape(5, -1), 1e-10, 20, residuals, work
    )
    for block, before in enumerate([old, old[:0]]):
        beyond = samples[:, block] - samples[:, block] @ before.conj().T @ before
        span = scipy.linalg.orth(np.vstack([before, beyond]).T, rcond=1e-10)
        assert ranks[block] == span.shape[1]
        assert residuals[block] == pytest.approx(np.linalg.norm(beyond) / 5**0.5)
        assert_allclose(bases[:, block].T @ bases[:, block].conj(), span @ span.conj().T, rtol=0, atol=1e-13)


@both_dtypes
def test_truncate_blocks(dtype):
    first = normal(dtype, 5, 2, 20).swapaxes(0, 1)
    second = first[::-1, ::-1] * np.logspace(0, -4, 5)[:, None]
    first[1, 3] = 0
    blocks = first.mT @ second.conj()
    ranks = truncate_blocks(first, second, 0.05)
    for block, rank, left, right in zip(blocks, ranks, first, second, strict=True):
        u, values, v = np.linalg.svd(block)
        assert rank == np.count_nonzero(values > 0.05) == 3
        assert_allclose(np.linalg.norm(left, axis=1), [*values[:rank], 0, 0], rtol=1e-10)
        assert_allclose(left.T @ right.conj(), u[:, :rank] * values[:rank] @ v[:rank], rtol=0, atol=1e-11)
