"""Products on sites and times, as sums of Kronecker products.

Spread the vector onto a table with a row for each site and a column for each time. A kernel f(sites)·g(times)
then multiplies the table by one small matrix from each side. Two more cases are brought into that form:

- Any formula on regular times. As a function of the lag it is interpolated from a few lags, which leaves
  one Kronecker product for each. Cost: a dozen or so multiplications of the table.
- A kernel f·g on scattered times. These are cut into slabs. Between slabs g is interpolated from a few times
  of each, which are the table's columns, and within a slab the entries are exact. So no interpolation ever
  crosses the crease of g at equal times. With f by the multipole method, the cost is O(n√n).

"Time" is any axis that plays this part. Van Loan, "The ubiquitous Kronecker product" (2000).
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from hodlrkit.kernels._evaluators import CompiledKernel, positions_of
from hodlrkit.linalg._decomposition import interpolative_decomposition
from hodlrkit.products._fft_product import Grid
from hodlrkit.products._multipole import SAFETY, CannotInterpolate
from hodlrkit.products._tiles import tiled_product
from hodlrkit.support._checks import Array
from hodlrkit.support._threads import split_range

Multiply = Callable[[Array], Array]

# Tables of 32 MB leave the matrix products wide enough to run at full speed.
_NUMBERS_PER_TABLE = 2**22
# Up to about this many times, a dense Toeplitz matrix multiplies faster than the FFT.
_LARGEST_DENSE_TOEPLITZ = 700
# An interpolation is fitted to so many evenly spread samples, and to as many that crowd toward the nearest.
_SAMPLES = 128
# It aims this far below its limit, because it is then checked on other samples.
_TIGHTENING = 10.0
# A check reads about this many entries, in at least so many rows.
_CHECKED_ENTRIES, _LEAST_CHECKED_ROWS = 2**21, 16


class Distinct(NamedTuple):
    """The distinct rows of an array, sorted, and the index among them of each row."""

    rows: Array
    labels: Array

    @classmethod
    def of(cls, points: Array) -> "Distinct":
        # Four times as quick as np.unique along an axis.
        order = np.lexsort(points.T[::-1]) if points.shape[1] > 1 else np.argsort(points[:, 0])
        ordered = points[order]
        is_new = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
        labels = np.empty(len(points), np.int64)
        labels[order] = np.cumsum(is_new) - 1
        return cls(np.asfortranarray(ordered[is_new]), labels)

    @property
    def most_repeats(self) -> int:
        return int(np.bincount(self.labels).max())


class KroneckerSum:
    """Multiplies by Zᵀ (Σ F ⊗ G) Z, given each pair F and G as functions of blocks.

    Z puts each point into the row of its site, and spreads it over the columns by its row of ``weights``.
    """

    def __init__(
        self, sites: Distinct, weights: scipy.sparse.csr_array, pairs: Sequence[tuple[Multiply, Multiply]]
    ) -> None:
        self._pairs = pairs
        self._table_shape = (len(sites.rows), weights.shape[1])
        entries = weights.tocoo()
        cells = sites.labels[entries.row] * weights.shape[1] + entries.col
        shape = (len(sites.labels), math.prod(self._table_shape))
        self._gather = scipy.sparse.csr_array((entries.data, (entries.row, cells)), shape)

    def __call__(self, vectors: Array) -> Array:
        out, count = np.empty(vectors.shape), vectors.shape[1]
        for run in split_range(count, -(-count * self._gather.shape[1] // _NUMBERS_PER_TABLE)):
            out[:, slice(*run)] = self._multiply(vectors[:, slice(*run)])
        return out

    def _multiply(self, vectors: Array) -> Array:
        site_count, time_count = self._table_shape
        table = (self._gather.T @ vectors).reshape(site_count, time_count, -1)
        by_time = table.swapaxes(0, 1).reshape(time_count, -1)
        total = np.zeros((site_count, table[0].size))
        for in_space, in_time in self._pairs:
            mixed = in_time(by_time).reshape(time_count, site_count, -1)
            total += in_space(mixed.swapaxes(0, 1).reshape(total.shape))
        return self._gather @ total.reshape(site_count * time_count, -1)


def indicators(labels: Array) -> scipy.sparse.csr_array:
    """The weights that put each point into the one column of its label."""
    return scipy.sparse.csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)))


class Lags:
    """A formula that is even in time, as Σ k(offset of the sites, lag r)·wᵣ(lag) over a few lags r.

    ``sites`` have all the kernel's axes, with 0 on the time's. The matrix is to change by at most ``error``.
    """

    def __init__(self, kernel: CompiledKernel, sites: Distinct, axis: int, times: Grid, error: float) -> None:
        self._kernel = kernel
        self._sites = sites
        self._steps = times.cells[:, 0]
        self._limit = error
        count = int(self._steps.max()) + 1
        self._direction = np.eye(sites.rows.shape[1])[axis]
        self._lags = np.outer(np.arange(count) * times.spacing[0], self._direction)
        self._repeats = Distinct.of((sites.labels * count + self._steps)[:, None]).most_repeats

        offsets = self._sample_offsets()
        values = kernel.cross(self._lags, offsets)
        # Far from the origin, rounding has moved the times off their grid.
        moved = self._lags + 2 * np.abs(times.deviations).max() * self._direction
        self._rounding = len(self._steps) * float(np.abs(kernel.cross(moved, offsets) - values).max())
        per_entry = error / _TIGHTENING / (self._repeats * len(sites.rows) * count)
        self.chosen, self._weights = _choose_rows(values, per_entry)

    def product(self) -> tuple[Multiply, float]:
        """The product and a bound on its error's Frobenius norm."""
        error = self._measure_error() + self._rounding
        if error > self._limit:
            raise CannotInterpolate("the kernel cannot be interpolated between lags.")
        sites = self._sites.rows
        pairs = [
            (functools.partial(tiled_product, self._kernel, sites + lag, sites), _toeplitz(weights))
            for lag, weights in zip(self._lags[self.chosen], self._weights, strict=True)
        ]
        return KroneckerSum(self._sites, indicators(self._steps), pairs), error

    def _sample_offsets(self) -> Array:
        """Differences of sites, from the shortest to the longest."""
        sites = self._sites.rows
        some = np.union1d(self._outermost(), np.linspace(0, len(sites) - 1, _LEAST_CHECKED_ROWS).astype(int))
        offsets = (sites[some, None] - sites).reshape(-1, sites.shape[1])
        order = np.argsort(np.linalg.norm(positions_of(self._kernel, offsets), axis=1))
        return offsets[order[_near_and_even(len(order))]]

    def _outermost(self) -> Array:
        return np.union1d(self._sites.rows.argmin(axis=0), self._sites.rows.argmax(axis=0))

    def _measure_error(self) -> float:
        sites, count = self._sites.rows, len(self._lags)
        row_count = max(_CHECKED_ENTRIES // (len(sites) * count), _LEAST_CHECKED_ROWS)
        rows = np.union1d(self._outermost(), np.random.default_rng(0).permutation(len(sites))[:row_count])
        # How often each lag occurs between two full series.
        occurrences = np.append(count, 2.0 * np.arange(count - 1, 0, -1))
        total = 0.0
        for site in sites[rows]:
            values = self._kernel.cross(site + self._lags, sites)
            values -= self._weights.T @ values[self.chosen]
            total += occurrences @ np.einsum("ij,ij->i", values, values)
        return SAFETY * self._repeats * math.sqrt(total * len(sites) / len(rows))


def _toeplitz(column: Array) -> Multiply:
    if len(column) <= _LARGEST_DENSE_TOEPLITZ:
        return functools.partial(np.matmul, scipy.linalg.toeplitz(column))
    return functools.partial(scipy.linalg.matmul_toeplitz, column)


class Slabs:
    """A formula on (n, 1) sorted times as ``weights @ coupling @ weights.T``, with zeros within each slab.

    Slab i has the times ``bounds[i]:bounds[i + 1]``. ``error`` bounds the Frobenius norm of the difference.
    """

    def __init__(self, kernel: CompiledKernel, times: Array, count: int, limit: float) -> None:
        self.bounds = np.arange(count + 1) * len(times) // count
        skeletons = [slab_skeleton(kernel, times, index, count, limit) for index in range(count)]
        chosen = np.concatenate([places for places, _ in skeletons])
        blocks = [scipy.sparse.coo_array(each.T) for _, each in skeletons]
        self.weights = scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))
        self.coupling = self._between_slabs(kernel, times, chosen, chosen)

        row_count = max(_CHECKED_ENTRIES // len(times), _LEAST_CHECKED_ROWS)
        rows = np.random.default_rng(0).permutation(len(times))[:row_count]
        # The matrix is symmetric, and its columns are the quicker to compute.
        differences = self._between_slabs(kernel, times, np.arange(len(times)), rows)
        differences -= self.weights @ (self.weights[rows] @ self.coupling).T
        self.error = SAFETY * float(np.linalg.norm(differences)) * math.sqrt(len(times) / len(rows))
        if self.error > limit:
            raise CannotInterpolate("the kernel cannot be interpolated between distant times.")

    def _between_slabs(self, kernel: CompiledKernel, times: Array, rows: Array, columns: Array) -> Array:
        block = kernel.cross(times[rows], times[columns])
        row_slabs, column_slabs = (np.searchsorted(self.bounds, each, "right") for each in (rows, columns))
        block[row_slabs[:, None] == column_slabs] = 0
        return block


def slab_skeleton(
    kernel: CompiledKernel, times: Array, index: int, count: int, limit: float
) -> tuple[Array, Array]:
    """The places of the times that stand for one of ``count`` slabs, and a row of weights for each."""
    start, stop = index * len(times) // count, (index + 1) * len(times) // count
    outside = np.concatenate([start - 1 - _near_and_even(start), stop + _near_and_even(len(times) - stop)])
    values = kernel.cross(times[start:stop], times[outside])
    chosen, weights = _choose_rows(values, limit / _TIGHTENING / len(times))
    return start + chosen, weights


def _choose_rows(values: Array, per_entry: float) -> tuple[Array, Array]:
    """At least one row of a matrix, and the weights that give the rest to this root mean square error."""
    threshold = per_entry * math.sqrt(values.size)
    if np.linalg.norm(values) <= threshold:
        return np.zeros(1, np.int64), np.zeros((1, len(values)))
    (chosen,), (weights,) = interpolative_decomposition(values[None], min(values.shape), threshold)
    return chosen, weights.copy()


def _near_and_even(count: int) -> Array:
    """Some of ``range(count)``: evenly spread ones, and ones that crowd toward 0."""
    if count <= 2 * _SAMPLES:
        return np.arange(count)
    spread = np.append(np.geomspace(1, count, _SAMPLES), np.linspace(1, count, _SAMPLES))
    return np.unique(spread.astype(np.int64)) - 1
