"""The singular value decomposition of blocks Σₖ uₖvₖᵀ, from the Gram matrices of their two factors.

With UUᴴ = MMᴴ and VVᴴ = LLᴴ, a block has the singular values of the small matrix MᵀL. Gram matrices lose no
digits here as long as the terms differ in size rather than cancel. Cost: O(mk² + k³) for k terms of length m.
"""

import numpy as np

from hodlrkit.hodlr._storage import Level, adjoints
from hodlrkit.hodlr.construction._builder import Truncation
from hodlrkit.support._checks import EPS, Array


def singular_mixers(u: Array, v: Array) -> tuple[Array, Array, Array]:
    """For stacks of shape (blocks, terms, length), return the singular values and square matrices P and Q.

    ``P @ u`` and ``Q @ v`` give the same blocks, with one term for each singular value, largest first.
    """
    (u_root, u_norms), (v_root, v_norms) = _root_of_gram(u), _root_of_gram(v)
    core = (u_root * (u_norms * v_norms)).swapaxes(1, 2) @ v_root
    values, rotation = np.linalg.svd(core)[1:]
    rotation, v_norms = adjoints(rotation), np.where(v_norms > 0, v_norms, 1.0)
    to_u, to_v = (v_root * v_norms) @ rotation, np.linalg.solve(adjoints(v_root), rotation) / v_norms
    return values, to_u.swapaxes(1, 2), adjoints(to_v)


def recompress(u: Array, v: Array, truncation: Truncation) -> tuple[Level, Array]:
    """Return the truncated blocks, and the largest singular value that each one dropped."""
    values, to_u, to_v = singular_mixers(u, v)
    ranks = np.minimum(np.count_nonzero(values > truncation.threshold, axis=1), truncation.rank)
    dropped = np.where(np.arange(values.shape[1]) < ranks[:, None], 0.0, values).max(axis=1, initial=0.0)
    first, second = to_u[:, : ranks.max()] @ u, (to_v[:, : ranks.max()] @ v).conj()
    if len(ranks) == 1:
        return Level(ranks, first[0], second[0]), dropped
    return Level.from_stacks(ranks, first, second), dropped


def _root_of_gram(vectors: Array) -> tuple[Array, Array]:
    """The Cholesky factor of the Gram matrix of the rows scaled to length 1, and their lengths as a column.

    Its diagonal is raised by a few roundings, so that rows may be dependent. That changes no block: it only
    overstates singular values, so that a term may be kept which could have been dropped.
    """
    gram, diagonal = vectors @ adjoints(vectors), np.arange(vectors.shape[1])
    norms = np.sqrt(gram[:, diagonal, diagonal].real)[:, :, None]
    factors = 1 / np.where(norms > 0, norms, np.inf)
    gram *= factors
    gram *= factors.swapaxes(1, 2)
    gram[:, diagonal, diagonal] = 1 + 4 * EPS * len(diagonal) * (1 + vectors.shape[2] ** 0.25)
    return np.linalg.cholesky(gram), norms
