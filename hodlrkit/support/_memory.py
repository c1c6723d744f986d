"""Refuse a request that cannot fit in memory before it starts, and read the limits that a job runs under.

Containers and schedulers such as Slurm set their limits through Linux's control groups, which psutil does
not read. The groups nest, and the limit of each one above a process binds it too.
"""

import math
import re
import sys
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from numpy.typing import DTypeLike

from hodlrkit.support._checks import Array, as_positive

# A request this small is not worth the time of asking the system what is free.
_ALWAYS_FITS = 64 * 2**20
_CACHE_LINE = 64
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS_ROOT = Path("/sys/fs/cgroup")


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def available_bytes() -> float:
    """The least of free memory and what the limits on the process and on its control groups leave."""
    limits = [psutil.virtual_memory().available]
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        for resource, counted in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (cap := process.rlimit(resource)[0]) != psutil.RLIM_INFINITY:
                limits.append(cap - counted)
        for group in _control_groups("memory"):
            for limit in _numbers_in(group / "memory.max") + _numbers_in(group / "memory.limit_in_bytes"):
                limits.append(limit - max(used.rss, _held_by(group)))
    return max(min(limits), 0)


def cpu_quota() -> float:
    """How many cores' worth of time the control groups allow."""
    quotas = [math.inf]
    for group in _control_groups("cpu"):
        version_2 = _numbers_in(group / "cpu.max")
        version_1 = _numbers_in(group / "cpu.cfs_quota_us") + _numbers_in(group / "cpu.cfs_period_us")
        if len(found := version_2 or version_1) == 2:
            allowed_time, period = found
            quotas.append(allowed_time / period)
    return min(quotas)


def _control_groups(controller: str) -> list[Path]:
    """The folders of the groups that hold this process, of version 2 or 1. Some may not exist."""
    groups = []
    for line in _read(_OWN_GROUPS).splitlines():
        _, controllers, path = line.split(":", 2)
        # Version 2 has one tree, and names no controller. Version 1 has a tree for each.
        if controllers == "" or controller in controllers.split(","):
            root = _GROUPS_ROOT / (controller if controllers else "")
            own = Path(path.lstrip("/"))
            groups += [root / each for each in (own, *own.parents)]
    return groups


def _held_by(group: Path) -> int:
    """The bytes that all the group's processes hold, without cached files, which the system can drop."""
    found = re.search(r"^(?:anon|total_rss) (\d+)$", _read(group / "memory.stat"), re.MULTILINE)
    return int(found[1]) if found else 0


def _numbers_in(path: Path) -> list[int]:
    """A file's numbers. The "max" or -1 that stands for no limit is left out."""
    return [int(word) for word in _read(path).split() if word.isdigit()]


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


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


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    room = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % _CACHE_LINE)
