"""Read the named arrays of a file or a pickle, trusting none of them."""

from collections.abc import Mapping

import numpy as np

from hodlrkit.support._checks import Array, all_finite

NEWEST_VERSION = 2


class Fields:
    """A ValueError's message goes on from "Cannot load …: "."""

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        self._arrays, self._unread = arrays, set(arrays)

    def version(self) -> int:
        version = int(self.take("version", np.int64, ()))
        if version > NEWEST_VERSION:
            raise ValueError(
                f"it has format version {version}, and this hodlrkit reads up to {NEWEST_VERSION}. Upgrade "
                "hodlrkit."
            )
        if version < 1:
            raise ValueError(f"it has format version {version}, which does not exist.")
        return version

    def kind(self) -> str:
        """The name of the matrix's class. Version 1 had only one."""
        return "HODLR" if self.version() == 1 else self.text("kind")

    def length(self, name: str, axis: int = 0) -> int:
        """An array's length along an axis, or 0 if it has no such axis."""
        shape = self._find(name).shape
        return shape[axis] if axis < len(shape) else 0

    def text(self, name: str) -> str:
        return self.take(name, np.uint8, (self.length(name),)).tobytes().decode(errors="replace")

    def take(self, name: str, dtype: type, shape: tuple[int, ...]) -> Array:
        array = self._find(name)
        if not np.can_cast(array.dtype, dtype, "equiv"):
            raise ValueError(f"its array {name!r} holds {array.dtype} in place of {np.dtype(dtype)}.")
        if array.shape != shape:
            raise ValueError(f"its array {name!r} has shape {array.shape} in place of {shape}.")
        if array.dtype.kind in "fc" and not all_finite(array):
            raise ValueError(f"its array {name!r} has a NaN or an infinity.")
        self._unread.discard(name)
        # joblib and Dask hand back read-only or mapped arrays, which compiled code does not take.
        return np.require(array, dtype, ["C", "A", "W", "E"])

    def counts(self, name: str, shape: tuple[int, ...], largest: float) -> Array:
        array = self.take(name, np.int64, shape)
        if not ((array >= 0) & (array <= largest)).all():
            raise ValueError(f"its array {name!r} has a value outside the range 0 to {largest}.")
        return array

    def require_all_read(self) -> None:
        if self._unread:
            raise ValueError(f"it has an array {min(self._unread)!r} that does not belong to its matrix.")

    def _find(self, name: str) -> Array:
        if name not in self._arrays:
            raise ValueError(f"it lacks the array {name!r}.")
        return np.asarray(self._arrays[name])
