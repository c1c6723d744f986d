"""A matrix that is known by its entries, read in the slot order of a tree."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hodlrkit.geometry._tree import Boxes, Tree
from hodlrkit.hodlr._storage import row_norms
from hodlrkit.kernels._evaluators import CompiledKernel, in_frame
from hodlrkit.kernels._formula import Formula
from hodlrkit.support._checks import Array, as_numbers

#: Gives the block for two vectors of the caller's indices.
Entries = Callable[[Array, Array], Array]

# A formula falls steeply across a tile if its nearest corner is this many times its centre.
_STEEP_FALL = 50
# Rows at even phases meet every peak if this many fall within its width.
_LINES_PER_PEAK = 2
# A peak is broad if it covers this share of the period, as that of ExpSineSquared(0.29) does.
_BROAD_PEAK = 1 / 16
# A point stands apart if the step to it is this many times the median step.
_LONG_STEP = 20


class EntrySource:
    """Entries from a function of indices. Distances are between ``points`` times ``axis_scales``."""

    #: Whether a sample of the entries is known to speak for the rest.
    decays_with_distance = False
    #: How many rows it takes to meet every peak of a periodic formula.
    lines_for_peaks = 0
    #: Whether it is a periodic formula on a line whose peaks are too broad for a sample to miss.
    has_broad_peaks = False

    def __init__(
        self, tree: Tree, entries: Entries, dtype: np.dtype, points: Array, axis_scales: Any = 1.0
    ) -> None:
        self.tree, self.entries, self.dtype = tree, entries, dtype
        self._points, self._axis_scales = points, axis_scales
        self.dimension = int(np.count_nonzero(np.broadcast_to(axis_scales, points.shape[1])))
        #: If not None, ``read`` multiplies each row and each column by its scale.
        self.scales: Array | None = None

    def fill_leaves(self, leaves: Array, start: int, stop: int) -> None:
        """Fill a run of leaves with unscaled entries, but for their pads."""
        members = self.tree.sources.reshape(len(leaves), -1)
        for leaf, is_padded in enumerate(self.tree.padded_leaves[start:stop], start):
            size = self.tree.width - is_padded
            leaves[leaf, :size, :size] = self.entries(members[leaf, :size], members[leaf, :size])

    def read(self, rows: Array, columns: Array) -> Array:
        """A new stack of tiles, one for each row of two tables of slots. A pad repeats its neighbour."""
        rows, columns = self.tree.sources[rows], self.tree.sources[columns]
        tiles = np.empty((*rows.shape, columns.shape[1]), self.dtype)
        for tile, these, those in zip(tiles, rows, columns, strict=True):
            tile[...] = self.entries(these, those)
        if self.scales is not None:
            tiles *= self.scales[rows][:, :, None]
            tiles *= self.scales[columns][:, None]
        return tiles

    def read_transposed(self, rows: Array, columns: Array) -> Array:
        return np.ascontiguousarray(self.read(rows, columns).swapaxes(1, 2))

    def gaps_and_diameters(self, these: Array, those: Array) -> tuple[Array, Array]:
        """For pairs of nodes, the distance between their boxes and the diameter of the larger."""
        boxes = self._scaled_boxes
        return boxes.gaps(these, those), np.maximum(boxes.diameters[these], boxes.diameters[those])

    def falls_steeply(self, these: Array, those: Array, negligible: float) -> Array:
        """Whether two nodes are known to have their large entries in a corner, which a sample misses."""
        return np.zeros(len(these), bool)

    def draw_places(self, slots: Array, count: int, rng: np.random.Generator) -> Array:
        """For each row of a table of slots, some random places in it."""
        return np.tile(rng.choice(slots.shape[1], count, replace=False), (len(slots), 1))

    @functools.cached_property
    def steps(self) -> Array:
        """The distance from the point at each slot to the one before."""
        points = self._points[self.tree.sources] * self._axis_scales
        return row_norms(np.diff(points, axis=0, prepend=points[:1]))

    @functools.cached_property
    def _scaled_boxes(self) -> Boxes:
        return Boxes(self.tree, self._points * self._axis_scales)


class FormulaSource(EntrySource):
    """Entries from a compiled formula, which is real, symmetric and stationary, and so needs no scaling."""

    def __init__(self, tree: Tree, evaluator: CompiledKernel, points: Array) -> None:
        entries = kernel_entries(evaluator, points)
        turned = in_frame(evaluator, points)
        super().__init__(tree, entries, evaluator.dtype, turned, evaluator.axis_scales())
        self.evaluator, self.decays_with_distance = evaluator, evaluator.decays_with_distance
        #: One row for each axis, in slot order.
        self.coordinates = points.T.take(tree.sources, axis=1)
        # Only a period along one axis gives each point a phase.
        along_one_axis = [
            each for each in evaluator.periodic_factors if np.count_nonzero(each.frequencies) == 1
        ]
        self._frequencies = sorted({tuple(each.frequencies) for each in along_one_axis})
        if along_one_axis:
            per_period = _LINES_PER_PEAK / min(each.width for each in along_one_axis)
            self.lines_for_peaks = int(min(per_period * len(self._frequencies), tree.size))
            self.has_broad_peaks = self.dimension == 1 and per_period <= _LINES_PER_PEAK / _BROAD_PEAK

    @property
    def is_sorted_line(self) -> bool:
        line = self.coordinates[0]
        return len(self.coordinates) == 1 and bool((line[1:] >= line[:-1]).all())

    def fill_leaves(self, leaves: Array, start: int, stop: int) -> None:
        width = self.tree.width
        points = self.coordinates[:, start * width : stop * width].T.reshape(stop - start, width, -1)
        self.evaluator.batch(points, points, leaves[start:stop])

    def read(self, rows: Array, columns: Array) -> Array:
        left = self.coordinates.take(rows, axis=1).transpose(1, 2, 0)
        right = self.coordinates.take(columns, axis=1).transpose(1, 2, 0)
        return self.evaluator.batch(left, right)

    def read_transposed(self, rows: Array, columns: Array) -> Array:
        return self.read(columns, rows)

    def falls_steeply(self, these: Array, those: Array, negligible: float) -> Array:
        low, high, centres = self._boxes.low, self._boxes.high, self._boxes.centres
        # The nearest points of the two boxes, by projecting back and forth.
        here = np.clip(centres[those], low[these], high[these])
        there = np.clip(here, low[those], high[those])
        here = np.clip(there, low[these], high[these])
        left, right = np.concatenate([here, centres[these]]), np.concatenate([there, centres[those]])
        if (frame := self.evaluator.frame) is not None:
            left, right = left @ frame, right @ frame
        is_steep = np.zeros(len(these), bool)
        for term in self._terms:
            nearest, central = np.abs(term.batch(left[:, None], right[:, None])).reshape(2, -1)
            is_steep |= nearest > np.maximum(negligible, _STEEP_FALL * central)
        return is_steep

    def draw_places(self, slots: Array, count: int, rng: np.random.Generator) -> Array:
        """A periodic formula couples points of like phase. So some places go to phases at even steps.

        That way a point whose phase is rare is drawn as surely as one whose phase is common.
        """
        places = super().draw_places(slots, count, rng)
        share = min(count, self.lines_for_peaks + count // 4) // max(len(self._frequencies), 1)
        for index, frequencies in enumerate(self._frequencies):
            table = np.tensordot(frequencies, self.coordinates[:, slots], 1) % 1
            for own, phases in zip(places[:, index * share : (index + 1) * share], table, strict=True):
                own[:] = _nearest_in_phase(phases, (np.arange(share) + rng.random()) / share)
        return places

    @functools.cached_property
    def _boxes(self) -> Boxes:
        return Boxes(self.tree, self._points)

    @functools.cached_property
    def _terms(self) -> list[CompiledKernel]:
        """Each term on its own, since a broad one would hide the fall of a narrow one."""
        kernel = self.evaluator
        if len(kernel.formula.terms) == 1:
            return [kernel]
        return [CompiledKernel(Formula((term,)), kernel.embedding) for term in kernel.formula.terms]


class Blocks(NamedTuple):
    """A run of a level's blocks above the diagonal, of the matrix or of its adjoint.

    ``which`` numbers the blocks from 0, and places count from each block's own first row and column.
    """

    source: EntrySource
    level: int
    first: int
    count: int  # type: ignore[assignment]
    of_adjoint: bool

    @property
    def length(self) -> int:
        return self.source.tree.node_length(self.level + 1)

    def read(self, which: Array, rows: Array, columns: Array, transposed: bool = False) -> Array:
        corners = (2 * self.length * (self.first + which))[:, None]
        rows, columns = corners + rows, corners + self.length + columns
        if self.of_adjoint:
            read = self.source.read if transposed else self.source.read_transposed
            return read(columns, rows).conj()
        read = self.source.read_transposed if transposed else self.source.read
        return read(rows, columns)

    def draw_lines(self, which: Array, count: int, rng: np.random.Generator) -> Array:
        """A table of random rows and one of random columns."""
        slots = (2 * self.length * (self.first + which))[:, None] + np.arange(self.length)
        return np.array([self.source.draw_places(side, count, rng) for side in (slots, slots + self.length)])

    def rows_apart(self, which: Array, most: int) -> Array:
        """Where points gather at a few sites, a table with a row from each site. Else it is empty.

        A random sample would draw the crowded sites again and again, and miss the lone points.
        """
        steps = self.source.steps.reshape(-1, 2, self.length)[self.first + which, 0]
        count = np.count_nonzero(steps > _LONG_STEP * np.median(steps, axis=1, keepdims=True), axis=1).max()
        if not count:
            return np.empty((len(which), 0), np.int64)
        steps[:, 0] = np.inf
        return np.argsort(-steps, axis=1)[:, : min(count + 1, most)]

    def rows(self, which: Array, places: Array) -> Array:
        return self.read(which, places, np.arange(self.length))

    def columns(self, which: Array, places: Array) -> Array:
        """Each column is returned as a row."""
        return self.read(which, np.arange(self.length), places, transposed=True)


def kernel_entries(evaluator: Any, points: Array) -> Entries:
    return lambda rows, columns: evaluator.cross(points[rows], points[columns])


def checked_entries(function: Callable[..., Any], size: int) -> tuple[Entries, np.dtype]:
    """Wrap a caller's function of row and column indices, and find its dtype."""

    def entries(rows: Array, columns: Array, dtype: np.dtype | None = None) -> Array:
        block = as_numbers(function(rows.copy(), columns.copy()), "The result of A", allow_complex=True)
        if block.shape != (len(rows), len(columns)):
            raise ValueError(
                f"A returned shape {block.shape} for {len(rows)} rows and {len(columns)} columns. It must "
                "return the whole block, as matrix[np.ix_(rows, columns)] does."
            )
        if dtype is not None and block.dtype.kind == "c" and dtype.kind != "c":
            raise TypeError("A returned real values at first and complex ones later. Return one dtype.")
        return block

    dtype = entries(np.arange(min(size, 2)), np.arange(size)).dtype
    return lambda rows, columns: entries(rows, columns, dtype), dtype


def _nearest_in_phase(phases: Array, targets: Array) -> Array:
    """For each target, the place of the nearest of the phases, on a circle of length 1."""
    order = np.argsort(phases)
    around = np.concatenate([phases[order[-1:]] - 1, phases[order], phases[order[:1]] + 1])
    return order[(np.searchsorted((around[1:] + around[:-1]) / 2, targets) - 1) % len(order)]
