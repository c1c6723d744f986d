"""Cross approximation of one level: the buffers that the compiled loop fills, and their growth."""

import numpy as np

from hodlrkit.hodlr._storage import Level, clear_level_pads
from hodlrkit.hodlr.construction import _cross_state as state
from hodlrkit.hodlr.construction._cross_state import BATCH, SEEDS, Goal, Scratch
from hodlrkit.hodlr.construction._limits import Limits
from hodlrkit.hodlr.construction._sources import EntrySource
from hodlrkit.support._checks import Array
from hodlrkit.support._threads import cancelled


def cross_level(source: EntrySource, level: int, goal: Goal, limits: Limits) -> tuple[Level, Array]:
    """Return the level, with its largest residual norm and its largest dropped singular value."""
    from hodlrkit.hodlr.construction._cross_loops import approximate_level

    blocks, length = 2**level, source.tree.node_length(level + 1)
    ranks, errors = np.zeros(blocks, np.int64), np.zeros((blocks, 2))
    # Rows that are never written take no memory, so the first guess is generous.
    guess = 16 if len(source.compiled.coordinates) == 1 else 4 * BATCH + int(min(3 * length**0.5, 192))
    room = min(guess + BATCH, goal.search_rank + BATCH, length)
    factors = [np.empty((blocks * min(guess, goal.rank) + room, length), source.dtype) for _ in range(2)]
    scratch = _new_scratch(source, length, room)
    with source.serving(goal.side, scratch.request) as compiled:
        while not cancelled():
            status = approximate_level(compiled, goal, scratch, *factors, ranks, errors)
            if status in (state.FINISHED, state.FAILED):
                break
            if status == state.PAUSED:
                continue
            block, used, rank = scratch.counts[[state.BLOCK, state.USED, state.RANK]].tolist()
            limits.allow_rank(level, max(used // (block + 1), (used + rank) // (block + 1)))
            if rank + BATCH > room:
                room = min(room + room // 2, length)
                pivots = np.resize(scratch.pivots, room)
                scratch = scratch._replace(pivots=pivots, work=_new_scratch(source, length, room).work)
            if used + room > len(factors[0]):
                rows = used + room + (blocks - block - 1) * (1 + 5 * (used + rank) // (4 * block + 4))
                factors = [_enlarged(factor, used + rank, rows) for factor in factors]
    for factor in factors:
        factor.resize((int(ranks.sum()), length), refcheck=False)
    return clear_level_pads(source.tree, Level(ranks, *factors)), errors.max(axis=0)


def _enlarged(factor: Array, used: int, rows: int) -> Array:
    larger = np.empty((rows, factor.shape[1]), factor.dtype)
    larger[:used] = factor[:used]
    return larger


def _new_scratch(source: EntrySource, length: int, room: int) -> Scratch:
    from hodlrkit.compiled._low_rank import work_size
    from hodlrkit.hodlr.construction._residual_loops import STACK_SIZE
    from hodlrkit.operators._formula_loops import WORK_SIZE

    tile = source.tree.width + 2 * BATCH
    return Scratch(
        counts=np.zeros(16, np.int64),
        sizes=np.zeros(8),
        pivots=np.empty(room, np.int64),
        walk=np.empty(BATCH, np.int64),
        seeds=np.empty(SEEDS, np.int64),
        scores=np.empty(SEEDS),
        indices=np.empty(STACK_SIZE + tile, np.int64),
        request=np.zeros(8, np.int64),
        reals=np.empty(WORK_SIZE + len(source.compiled.coordinates) * tile),
        work=np.empty(work_size(room + BATCH, length) + tile * (tile + room), source.dtype),
    )
