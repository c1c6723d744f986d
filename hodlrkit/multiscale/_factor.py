"""The factor W of H = W Wᵀ. Its inverse is sparse: it changes basis, then takes each regression's residual.

Solves with W are sparse products, and products with W are triangular solves that go from the root down.
Cost: two operations for each stored number and vector. Files and pickles hold the factor as named plain
arrays (docs/file-format.md).
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from hodlrkit.geometry._separation import concatenated_ranges
from hodlrkit.geometry._tree import Tree, read_tree
from hodlrkit.multiscale._basis import Basis
from hodlrkit.multiscale._dense_level import DenseLevel, variables_of
from hodlrkit.multiscale._layouts import Rows
from hodlrkit.support._checks import Array, Fields
from hodlrkit.support._memory import require_memory
from hodlrkit.support._threads import run_tasks, split_range, worker_count

# A task takes at most this many vectors: more would only crowd the cache.
_VECTORS_PER_TASK = 32


@dataclass(frozen=True, eq=False)
class SparseFactor:
    """``levels`` has the rows of each level in a few runs, root first. White noise is in that order too.

    The levels above a dense one have none.
    """

    basis: Basis
    levels: list[list[Rows | DenseLevel]]

    @property
    def nbytes(self) -> int:
        runs = [rows for level in self.levels for rows in level]
        return sum(each.nbytes for each in runs) + sum(
            each.nbytes for each in (*self.basis.rotations, self.basis.scales)
        )

    @property
    def is_dense(self) -> bool:
        """Whether the leaves are the dense level, so that H is A to rounding."""
        return isinstance(self.levels[-1][0], DenseLevel)

    def rows_of(self, level: int) -> list[Rows]:
        return [
            rows
            for run in self.levels[level]
            for rows in (run.rows() if isinstance(run, DenseLevel) else [run])
        ]

    def logdet(self) -> float:
        """log det H."""
        pivots = sum(np.log(rows.pivots()).sum() for level in self.levels for rows in level)
        return float(2 * (np.log(self.basis.scales).sum() - pivots))

    def solve(self, columns: Array, transposed: bool) -> Array:
        """W⁻¹ or W⁻ᵀ times an (n, k) block."""
        if transposed:
            return _in_tasks(lambda white: self._down(white, False) / self.basis.scales[:, None], columns)
        return _in_tasks(lambda values: self._up(values / self.basis.scales[:, None], False), columns)

    def multiply(self, columns: Array, transposed: bool) -> Array:
        """W or Wᵀ times an (n, k) block."""
        if transposed:
            return _in_tasks(lambda values: self._up(values * self.basis.scales[:, None], True), columns)
        return _in_tasks(lambda white: self._down(white, True) * self.basis.scales[:, None], columns)

    def marginal(self, depth: int) -> "SparseFactor":
        """The factor of the variables of a level above the leaves. The scales must all be equal.

        Each level is regressed only on itself and those above it, so this is the leading part of W.
        """
        rotations = self.basis.rotations[: depth + 1]
        size = 2**depth * rotations[-1].shape[1]
        basis = Basis(Tree(np.arange(size), depth), self.basis.scales[:size], rotations)
        return SparseFactor(basis, self.levels[: depth + 1])

    def inverse_diagonal(self) -> Array:
        """The diagonal of H⁻¹, from the root down.

        A point lies in one box of each level, so only each box's own block of the rows' Gram matrix counts.
        """
        from hodlrkit.multiscale._factor_loops import add_own_blocks

        inherited = np.zeros((1, 0, 0))
        for level, rotations in enumerate(self.basis.rotations):
            blocks, coarse = np.zeros(rotations.shape), inherited.shape[1]
            blocks[:, :coarse, :coarse] = inherited
            for rows in self.rows_of(level):
                add_own_blocks(rows, blocks, np.empty(rows.widths.max() + 1, np.int64))
            rotated = rotations @ blocks
            if level < self.basis.tree.depth:
                by_child = 2 * len(rotations), -1, rotations.shape[2]
                inherited = rotated.reshape(by_child) @ rotations.reshape(by_child).mT
        at_slots = np.vecdot(rotated, rotations).ravel()
        return at_slots[self.basis.tree.slots] / self.basis.scales**2

    def _up(self, values: Array, invert: bool) -> Array:
        """From the points to the root, which gives white noise."""
        white, variables = np.empty(values.shape), self.basis.to_leaves(values)
        end = len(white)
        for level in reversed(range(len(self.levels))):
            for rows in reversed(self.levels[level]):
                start = end - rows.heights.sum()
                _apply(rows, variables, white[start:end], transposed=invert, invert=invert)
                end = start
            variables = self.basis.to_parents(variables, level) if level else variables
        return white

    def _down(self, white: Array, invert: bool) -> Array:
        """From the root to the points."""
        white = np.array(white, order="C")
        variables, start = np.empty((0, 0, white.shape[1])), 0
        for level in range(len(self.levels)):
            variables = self.basis.from_parents(variables, level)
            for rows in self.levels[level]:
                end = start + rows.heights.sum()
                _apply(rows, variables, white[start:end], transposed=not invert, invert=invert)
                start = end
        return self.basis.from_leaves(variables)


def _apply(rows: Rows | DenseLevel, variables: Array, white: Array, transposed: bool, invert: bool) -> None:
    from hodlrkit.multiscale._factor_loops import apply_rows

    count = white.shape[1]
    variables = variables.reshape(-1, count)
    if isinstance(rows, DenseLevel):
        rows.apply(variables, white, transposed, invert)
    else:
        apply_rows(rows, variables, white, transposed, invert, np.empty(rows.widths.max() * count))


def _in_tasks(operation: Callable[[Array], Array], columns: Array) -> Array:
    out, count = np.empty(columns.shape), columns.shape[1]

    def task(run: tuple[int, int]) -> None:
        out[:, slice(*run)] = operation(columns[:, slice(*run)])

    # Waking a thread takes longer than a small block does.
    workers = worker_count() if columns.size > 2**13 else 1
    tasks_per_worker = math.ceil(count / (workers * _VECTORS_PER_TASK))
    if count:
        run_tasks(task, split_range(count, workers * tasks_per_worker))
    return out


#: The first versions of the file format that have this kind of matrix, and a dense level.
VERSION, DENSE_VERSION = 2, 4


def to_arrays(factor: SparseFactor, kl: float) -> dict[str, Array]:
    basis = factor.basis
    arrays: dict[str, Array] = {
        "version": np.array(VERSION, np.int64),
        "kind": np.frombuffer(b"Multiscale", np.uint8),
        "kl": np.array(kl, np.float64),
        "order": basis.tree.order.astype(np.int64, copy=False),
        "scales": basis.scales,
        "depth": np.array(basis.tree.depth, np.int64),
    }
    for level, runs in enumerate(factor.levels):
        arrays[f"level_{level}_rotations"] = basis.rotations[level]
        if runs and isinstance(runs[0], DenseLevel):
            arrays["version"] = np.array(DENSE_VERSION, np.int64)
            arrays["dense_level"], arrays["dense_factor"] = np.array(level, np.int64), runs[0].packed()
        elif runs:
            for name, parts in zip(Rows._fields, zip(*factor.rows_of(level), strict=True), strict=True):
                arrays[f"level_{level}_{name}"] = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return arrays


def from_arrays(arrays: Mapping[str, Array]) -> tuple[SparseFactor, float]:
    """Check all that compiled code relies on. A ValueError's message goes on from "Cannot load …: "."""
    fields = Fields(arrays)
    if fields.kind() != "Multiscale":
        raise ValueError("it does not hold a Multiscale matrix.")
    tree = read_tree(fields, 2 ** int(fields.counts("depth", (), 62)))
    scales = fields.take("scales", np.float64, (tree.size,))
    inner = fields.length("level_0_rotations", axis=1)
    if not (scales > 0).all() or (
        tree.depth and (inner % 2 or not 0 < inner // 2 <= tree.size >> tree.depth)
    ):
        raise ValueError("its scales or its number of coarse variables are out of range.")
    widths = [inner] * tree.depth + [tree.width]
    rotations = [
        fields.take(f"level_{level}_rotations", np.float64, (2**level, width, width))
        for level, width in enumerate(widths)
    ]
    basis = Basis(tree, scales, rotations)
    levels = _dense_levels(fields, basis) if fields.version() >= DENSE_VERSION else []
    levels += [[_rows(fields, basis, level)] for level in range(len(levels), tree.depth + 1)]
    kl = float(fields.take("kl", np.float64, ()))
    fields.require_all_read()
    return SparseFactor(basis, levels), kl


def _dense_levels(fields: Fields, basis: Basis) -> list[list[Rows | DenseLevel]]:
    """The levels from the root down to the dense one."""
    level = int(fields.counts("dense_level", (), basis.tree.depth))
    variables = variables_of(basis, level)
    counts = np.arange(1, len(variables) + 1)
    packed = fields.take("dense_factor", np.float64, (int(counts.sum()),))
    if not (packed[np.cumsum(counts) - 1] > 0).all():
        raise ValueError("its dense factor has a diagonal entry that is not positive.")
    require_memory(packed.nbytes, "Unpacking the dense factor", "Free some memory, or use a larger machine.")
    return [*([] for _ in range(level)), [DenseLevel.unpacked(variables, packed)]]


def _rows(fields: Fields, basis: Basis, level: int) -> Rows:
    prefix, (boxes, width, _) = f"level_{level}_", basis.rotations[level].shape
    groups = (max(fields.length(prefix + "heights"), 1),)
    heights, widths = (fields.counts(prefix + name, groups, boxes * width) for name in ("heights", "widths"))
    indices = fields.counts(prefix + "indices", (int(widths.sum()),), boxes * width - 1)
    rows = Rows(
        heights, widths, indices, fields.take(prefix + "values", np.float64, (int(heights @ widths),))
    )
    fine = concatenated_ranges(np.arange(boxes) * width + basis.coarse_count(level), basis.fine_counts(level))
    is_whole = (heights <= widths).all() and np.array_equal(
        indices[concatenated_ranges(np.cumsum(widths) - heights, heights)], fine
    )
    if not (is_whole and (rows.pivots() > 0).all()):
        raise ValueError(f"its level {level} does not give each fine variable one positive pivot, in order.")
    return rows
