"""A matrix as named plain arrays: the versioned form that files and pickles share (docs/file-format.md)."""

import math
from collections.abc import Mapping

import numpy as np

from hodlrkit.geometry._tree import Tree
from hodlrkit.hodlr._origin import Origin
from hodlrkit.hodlr._storage import Level, Storage
from hodlrkit.support._checks import Array, all_finite

VERSION = 1

_SIDES = ("upper", "lower")


def to_arrays(storage: Storage, origin: Origin) -> dict[str, Array]:
    arrays: dict[str, Array] = {
        "version": np.array(VERSION, np.int64),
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


def require_known_version(arrays: Mapping[str, Array]) -> None:
    version = int(_Fields(arrays).take("version", np.int64, ()))
    if version > VERSION:
        raise ValueError(
            f"it has format version {version}, and this hodlrkit reads up to {VERSION}. Upgrade hodlrkit."
        )
    if version < 1:
        raise ValueError(f"it has format version {version}, which does not exist.")


def from_arrays(arrays: Mapping[str, Array]) -> tuple[Storage, Origin]:
    """Check all that compiled code relies on. A ValueError's message goes on from "Cannot load …: "."""
    require_known_version(arrays)
    fields = _Fields(arrays)
    fields.take("version", np.int64, ())
    hermitian = bool(fields.counts("symmetric", (), 1))
    tree = _tree(fields)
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
    if fields.unread:
        raise ValueError(f"it has an array {min(fields.unread)!r} that does not belong to its matrix.")
    return Storage.from_sides(tree, leaves, sides), origin


class _Fields:
    def __init__(self, arrays: Mapping[str, Array]) -> None:
        self._arrays, self.unread = arrays, set(arrays)

    def length(self, name: str) -> int:
        return (*self._find(name).shape, 0)[0]

    def take(self, name: str, dtype: type, shape: tuple[int, ...]) -> Array:
        array = self._find(name)
        if not np.can_cast(array.dtype, dtype, "equiv"):
            raise ValueError(f"its array {name!r} holds {array.dtype} in place of {np.dtype(dtype)}.")
        if array.shape != shape:
            raise ValueError(f"its array {name!r} has shape {array.shape} in place of {shape}.")
        if array.dtype.kind in "fc" and not all_finite(array):
            raise ValueError(f"its array {name!r} has a NaN or an infinity.")
        self.unread.discard(name)
        # joblib and Dask hand back read-only or mapped arrays, which compiled code does not take.
        return np.require(array, dtype, ["C", "A", "W", "E"])

    def counts(self, name: str, shape: tuple[int, ...], largest: float) -> Array:
        array = self.take(name, np.int64, shape)
        if not ((array >= 0) & (array <= largest)).all():
            raise ValueError(f"its array {name!r} has a value outside the range 0 to {largest}.")
        return array

    def _find(self, name: str) -> Array:
        if name not in self._arrays:
            raise ValueError(f"it lacks the array {name!r}.")
        return np.asarray(self._arrays[name])


def _tree(fields: _Fields) -> Tree:
    size, leaf_count = fields.length("order"), fields.length("leaves")
    order = fields.counts("order", (size,), size - 1)
    if not np.bincount(order, minlength=size).all():
        raise ValueError("its array 'order' repeats an index.")
    if leaf_count.bit_count() != 1 or leaf_count > size:
        raise ValueError(
            f"it has {leaf_count} leaves for {size} rows, in place of a power of two up to that."
        )
    return Tree(order, leaf_count.bit_length() - 1)


def _origin(fields: _Fields) -> Origin:
    kl = fields.take("kl", np.float64, (min(fields.length("kl"), 1),))
    advice = fields.take("advice", np.uint8, (fields.length("advice"),)).tobytes().decode(errors="replace")
    return Origin(int(fields.counts("matvecs", (), math.inf)), float(kl[0]) if len(kl) else None, advice)
