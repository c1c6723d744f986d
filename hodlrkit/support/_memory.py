"""Memory: refuse a request that cannot fit before it starts, and align arrays to the cache."""

import contextlib
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from numpy.typing import DTypeLike

from hodlrkit.support._checks import Array, as_positive

# A request this small is not worth the time of asking the system what is free.
_ALWAYS_FITS = 64 * 2**20
# Where versions 2 and 1 of Linux's control groups state a container's limit, which psutil does not read.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def available_bytes() -> float:
    """The least of free memory and what the process's and the container's limits leave."""
    limits = [psutil.virtual_memory().available]
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        for resource, counted in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (cap := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                limits.append(cap - counted)
        for path in _CONTAINER_LIMITS:
            # The file is missing outside a container, and says "max" if there is no limit.
            with contextlib.suppress(OSError, ValueError):
                limits.append(int(Path(path).read_text()) - used.rss)
    return max(min(limits), 0)


def require_memory(needed: float, what: str, remedy: str, max_bytes: float | None = None) -> None:
    """Raise MemoryError if ``what`` needs more than ``max_bytes``, by default the memory available."""
    if max_bytes is None:
        if needed <= _ALWAYS_FITS:
            return
        limit, source = available_bytes(), "available"
    else:
        limit, source = as_limit(max_bytes), "that max_bytes allows"
    if needed > limit:
        raise MemoryError(
            f"{what} needs about {format_bytes(needed)}, more than the {format_bytes(limit)} {source}. "
            f"{remedy}"
        )


def require_dense(
    shape: tuple[int, int], dtype: Any, remedy: str, max_bytes: float | None = None, copies: int = 1
) -> None:
    needed = copies * shape[0] * shape[1] * dtype.itemsize
    require_memory(needed, f"Making a dense {shape[0]:,} × {shape[1]:,} array", remedy, max_bytes)


def as_limit(max_bytes: float) -> float:
    return math.inf if max_bytes == math.inf else as_positive(max_bytes, "max_bytes")


_CACHE_LINE = 64


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
    room = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % _CACHE_LINE)
