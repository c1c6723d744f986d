"""A matrix as named plain arrays: the versioned form that files and pickles share (docs/file-format.md)."""

import math
from collections.abc import Mapping

import numpy as np

from hodlrkit.geometry._tree import read_tree
from hodlrkit.hodlr._storage import Level, Origin, Storage
from hodlrkit.support._checks import Array, Fields

_SIDES = ("upper", "lower")


def to_arrays(storage: Storage, origin: Origin) -> dict[str, Array]:
    arrays: dict[str, Array] = {
        "version": np.array(2, np.int64),
        "kind": np.frombuffer(b"HODLR", np.uint8),
        "symmetric": np.array(storage.hermitian, np.int64),
        "matvecs": np.array(origin.matvecs, np.int64),
        "kl": np.array([] if origin.kl is None else [origin.kl], np.float64),
        "advice": np.frombuffer(origin.advice.encode(), np.uint8),
        "order": storage.tree.order.astype(np.int64, copy=False),
        "leaves": storage.leaves,
    }
    for name, side in zip(_SIDES, storage.sides, strict=False):
        for index, level in enumerate(side):
            arrays[f"{name}_{index}_ranks"] = level.ranks.astype(np.int64, copy=False)
            arrays[f"{name}_{index}_first"] = level.first
            arrays[f"{name}_{index}_second"] = level.second
    return arrays


def in_oldest_version(arrays: dict[str, Array], storage: Storage) -> dict[str, Array]:
    """Version 1, which every release reads, has the same arrays but promises SVD form."""
    if not all(level.is_in_svd_form() for side in storage.sides for level in side):
        return arrays
    return {name: array for name, array in arrays.items() if name != "kind"} | {
        "version": np.array(1, np.int64)
    }


def from_arrays(arrays: Mapping[str, Array]) -> tuple[Storage, Origin]:
    """Check all that compiled code relies on. A ValueError's message goes on from "Cannot load …: "."""
    fields = Fields(arrays)
    if fields.kind() != "HODLR":
        raise ValueError("it does not hold a HODLR matrix.")
    hermitian = bool(fields.counts("symmetric", (), 1))
    tree = read_tree(fields, fields.length("leaves"))
    dtype = np.complex128 if np.iscomplexobj(arrays["leaves"]) else np.float64
    leaves = fields.take("leaves", dtype, (tree.leaf_count, tree.width, tree.width))

    def level(name: str, index: int) -> Level:
        length = tree.node_length(index + 1)
        ranks = fields.counts(f"{name}_{index}_ranks", (2**index,), length)
        shape = (int(ranks.sum()), length)
        return Level(
            ranks, *(fields.take(f"{name}_{index}_{end}", dtype, shape) for end in ("first", "second"))
        )

    sides = [[level(name, index) for index in range(tree.depth)] for name in _SIDES[: 2 - hermitian]]
    origin = _origin(fields)
    fields.require_all_read()
    return Storage.from_sides(tree, leaves, sides), origin


def _origin(fields: Fields) -> Origin:
    kl = fields.take("kl", np.float64, (min(fields.length("kl"), 1),))
    advice = fields.text("advice")
    return Origin(int(fields.counts("matvecs", (), math.inf)), float(kl[0]) if len(kl) else None, advice)
