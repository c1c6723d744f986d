"""Low-rank decompositions of a stack of blocks: pivoted eliminations that find a rank, and truncations.

Each elimination has a rule of its own, which suits one shape of block. All stop at the rank, which LAPACK's
do not.

- ``interpolative_decomposition`` is Gram–Schmidt with pivoting, for rows that stand in for the others.
  LAPACK's ``geqp3`` is as quick at best, and takes 2 to 3 times as long on small blocks or at a low rank.
- ``eliminate_in_order`` pivots partially, for a few long rows. It passes over each row once.
- ``eliminate_completely`` pivots completely, for a small tile. It comes near the least rank.

A block Σₖ uₖvₖᴴ is brought to its singular value decomposition in place by ``truncate_blocks``, which copes
with terms that cancel. Where they only differ in size, ``singular_mixers`` works from Gram matrices, in half
the arithmetic. Using ``truncate_blocks`` in its place costs 16% to 29% more time.

Cheng, Gimbutas, Martinsson and Rokhlin, "On the compression of low rank matrices" (2005).
"""

import numpy as np

from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._threads import run_tasks, split_range, task_count

#: Fills the unused places in a table of pivots.
NONE = -1
#: A residual that stops falling below this share of the entries is their own rounding error.
LARGEST_ROUNDING = 1e-11
# Pivots are compared by their squares, which must not underflow.
_SMALLEST_PIVOT = 1e-153


def interpolative_decomposition(stack: Array, count: int, threshold: float = -1.0) -> tuple[Array, Array]:
    """Return ``chosen`` and ``weights`` with ``stack[b] ≈ weights[b].T @ stack[b, chosen[b]]``.

    The stack is overwritten. Each matrix gives ``count`` rows, and those beyond its rank stand for themselves
    alone. A single matrix may have a ``threshold``: then the choice stops once the Frobenius norm of the rest
    is below that, or is rounding error.
    """
    from hodlrkit.linalg._decomposition_loops import decompose

    boxes, rows, _ = stack.shape
    chosen, weights = np.empty((boxes, count), np.int64), np.zeros((boxes, count, rows))
    rank = decompose(stack, float(threshold), chosen, weights, np.empty(rows))
    return chosen[:, :rank], weights[:, :rank]


def eliminate_in_order(stack: Array, floors: Array) -> tuple[Array, Array]:
    """Overwrite each matrix with the rows of its upper LU factor. Return their pivots' places and sizes.

    Each row is divided by its largest entry. A row with nothing above the matrix's floor is dropped: the
    others move up, and zeros fill the rest.
    """
    from hodlrkit.linalg._decomposition_loops import pivot_partially

    pivots = np.full(stack.shape[:2], NONE)
    sizes = np.zeros(stack.shape[:2])
    work = np.empty(stack.shape[1], stack.dtype)
    pivot_partially(stack, np.maximum(floors, _SMALLEST_PIVOT), pivots, sizes, work)
    return pivots, sizes


def eliminate_completely(tiles: Array, counts: Array, thresholds: Array) -> tuple[Array, Array, Array]:
    """Eliminate in each square tile until its residual has a Frobenius norm below the tile's threshold.

    In that norm, row i of tile t stands for ``counts[t, 0, i]`` rows, and column j for ``counts[t, 1, j]``
    columns. Return the pivots' rows and columns, in the shape of ``counts``, the ranks and the norms.
    """
    from hodlrkit.linalg._decomposition_loops import pivot_completely

    pivots = np.zeros(counts.shape, np.int64)
    ranks, norms = np.empty(len(tiles), np.int64), np.empty(len(tiles))
    work = np.empty(3 * (tiles.shape[1] + 1))
    pivot_completely(tiles, counts, thresholds, LARGEST_ROUNDING, pivots, ranks, norms, work)
    return pivots, ranks, norms


def truncate_blocks(first: Array, second: Array, threshold: float, rounding: float = 0.0) -> Array:
    """Overwrite the blocks ``first[b].T @ second[b].conj()`` with their SVDs, and return the ranks.

    The stacks have the shape (blocks, terms, length). The singular values go into ``first``, and the rows
    that are left over become zero. A value is dropped if it is below ``threshold``, or below the share
    ``rounding`` of the terms' own size.
    """
    from hodlrkit.compiled._low_rank import work_size
    from hodlrkit.linalg._decomposition_loops import truncate_each

    blocks, terms, length = first.shape
    ranks = np.zeros(blocks, np.int64)

    def run(some: slice) -> None:
        work = np.empty(work_size(terms, length), first.dtype)
        truncate_each(first[some], second[some], float(threshold), rounding, ranks[some], work)

    if terms:
        tasks = task_count(40 * blocks * length * (terms + 4) ** 2)
        run_tasks(run, [slice(*some) for some in split_range(blocks, tasks)])
    return ranks


def singular_mixers(u: Array, v: Array) -> tuple[Array, Array, Array]:
    """For the blocks ``u[b].T @ v[b]``, return the singular values and square matrices P and Q.

    ``P @ u`` and ``Q @ v`` give the same blocks, with one term for each singular value, largest first.
    With u uᴴ = M Mᴴ and v vᴴ = L Lᴴ, a block has the singular values of the small matrix MᵀL.
    """
    u_root, u_norms = _root_of_gram(u)
    v_root, v_norms = _root_of_gram(v)
    _, values, rotation = np.linalg.svd((u_root * (u_norms * v_norms)).mT @ v_root)
    rotation = rotation.conj().mT
    v_norms = np.where(v_norms > 0, v_norms, 1.0)
    to_u = (v_root * v_norms) @ rotation
    to_v = np.linalg.solve(v_root.conj().mT, rotation) / v_norms
    return values, to_u.mT, to_v.conj().mT


def _root_of_gram(vectors: Array) -> tuple[Array, Array]:
    """The Cholesky factor of the Gram matrix of the rows scaled to length 1, and their lengths as a column.

    Its diagonal is raised by a few roundings, so that rows may be dependent. That changes no block: it only
    overstates singular values, so that a term may be kept which could have been dropped.
    """
    gram = vectors @ vectors.conj().mT
    diagonal = np.arange(vectors.shape[1])
    norms = np.sqrt(gram[:, diagonal, diagonal].real)[:, :, None]
    factors = 1 / np.where(norms > 0, norms, np.inf)
    gram *= factors
    gram *= factors.mT
    gram[:, diagonal, diagonal] = 1 + 4 * EPS * len(diagonal) * (1 + vectors.shape[2] ** 0.25)
    return np.linalg.cholesky(gram), norms
