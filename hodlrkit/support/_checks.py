"""Turn what callers pass, and what files hold, into clean values, or say what is wrong with it."""

import logging
import math
import numbers
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

from hodlrkit.support._errors import logger, printable

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | None
Reporter: TypeAlias = Callable[[str, int, int], object]
Progress: TypeAlias = bool | Reporter | None

EPS = float(np.finfo(np.float64).eps)
#: How far rounding may have moved a number, relative to its size.
ROUNDING = 4 * EPS
#: The newest format of files and pickles.
NEWEST_VERSION = 4
_SECONDS_BETWEEN_LINES = 1.0


def as_rng(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be None, a non-negative integer or a numpy.random.Generator, not {rng!r}."
        ) from None


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def as_positive(value: Any, name: str, below: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 < float(value) < below:
        limit = "finite" if below == math.inf else f"below {below:g}"
        raise ValueError(f"{name} must be positive and {limit}, not {value}.")
    return float(value)


def as_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def as_reporter(progress: Progress) -> Reporter:
    """Return a function of (stage, done, total). A total is an upper bound: a stage may end early."""
    if callable(progress):
        return progress
    if progress is not None and not isinstance(progress, bool):
        raise TypeError(
            f"progress must be True, False or a function of (stage, done, total), not {progress!r}."
        )
    if not progress:
        return lambda stage, done, total: logger.debug("%s: %d of %d", printable(stage), done, total)

    shown = logger
    if not (logger.hasHandlers() and logger.isEnabledFor(logging.INFO)):
        # The caller asked to see progress, so it must not depend on how logging is set up.
        shown = logging.Logger(logger.name)
        shown.addHandler(logging.StreamHandler())
    last_stage = ""
    last_time = 0.0

    def report(stage: str, done: int, total: int) -> None:
        nonlocal last_stage, last_time
        now = time.monotonic()
        if stage != last_stage or done == total or now - last_time >= _SECONDS_BETWEEN_LINES:
            shown.info("%s: %d of %d", printable(stage), done, total)
            last_stage, last_time = stage, now

    return report


def as_numbers(values: Any, name: str, *, allow_complex: bool = False, finite: bool = True) -> Array:
    """Return a float64 or complex128 array, which may be the caller's own: never write to it."""
    if _has_masked_entries(values):
        raise ValueError(f"{name} has masked entries. Drop them or fill them in first.")
    if isinstance(values, LinearOperator):
        raise TypeError(f"{name} is an operator. Pass an array.")
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths. Pass a rectangular array.") from None
    if array.dtype.kind == "O":
        array = _from_objects(array, name)
    if array.dtype.kind in "mM":
        raise TypeError(_dates_message(name))
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} holds text or other non-numbers ({array.dtype}). Convert it to floats.")
    if array.dtype.kind == "c" and not allow_complex:
        raise TypeError(f"{name} is complex. Pass real numbers.")
    array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)
    if finite and not all_finite(array):
        where = ", ".join(map(str, np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]))
        raise ValueError(f"{name} has a NaN or an infinity at index {where}. Drop it or fill it in.")
    return array


def all_finite(array: Array) -> bool:
    # If the sum is finite then so is every entry, and no temporary array is needed to find that out.
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(np.isfinite(array.sum()) or np.isfinite(array).all())


def as_points(points: Any, name: str = "points") -> Array:
    """Return a private (n, d) copy."""
    array = as_numbers(points, name)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must have shape (n,) or (n, d), not {array.shape}.")
    if array.size == 0:
        raise ValueError(f"{name} is empty (shape {array.shape}). Pass at least one point.")
    return np.array(array.reshape(len(array), -1), order="C")


def as_vectors(values: Any, size: int, name: str) -> Array:
    """Return one vector (size,) or a block of columns (size, k), real or complex."""
    array = as_numbers(values, name, allow_complex=True)
    if array.ndim not in (1, 2) or len(array) != size:
        raise ValueError(f"{name} must have shape ({size},) or ({size}, k), not {array.shape}.")
    return array


def as_indices(values: Any, size: int, name: str) -> Array:
    """Return a vector of indices in range(size). Negative ones count from the end."""
    if _has_masked_entries(values):
        raise ValueError(f"{name} has masked entries. Drop them first.")
    indices = np.atleast_1d(np.asarray(values))
    if indices.ndim != 1 or (indices.dtype.kind not in "iu" and indices.size):
        raise TypeError(
            f"{name} must be a sequence of integers, not {indices.dtype} of shape {indices.shape}."
        )
    if indices.size and not -size <= indices.min() <= indices.max() < size:
        raise ValueError(f"{name} has an index outside the matrix, which has {size} rows.")
    return indices.astype(np.int64) % size


def by_real_parts(multiply: Callable[[Array], Array], block: Array, dtype: np.dtype[Any]) -> Array:
    """Apply a linear map that takes only blocks of its own dtype to a real or complex block."""
    if dtype.kind == "c" or block.dtype.kind != "c":
        return multiply(block.astype(dtype, copy=False))
    parts = multiply(np.ascontiguousarray(block).view(np.float64))
    return np.ascontiguousarray(parts).view(np.complex128)


def _has_masked_entries(values: Any) -> bool:
    """Whether a mask hides anything, also inside nested lists, where ``np.asarray`` would drop it."""
    if isinstance(values, np.ndarray) and values.dtype.kind == "O" and not np.ma.isMaskedArray(values):
        values = list(values.flat)
    if not isinstance(values, list | tuple | deque):
        return bool(np.ma.isMaskedArray(values) and np.ma.is_masked(values))
    # Looking at the types first keeps a long list of plain numbers quick.
    if all(issubclass(kind, numbers.Number) for kind in set(map(type, values))):
        return False
    return any(map(_has_masked_entries, values))


def _from_objects(array: Array, name: str) -> Array:
    """Convert an array of Python objects, as pandas makes of mixed columns, if all of them are numbers."""
    for item in array.flat:
        if hasattr(item, "isoformat") or hasattr(item, "total_seconds"):
            raise TypeError(_dates_message(name))
        if not isinstance(item, numbers.Number | np.bool_):
            raise TypeError(f"{name} holds {item!r}, which is not a number. Convert it to floats.")
    is_complex = any(isinstance(item, complex) for item in array.flat)
    return array.astype(np.complex128 if is_complex else np.float64)


def _dates_message(name: str) -> str:
    return (
        f"{name} holds dates or durations. Convert them to numbers in the kernel's unit, "
        "such as (t - t.min()) / np.timedelta64(1, 'h')."
    )


class Fields:
    """The named arrays of a file or a pickle, none of them trusted. Errors go on from "Cannot load …: "."""

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        self._arrays = arrays
        self._unread = set(arrays)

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
            raise ValueError(f"it has an array {min(self._unread)!r} that does not belong in it.")

    def _find(self, name: str) -> Array:
        if name not in self._arrays:
            raise ValueError(f"it lacks the array {name!r}.")
        return np.asarray(self._arrays[name])
