"""The compiled copy between the caller's order and the tree's."""

from hodlrkit.compiled._jit import entry_point
from hodlrkit.support._checks import Array

_TILE = 64


@entry_point
def gather(source: Array, indices: Array, target: Array) -> None:
    """``target[:] = source[:, indices]`` for any strides, in tiles, as one of them is often transposed."""
    for start in range(0, len(indices), _TILE):
        for i in range(source.shape[0]):
            for j in range(start, min(start + _TILE, len(indices))):
                target[i, j] = source[i, indices[j]]
