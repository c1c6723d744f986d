"""Keep the probes that are under way at one time within a memory limit."""

import math

from hodlrkit.linalg._tasks import Result, Task
from hodlrkit.support._memory import as_limit, available_bytes, require_memory
from hodlrkit.support._threads import split_range

# The vectors of length n that one probe keeps alive: Lanczos blocks, and the stages of a product with X.
_VECTORS_PER_PROBE = 12
# More at once than this would hardly be quicker.
_DEFAULT_BYTES = 5 * 2**30
# Wider blocks would only make the quadrature's eigenproblems dearer.
_WIDEST_BLOCK = 32
# Rounding errors are measured within a block, which takes several columns.
_FEWEST_COLUMNS = 4
# Beyond this many entries in a measure's bases, Lanczos orthogonalizes against the last two blocks only.
_LARGEST_BASIS = 2**23


class Workspace:
    """Room for ``columns`` probes of length ``size``. Tasks that do not fit wait for their turn."""

    def __init__(self, size: int, max_bytes: float | None) -> None:
        self._size, self._used, probe = size, 0, 8.0 * _VECTORS_PER_PROBE * size
        least = min(size, _FEWEST_COLUMNS)
        require_memory(least * probe, f"A block of {least} probes", "Raise max_bytes.", max_bytes)
        self.bytes = min(_DEFAULT_BYTES, available_bytes() / 2) if max_bytes is None else as_limit(max_bytes)
        # A tenth is left for the Lanczos bases.
        self.columns = int(max(least, min(0.9 * self.bytes / probe, 2**20)))

    def admit(self, columns: int, task: Task[Result]) -> Task[Result]:
        """Start a task of so many probes once there is room for it."""
        while self._used and self._used + columns > self.columns:
            yield None
        self._used += columns
        result = yield from task
        self._used -= columns
        return result

    def block_widths(self, probes: int) -> list[int]:
        """Cut the probes into blocks that fit."""
        # In a small matrix one block has less variance than several, and soon spans the whole space.
        widest = 4 * _WIDEST_BLOCK if self._size <= 4 * probes else _WIDEST_BLOCK
        return [
            end - start for start, end in split_range(probes, math.ceil(probes / min(widest, self.columns)))
        ]

    def keeps_basis(self, probes: int, steps: int) -> bool:
        entries = self._size * min(self._size, probes * steps)
        return entries <= _LARGEST_BASIS and 8 * entries <= self.bytes / 30
