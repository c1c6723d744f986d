"""Summarize the observations in each box of a tree by a few pseudo-observations.

A box's observations are y = f(X) + ε, with ε ~ N(0, R). A pivoted Cholesky factorization of K(X, X) picks a
few skeleton points S, and gives f(X) = P f(S) + r with r independent of f(S). The contrasts w = y - P y(S) do
not depend on f(S), so all that y says about f(S) is in z = y(S) - E[ε(S) | w]: a weighted average that
observes f(S) with the smaller noise Cov(ε(S) | w). The one approximation is to take r as independent of the
field outside the box. A parent summarizes its two children's pseudo-observations in the same way.

Cost: O(n rank) kernel entries and stored numbers, and O(n rank²) operations.

This is the partially independent training conditional, applied at every level. Quiñonero-Candela and
Rasmussen, "A unifying view of sparse approximate Gaussian process regression", JMLR 6 (2005).
"""

from typing import NamedTuple

import numpy as np

from hodlrkit.geometry._tree import Tree
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._threads import run_tasks

#: Marks a slot that holds no pseudo-observation.
EMPTY = -1
# What is left of a variance below this share of the prior's is rounding error.
_ROUNDING = 32 * EPS
# Even a billion observations with this ratio of signal to noise say nothing.
_SILENT = 1e-14
_ENTRIES_PER_TASK = 2**17


class Observations(NamedTuple):
    """The pseudo-observations of some boxes."""

    #: (boxes, rank) indices of the data points, or EMPTY.
    members: Array
    #: (boxes, rank, rank) covariances of the noise, which is independent from box to box.
    noise: Array
    #: (boxes, rank, draws) values that they take for each column of ``draws``.
    values: Array


class Summaries:
    """At most ``rank`` pseudo-observations for each node of a tree, in heap order. Leaves keep their points.

    ``loss`` counts the degrees of freedom of the field that a node's data determine and its summary drops.
    Near zero, the summary is as good as the data.
    """

    def __init__(self, A: KernelMatrix, tree: Tree, rank: int, draws: Array) -> None:
        self.rank = rank
        depth = next(level for level in range(tree.depth + 1) if tree.node_length(level) <= rank)
        self.tree = Tree(tree.order, depth)
        self._nugget = A._total_noise()
        self._draws = draws
        first_leaf = self.tree.leaf_count
        leaves = self.tree.sources.copy()
        leaves[self.tree.pads] = EMPTY
        self.members = np.full((2 * first_leaf, rank), EMPTY)
        self.members[first_leaf:, : self.tree.width] = leaves.reshape(first_leaf, -1)
        self._noise = np.zeros((first_leaf, rank, rank))
        self._values = np.zeros((first_leaf, rank, draws.shape[1]))
        self.loss = np.zeros(2 * first_leaf)

        def summarize_nodes(nodes: Array) -> None:
            children = self.observations(2 * nodes), self.observations(2 * nodes + 1)
            merged, loss = _summarize(A, *children)
            self.members[nodes], self._noise[nodes], self._values[nodes] = merged
            self.loss[nodes] = loss + self.loss[2 * nodes] + self.loss[2 * nodes + 1]

        step = max(1, _ENTRIES_PER_TASK // (2 * rank) ** 2)
        for level in reversed(range(depth)):
            nodes = np.arange(1 << level, 2 << level)
            run_tasks(summarize_nodes, np.split(nodes, range(step, len(nodes), step)))
        #: The number of pseudo-observations of each node.
        self.counts = np.count_nonzero(self.members != EMPTY, axis=1)

    def observations(self, nodes: Array) -> Observations:
        """Those of some inner nodes, or of some leaves."""
        members = self.members[nodes]
        if (nodes < self.tree.leaf_count).all():
            return Observations(members, self._noise[nodes], self._values[nodes])
        variances = np.where(members == EMPTY, 0, self._nugget[members])
        return Observations(members, variances[:, :, None] * np.eye(self.rank), self._draws[members])


def _summarize(A: KernelMatrix, left: Observations, right: Observations) -> tuple[Observations, Array]:
    """Merge pairs of boxes. Also return the degrees of freedom that each merger drops."""
    count, rank = left.members.shape
    boxes = np.arange(count)[:, None]
    slots = np.arange(2 * rank)
    members = np.hstack([left.members, right.members])
    noise = np.zeros((count, 2 * rank, 2 * rank))
    noise[:, :rank, :rank], noise[:, rank:, rank:] = left.noise, right.noise
    present = members != EMPTY
    signal = A._blocks(members, members)
    signal *= present[:, :, None] & present[:, None, :]
    rounding = _ROUNDING * np.abs(signal[:, slots, slots])

    pivots, chosen, factor = _pivoted_cholesky(signal, noise[:, slots, slots], rounding, rank)
    # Each slot is in the skeleton S, a contrast, or empty. The unused columns of the factor are zero.
    is_contrast = present.copy()
    is_contrast[np.nonzero(chosen)[0], pivots[chosen]] = False
    both_chosen = chosen[:, :, None] & chosen[:, None, :]
    corner = np.where(both_chosen, np.triu(factor.mT[boxes, pivots].mT), np.eye(rank))
    interpolation = np.linalg.solve(corner, factor) * is_contrast[:, None, :]  # Pᵀ
    both_contrasts = is_contrast[:, :, None] & is_contrast[:, None, :]
    remainder = (signal - factor.mT @ factor) * both_contrasts  # Cov(r)

    skeleton_noise = noise[boxes[:, :, None], pivots[:, :, None], pivots[:, None, :]] * both_chosen
    shared_noise = noise[boxes, pivots] * (chosen[:, :, None] & is_contrast[:, None, :])
    coupling = shared_noise - skeleton_noise @ interpolation  # Cov(ε(S), w)
    contrasts = remainder + noise * both_contrasts  # Cov(w)
    contrasts -= shared_noise.mT @ interpolation + interpolation.mT @ coupling
    # No contrast is trusted beyond the rounding error of its variance.
    diagonal = contrasts[:, slots, slots]
    diagonal = diagonal * (1 + _ROUNDING) + rounding
    contrasts[:, slots, slots] = np.where(is_contrast & (diagonal > 0), diagonal, 1.0)

    # Regress the skeleton's noise on the contrasts.
    precision = np.linalg.inv(contrasts)
    regression = coupling @ precision
    skeleton_noise -= regression @ coupling.mT
    values = np.hstack([left.values, right.values])
    skeleton_values = values[boxes, pivots] * chosen[:, :, None]
    skeleton_values -= regression @ (values * is_contrast[:, :, None] - interpolation.mT @ skeleton_values)
    loss = np.maximum(np.einsum("bij,bij->b", precision, remainder), 0)
    skeleton = np.where(chosen, members[boxes, pivots], EMPTY)
    return Observations(skeleton, skeleton_noise, skeleton_values), loss


def _pivoted_cholesky(signal: Array, noise: Array, rounding: Array, rank: int) -> tuple[Array, Array, Array]:
    """Return the pivots, which of them exist, and F of shape (boxes, rank, slots) with signal ≈ Fᵀ F.

    Each pivot is the point whose unexplained variance is largest against its noise. A variance below
    ``rounding`` counts as explained. LAPACK's pstrf would take a call for each box.
    """
    boxes = np.arange(len(signal))
    left = signal.diagonal(axis1=1, axis2=2).copy()
    floor = np.maximum(rounding, _SILENT * noise)
    scale = noise + rounding + np.finfo(float).tiny
    pivots = np.zeros((len(signal), rank), int)
    chosen = np.zeros((len(signal), rank), bool)
    factor = np.zeros((len(signal), rank, signal.shape[1]))
    for step in range(rank):
        ratios = np.where(left > floor, left, 0) / scale
        pivot = pivots[:, step] = ratios.argmax(axis=1)
        exists = chosen[:, step] = ratios[boxes, pivot] > 0
        if not exists.any():
            break
        row = signal[boxes, pivot] - (factor[boxes, :step, pivot][:, None] @ factor[:, :step])[:, 0]
        factor[:, step] = row / np.sqrt(np.where(exists, left[boxes, pivot], np.inf))[:, None]
        left -= factor[:, step] ** 2
        left[boxes, pivot] = 0
    return pivots, chosen, factor
