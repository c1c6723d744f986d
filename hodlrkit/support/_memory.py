"""Refuse a request that cannot fit before it starts to allocate."""

import contextlib
import math
import os
import sys
from pathlib import Path
from typing import Any

from hodlrkit.support._checks import as_positive

# Asking the system costs more than a request this small.
_ALWAYS_FITS = 64 * 2**20


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def available_bytes() -> float:
    """The least of free memory and what the process's and the container's limits leave."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    if sys.platform == "linux":
        import resource

        with contextlib.suppress(OSError, KeyError):
            limits.append(_kilobyte_fields("/proc/meminfo")["MemAvailable"])
        with contextlib.suppress(OSError, KeyError):
            used = _kilobyte_fields("/proc/self/status")
            for limit, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
                if (cap := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
                    limits.append(cap - used[field])
            with contextlib.suppress(ValueError):
                limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - used["VmRSS"])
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


def _kilobyte_fields(path: str) -> dict[str, int]:
    rows = (line.split() for line in Path(path).read_text().splitlines() if line.endswith(" kB"))
    return {row[0].rstrip(":"): 1024 * int(row[1]) for row in rows}
