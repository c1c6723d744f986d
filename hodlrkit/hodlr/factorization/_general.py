"""Two factorizations of a general or indefinite matrix: the quick LU, and the stable ULV.

The LU factorizes the leaves, and uses Woodbury's formula above them. Divided by its children's diagonal
blocks, a node's block is I + [[0, U₁V₂ᴴ], [U₂V₁ᴴ, 0]]. The formula inverts that through the LU of the small
core [[I, V₂ᴴU₂], [V₁ᴴU₁, I]]. So rows are pivoted within a leaf or a core, and never across blocks.

The ULV is backward stable whatever the blocks on the diagonal are, at several times the time and memory.
From the leaves up, a rotation of each node's equations makes most of them involve only its own unknowns. A
rotation of the unknowns makes those equations triangular, and what is left of two siblings is merged.

Cost of either, for rank r: O(n r² log² n) to factorize, and O(n r log n) to solve.

Ambikasaran and Darve, "An O(N log N) fast direct solver for partial hierarchically semi-separable matrices",
2013. Chandrasekaran, Gu and Pals, "A fast ULV decomposition solver for hierarchically semiseparable
representations", 2006.
"""

import functools
from typing import NamedTuple

import numpy as np

from hodlrkit.hodlr._algebra import coupling
from hodlrkit.hodlr._storage import RANK, Storage, adjoints, by_node
from hodlrkit.hodlr.factorization._panel import SMALLER_H, Breakdown, PivotedFactors, lay_out, sweep
from hodlrkit.support._checks import Array
from hodlrkit.support._memory import require_memory


class LU:
    """The factors of one matrix. Making them raises ``Breakdown`` at a diagonal block that is singular."""

    def __init__(self, storage: Storage) -> None:
        from hodlrkit.compiled._low_rank import work_size
        from hodlrkit.hodlr.factorization._lu_loops import factorize

        self.storage = storage
        tree, dtype = storage.tree, storage.dtype
        self._core_sizes = sizes = storage.table[0, :, RANK] + storage.table[-1, :, RANK]
        self._layout = layout = lay_out(storage, sizes)
        height, self._max_rank = int(layout.tops.max()), int(layout.ranks.max())
        needed = storage.leaves.nbytes + (2 * height * tree.slot_count + layout.cores[-1]) * dtype.itemsize
        require_memory(needed, "Factorizing H", SMALLER_H)
        self._factors = PivotedFactors(
            leaves=np.empty_like(storage.leaves),
            leaf_pivots=np.empty(tree.slot_count, np.int32),
            columns=np.empty((height, tree.slot_count), dtype),
            rows=np.empty((height, tree.slot_count), dtype),
            cores=np.empty(layout.cores[-1], dtype),
            core_pivots=np.empty(sizes.sum(), np.int32),
            pivot_starts=np.cumsum(sizes) - sizes,
        )
        self._flops_per_vector = tree.slot_count * (2 * tree.width + 4 * height) * (dtype.itemsize // 8) ** 2

        def step(node: int, below: bool, _: slice) -> None:
            work = np.empty(work_size(self._max_rank, 2 * height), dtype)
            arrays = (storage.table, storage.leaves, tree.padded_leaves, layout, self._factors)
            if failed := factorize(*arrays, node, below, work):
                raise Breakdown(tree, failed)

        sweep(step, tree.depth, self._flops_per_vector * (height + tree.width), upward=True)

    @functools.cached_property
    def slogdet(self) -> tuple[complex, float]:
        factors, tree, sizes = self._factors, self.storage.tree, self._core_sizes
        # For each row of each core: its node, and its place within the core.
        nodes = np.repeat(np.arange(len(sizes)), sizes)
        places = np.arange(len(nodes)) - factors.pivot_starts[nodes]
        in_cores = factors.cores[self._layout.cores[nodes] + places * (sizes[nodes] + 1)]
        pivots = np.concatenate([factors.leaves.diagonal(axis1=1, axis2=2).ravel(), in_cores])
        # LAPACK counts rows from 1.
        swaps = np.count_nonzero(factors.leaf_pivots != np.arange(tree.slot_count) % tree.width + 1)
        swaps += np.count_nonzero(factors.core_pivots != places + 1)
        sign = np.prod(pivots / np.abs(pivots)) * (-1) ** int(swaps)
        return (sign / abs(sign)).item(), float(np.log(np.abs(pivots)).sum())

    def solve(self, rows: Array, first_level: int = 0) -> Array:
        """Overwrite the rows with the solution for the diagonal blocks at ``first_level``."""
        from hodlrkit.hodlr.factorization._lu_loops import solve

        def step(node: int, below: bool, vectors: slice) -> None:
            x = rows[vectors]
            arrays = (self.storage.table, self._layout, self._factors)
            solve(*arrays, x, 2**first_level, node, below, np.empty(2 * len(x) * self._max_rank, x.dtype))

        if len(rows):
            flops = self._flops_per_vector * (len(rows) + 8)
            sweep(step, self.storage.tree.depth, flops, upward=True, vectors=len(rows))
            rows[:, self.storage.tree.pads] = 0
        return rows


class _Elimination(NamedTuple):
    """For each node of a level. After both rotations, the equations and unknowns to keep come first."""

    equations: Array
    unknowns: Array
    triangle: Array
    #: How the eliminated unknowns enter the kept equations, and the couplings of the node's ancestors.
    within: Array
    outward: Array


class ULV:
    """The factors of one matrix. If ``slogdet`` is not finite, it is singular and ``solve`` will fail."""

    def __init__(self, storage: Storage) -> None:
        self._tree = tree = storage.tree
        what = "H is ill-conditioned, or a block on its diagonal is. Factorizing it stably"
        require_memory(_peak_bytes(storage), what, "Add to its diagonal, or recompress it.")
        # A pad becomes an equation of its own, at the scale of the others.
        self._pad_entry = storage.norm_estimate
        blocks = storage.leaves.copy()
        blocks[tree.padded_leaves, -1, -1] = self._pad_entry
        terms = [coupling(storage, level) for level in range(tree.depth)]
        none = tree.empty_rows(0, storage.dtype)
        # A leaf's rows outside its diagonal block lie in the span of left, and its columns in that of right.
        left, right = (
            by_node(np.concatenate(rows), tree.depth).swapaxes(1, 2)
            for rows in zip((none, none), *terms, strict=True)
        )
        del terms
        self._blocks = {tree.depth: blocks}
        self._eliminations: dict[int, _Elimination] = {}
        self._sibling_bases: dict[int, Array] = {}
        for level in range(tree.depth, 0, -1):
            if blocks.shape[1] > left.shape[2]:
                self._eliminations[level], blocks, left, right = _eliminate(blocks, left, right)
            outer = left.shape[2] - storage.level_ranks[level - 1]
            self._sibling_bases[level] = bases = left[:, :, outer:].copy()
            between = bases @ adjoints(_of_siblings(right[:, :, outer:]))
            blocks = np.block([[blocks[0::2], between[0::2]], [between[1::2], blocks[1::2]]])
            left, right = _merged(left[:, :, :outer]), _merged(right[:, :, :outer])
            self._blocks[level - 1] = blocks

    @functools.cached_property
    def slogdet(self) -> tuple[complex, float]:
        sign, total = np.linalg.slogdet(self._blocks[0][0])
        for step in self._eliminations.values():
            signs, logarithms = np.linalg.slogdet(step.triangle)
            sign *= np.prod(signs * np.linalg.det(step.equations) * np.linalg.det(step.unknowns).conj())
            total += logarithms.sum()
        return (sign / (abs(sign) or 1)).item(), float(total - len(self._tree.pads) * np.log(self._pad_entry))

    def solve(self, rows: Array, first_level: int = 0) -> Array:
        """Overwrite the rows with the solution for the diagonal blocks at ``first_level``."""
        tree = self._tree
        x = view = by_node(rows, tree.depth).swapaxes(1, 2)
        height = sum(bases.shape[2] for bases in self._sibling_bases.values())
        sent = np.zeros((tree.leaf_count, height, len(rows)), rows.dtype)
        eliminated = {}
        for level in range(tree.depth, first_level, -1):
            if step := self._eliminations.get(level):
                x, free = np.split(adjoints(step.equations) @ x, [height], axis=1)
                eliminated[level] = known = np.linalg.solve(step.triangle, free)
                x, sent = x - step.within @ known, sent + step.outward @ known
            height -= self._sibling_bases[level].shape[2]
            x = _merged(x - self._sibling_bases[level] @ _of_siblings(sent[:, height:]))
            sent = sent[0::2, :height] + sent[1::2, :height]
        x = np.linalg.solve(self._blocks[first_level], x)
        for level in range(first_level + 1, tree.depth + 1):
            x = x.reshape(2 * len(x), x.shape[1] // 2, len(rows))
            if step := self._eliminations.get(level):
                x = step.unknowns @ np.concatenate([x, eliminated[level]], axis=1)
        view[...] = x
        rows[:, tree.pads] = 0
        return rows


def _eliminate(blocks: Array, left: Array, right: Array) -> tuple[_Elimination, Array, Array, Array]:
    """Free what equations each node can. Return the step, and the smaller blocks and bases that are left."""
    kept = left.shape[2]
    equations, left = np.linalg.qr(left, mode="complete")
    coupled, free = np.split(adjoints(equations) @ blocks, [kept], axis=1)
    unknowns, triangle = np.linalg.qr(adjoints(free), mode="complete")
    unknowns = np.roll(unknowns, kept, axis=2)
    blocks, within = np.split(coupled @ unknowns, [kept], axis=2)
    right, outward = np.split(adjoints(unknowns) @ right, [kept], axis=1)
    triangle = adjoints(triangle[:, : free.shape[1]]).copy()
    step = _Elimination(equations, unknowns, triangle, within.copy(), adjoints(outward).copy())
    return step, blocks, left[:, :kept], right


def _of_siblings(stack: Array) -> Array:
    return stack[np.arange(len(stack)) ^ 1]


def _merged(stack: Array) -> Array:
    return stack.reshape(len(stack) // 2, 2 * stack.shape[1], stack.shape[2])


def _peak_bytes(storage: Storage) -> int:
    size, height = storage.tree.width, sum(storage.level_ranks)
    items = 4 * height * storage.tree.slot_count
    for level in range(storage.tree.depth, 0, -1):
        items += 2**level * size**2 * (5 if size > height else 1)
        size, height = 2 * min(size, height), height - storage.level_ranks[level - 1]
    return (items + 2 * size**2) * storage.dtype.itemsize
