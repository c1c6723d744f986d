"""Notice early that ranks do not stay low."""

from hodlrkit.geometry._tree import Tree
from hodlrkit.hodlr._storage import Storage
from hodlrkit.support._errors import PerformanceWarning, warn
from hodlrkit.support._memory import as_limit, format_bytes, require_memory

_HIGH_RANK = 1500
_LARGE_SIZE = 3000
_REMEDY = "Loosen tol or max_kl, cap rank, or pass max_bytes to set the limit yourself."


class Limits:
    """Watches one construction. An explicit ``max_bytes`` replaces the free memory and ends the warnings."""

    def __init__(self, tree: Tree, itemsize: int, max_bytes: float | None) -> None:
        self._tree, self._itemsize = tree, itemsize
        self._max_bytes = None if max_bytes is None else as_limit(max_bytes)
        self._is_quiet = max_bytes is not None
        self._dense = tree.size**2 * itemsize
        self._leaves = tree.slot_count * tree.width * itemsize
        remedy = "Lower leaf_size, or pass max_bytes to set the limit yourself."
        require_memory(self._leaves, f"Storing leaves of {tree.width:,} rows", remedy, self._max_bytes)

    def allow_rank(self, level: int, rank: int) -> None:
        """Call before a level's blocks grow to this rank."""
        tree = self._tree
        # Finer levels are taken to lose rank as a surface's do, by √2 each.
        finer = range(level, tree.depth)
        ranks = sum(min(rank * 0.5 ** ((other - level) / 2), tree.node_length(other + 1)) for other in finer)
        needed = self._leaves + ranks * tree.slot_count * self._itemsize
        what = f"The ranks of A do not stay low: at rank {rank:,}, H"
        require_memory(needed, what, _REMEDY, self._max_bytes)
        if rank > _HIGH_RANK and not self._is_quiet:
            self._is_quiet = True
            warn(
                f"{what} needs about {format_bytes(needed)}, and at full rank more than "
                f"{format_bytes(self._dense)}. {_REMEDY}",
                PerformanceWarning,
            )

    def allow_factors(self, entries: int) -> None:
        """Call before making factors whose size is known."""
        require_memory(self._leaves + entries * self._itemsize, "H", _REMEDY, self._max_bytes)

    def review(self, storage: Storage) -> None:
        """Call on the finished matrix."""
        if self._max_bytes is not None:
            require_memory(storage.nbytes, "H", _REMEDY, self._max_bytes)
        is_large = self._tree.size >= _LARGE_SIZE and self._tree.depth > 0
        if is_large and storage.nbytes > 0.6 * self._dense and not self._is_quiet:
            warn(
                f"Compression does not pay: with ranks up to {max(storage.level_ranks):,}, H takes "
                f"{format_bytes(storage.nbytes)} and a dense matrix {format_bytes(self._dense)}. {_REMEDY}",
                PerformanceWarning,
            )
