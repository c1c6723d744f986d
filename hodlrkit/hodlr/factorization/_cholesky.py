"""The symmetric factorization H = W Wᴴ of a positive definite matrix, a block form of Cholesky's.

W is the product of the leaves' Cholesky factors L, the *triangles*, and one factor F for each inner node.
Divided on both sides by its children's factors, a node's block below the diagonal is Q Pᴴ with Q orthonormal.
With C Cᴴ = I − PᴴP,

    F = [[I, 0], [Q Pᴴ, I + Q (C − I) Qᴴ]].

The panel holds P on the first child and Q on the second, and C is the node's core.
Cost, for rank r: O(n r² log² n) to factorize, and O(n r log n) for each solve or product.

A leaf meets one block at every level, and so has as many basis rows as all those ranks together: about 70
on a line of 10⁵ points. On so short a stretch about 6 rows span them all to rounding. ``shrink_leaves`` finds
those by Gaussian elimination. Each leaf then has an orthonormal basis B, the panel holds coordinates in it,
and the inner nodes work on 6 columns a leaf instead of 50, as in an HSS matrix. That halves the time.

A triangular variant of Ambikasaran, O'Neil and Singh, "Fast symmetric factorization of hierarchical matrices
with applications", arXiv 1405.0223. For the leaves' bases: Xia, Chandrasekaran, Gu and Li, "Fast algorithms
for hierarchically semiseparable matrices", 2010.
"""

import functools

import numpy as np

from hodlrkit.hodlr._apply import fixed_probe
from hodlrkit.hodlr._storage import Origin, Storage, row_norms
from hodlrkit.hodlr.factorization._panel import (
    MULTIPLY,
    SKIP,
    SMALLER_H,
    SOLVE,
    Breakdown,
    Layout,
    LeafCrosses,
    Tallies,
    lay_out,
    sweep,
)
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import warn
from hodlrkit.support._memory import require_memory
from hodlrkit.support._threads import run_tasks, split_range, task_count

# If diagonal entries exceed their squared pivots by more than this, the pivots understate ‖H⁻¹‖.
_SMALL_PIVOTS = 300
# The log-determinant's largest error over its typical one, and what shrinking the leaves does to both. These
# factors come from comparisons with dense results.
_LOGDET_ROUNDINGS, _SHRUNK_ROUNDING = 30, 4
# Beyond this error, a likelihood is not good to 0.01 nat.
_HARMLESS_LOGDET_ERROR = 0.009

# The relative error allowed in a leaf's rows. It is just above the rounding errors that they come with.
_TOLERANCE = 16 * EPS
# With fewer leaves, the time saved would not repay the time to compile.
_LEAST_LEAVES = 128
# Shrinking is tried if the ranks allow this share of a leaf's width. It pays if a sample of the leaves then
# needs at most this share of their rows, and the second share of their width.
_LARGEST_SHARE, _LARGEST_WIDTH = 0.33, 0.5
_SAMPLED_LEAVES = 8
_CACHE_LINE = 64


class Cholesky:
    """W for one matrix. The methods take rows in slot order, and overwrite them with their results.

    Making it raises ``Breakdown`` at the first block on the diagonal that is not positive definite.
    """

    def __init__(self, storage: Storage, may_shrink: bool = True) -> None:
        self.storage = storage
        self.layout = lay_out(storage, storage.node_ranks)
        crosses = shrink_leaves(storage, self.layout) if may_shrink else None
        crosses = crosses or LeafCrosses.none(storage.dtype)
        self.is_shrunk = bool(crosses.counts.any())
        if self.is_shrunk:
            self.layout = self.layout._replace(columns=np.concatenate([[0], np.cumsum(crosses.counts)]))
        self._max_rank = int(max(self.layout.ranks.max(), crosses.counts.max(initial=0)))
        self._allocate()
        self._flops_per_vector = 2 * storage.leaves.size + 6 * self.panel.size
        tallies = self._factorize(crosses)
        self.logdet = 2 * float(tallies.log_pivots.sum())
        #: The largest √(Σ ‖pₖ‖² ‖qₖ‖²) of a node. Since ‖Σ qₖpₖᴴ‖ < 1, a large value means cancellation.
        self.growth = float(np.sqrt(tallies.growth.max()))
        # The root mean square of the diagonal entries over their squared pivots.
        self._pivot_ratio = float(np.sqrt(tallies.squared_ratios.sum() / storage.tree.size))

    def _allocate(self) -> None:
        from hodlrkit.compiled._packed import packed_length

        tree, dtype, layout = self.storage.tree, self.storage.dtype, self.layout
        height, columns = int(layout.tops.max()), int(layout.columns[-1])
        triangle, basis_rows = packed_length(tree.width), columns if self.is_shrunk else 0
        items = tree.leaf_count * triangle + basis_rows * tree.width + height * columns + layout.cores[-1]
        require_memory(items * dtype.itemsize, "Factorizing H", SMALLER_H)
        self.triangles = np.empty((tree.leaf_count, triangle), dtype)
        self.bases = np.empty((basis_rows, tree.width), dtype)
        self.panel = self.empty_coordinates(height)
        self.cores = np.empty(layout.cores[-1], dtype)

    def _factorize(self, crosses: LeafCrosses) -> Tallies:
        from hodlrkit.compiled._low_rank import work_size
        from hodlrkit.hodlr.factorization._cholesky_loops import factorize

        storage, tree, height = self.storage, self.storage.tree, len(self.panel)
        given = (storage.table, storage.leaves, tree.padded_leaves, crosses, self.layout)
        tallies = Tallies(*np.zeros((3, 2 * tree.leaf_count)))
        size = work_size(self._max_rank, 2 * height) + tree.width * (tree.width + 1)

        def step(node: int, below: bool, _: slice) -> None:
            if failed := factorize(*given, *self.arrays, tallies, node, below, np.empty(size, storage.dtype)):
                raise Breakdown(tree, failed)

        sweep(step, tree.depth, self._flops_per_vector * (height + tree.width), upward=True)
        return tallies

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.triangles, self.bases, self.panel, self.cores

    def empty_coordinates(self, count: int) -> Array:
        """Room for ``count`` rows of the panel's length. Their stride is no multiple of the cache's size."""
        columns = self.layout.columns[-1]
        return np.empty((count, columns + 24 - columns % 16), self.storage.dtype)[:, :columns]

    def solve(self, rows: Array, first_level: int = 0) -> Array:
        """Solve with the matrix, or with its diagonal blocks at ``first_level``."""
        return self._apply(rows, SOLVE, SOLVE, first_level)

    def solve_factor(self, rows: Array, adjoint: bool) -> Array:
        return self._apply(rows, SKIP, SOLVE) if adjoint else self._apply(rows, SOLVE, SKIP)

    def multiply_factor(self, rows: Array, adjoint: bool) -> Array:
        return self._apply(rows, MULTIPLY, SKIP) if adjoint else self._apply(rows, SKIP, MULTIPLY)

    def checked_logdet(self, origin: Origin) -> float:
        """The log-determinant, with a warning if rounding may have spoiled it."""
        harmless = _HARMLESS_LOGDET_ERROR / origin.roundings
        # A known floor under the eigenvalues saves the solve in ``logdet_rounding``, a seventh of a job.
        harmless_norm = harmless / (_LOGDET_ROUNDINGS * EPS * self.storage.tree.size**0.5)
        largest_variance = self.storage.leaf_diagonals.real.max()
        is_safe = _SHRUNK_ROUNDING * largest_variance <= harmless_norm * origin.least_eigenvalue
        if not is_safe and self.logdet_error > harmless:
            warn(
                "H is so near singular that rounding may have moved its log-determinant by "
                f"{origin.roundings * self.logdet_error:.0e}. Raise the noise variance."
            )
        return self.logdet

    @property
    def logdet_error(self) -> float:
        """How far rounding may have moved the log-determinant, at most."""
        return _LOGDET_ROUNDINGS * self.logdet_rounding

    @functools.cached_property
    def logdet_rounding(self) -> float:
        """How far it typically does: ε‖H⁻¹‖_F, for H scaled to a unit diagonal."""
        norm = self._pivot_ratio * self.storage.tree.size**0.5
        if self._pivot_ratio > _SMALL_PIVOTS:
            scales = self.storage.diagonal_roots
            probe = fixed_probe(self.storage.tree, self.storage.dtype) * scales
            norm = max(norm, float(row_norms(self.solve(probe) * scales)[0]))
        return EPS * norm * (_SHRUNK_ROUNDING if self.is_shrunk else 1)

    def _apply(self, rows: Array, going_up: int, going_down: int, first_level: int = 0) -> Array:
        """Walk the tree from the leaves up with one action, and then down with another."""
        from hodlrkit.hodlr.factorization._cholesky_loops import walk

        tree = self.storage.tree
        coordinates = self.empty_coordinates(len(rows)) if self.is_shrunk else rows

        def step(action: int, upward: bool, node: int, below: bool, vectors: slice) -> None:
            x, z = rows[vectors], coordinates[vectors]
            work = np.empty(2 * len(x) * self._max_rank + tree.width**2, x.dtype)
            walk(self.layout, *self.arrays, x, z, action, upward, 2**first_level, node, below, work)

        flops = self._flops_per_vector * (len(rows) + 8)
        for action, upward in ((going_up, True), (going_down, False)):
            if len(rows) and (action != SKIP or self.is_shrunk):
                visit = functools.partial(step, action, upward)
                sweep(visit, tree.depth, flops, upward=upward, vectors=len(rows))
                rows[:, tree.pads] = 0
        return rows


def _may_gain_by_shrinking(storage: Storage) -> bool:
    if storage.dtype.kind == "c" or storage.tree.leaf_count < _LEAST_LEAVES:
        return False
    # A child of a node needs at least as many columns as the node's rank, and half as many again for its
    # other neighbours.
    least = 1.5 * max(rank / 2**above for above, rank in enumerate(reversed(storage.level_ranks)))
    return 0 < least <= _LARGEST_SHARE * storage.tree.width and bool((storage.diagonal_roots > 0).all())


def shrink_leaves(storage: Storage, layout: Layout) -> LeafCrosses | None:
    """The crosses of every leaf of a symmetric matrix, or None if they would not save time."""
    if not _may_gain_by_shrinking(storage):
        return None
    from hodlrkit.hodlr.factorization._cholesky_loops import find_crosses, measure_factors

    tree, height = storage.tree, int(layout.tops.max())
    scales = 1 / storage.diagonal_roots
    firsts = np.cumsum(layout.ranks) - layout.ranks
    norms = np.empty((2, layout.ranks.sum()))
    tasks = task_count(20 * height * tree.slot_count)
    run_tasks(
        lambda child: measure_factors(storage.table, firsts, scales, child, norms[child]),
        range(2),
        parallel=tasks > 1,
    )
    # Beyond this, the squared norm of a term could overflow.
    if not norms.max() < 1e70:
        return None
    # Each run of leaves fills its part of the rows from the start. Pages that stay untouched cost nothing.
    starts, counts = np.empty((2, tree.leaf_count), np.int64)
    crosses = LeafCrosses(np.empty((tree.slot_count, tree.width + height)), starts, counts)

    def run(leaves: tuple[int, ...]) -> None:
        work = np.empty((height + 1) * (tree.width + 12))
        work = work[-work.ctypes.data % _CACHE_LINE // work.itemsize :]
        find_crosses(storage.table, layout.tops, firsts, norms, scales, _TOLERANCE, crosses, *leaves, work)

    # Try a few leaves first, spread evenly and away from the ends.
    step = tree.leaf_count // _SAMPLED_LEAVES
    run((step // 3, tree.leaf_count, step))
    if crosses.counts[step // 3 :: step].mean() > min(_LARGEST_SHARE * height, _LARGEST_WIDTH * tree.width):
        return None
    run_tasks(run, [(start, stop, 1) for start, stop in split_range(tree.leaf_count, tasks)])
    return crosses
