"""A multiscale factor as named plain arrays: the form that files and pickles share (docs/file-format.md)."""

from collections.abc import Mapping

import numpy as np

from hodlrkit.geometry._separation import concatenated_ranges
from hodlrkit.geometry._tree import read_tree
from hodlrkit.multiscale._basis import Basis
from hodlrkit.multiscale._factor import SparseFactor
from hodlrkit.multiscale._factor_rows import Rows
from hodlrkit.support._checks import Array
from hodlrkit.support._fields import Fields

#: The first version of the file format that has this kind of matrix.
VERSION = 2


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
        for name, parts in zip(Rows._fields, zip(*runs, strict=True), strict=True):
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
    factor = SparseFactor(basis, [[_rows(fields, basis, level)] for level in range(tree.depth + 1)])
    kl = float(fields.take("kl", np.float64, ()))
    fields.require_all_read()
    return factor, kl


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
