"""What compiled cross approximation is told, and what it remembers between calls."""

from typing import NamedTuple

from hodlrkit.support._checks import Array

#: The most rows that are fetched together.
BATCH = 16
#: The most rows that one look at the residual reports.
SEEDS = 64
#: A residual that stops falling below this share of the entries is their own rounding error.
LARGEST_NOISE = 1e-11
#: What the entry function answers when it has succeeded.
SERVED = 0x5E12FED

# Places in ``Scratch.counts``.
BLOCK, USED, RANK, WALKING, WAITING, WINDOW, LAST_WINDOW, STARTED, CHECKED_RANK = range(9)
# Places in ``Scratch.sizes``.
SCALE, NOISE, PEAK, LAST_PEAK, NEGLIGIBLE = range(5)
# What a call returns.
FINISHED, PAUSED, FULL, FAILED = range(4)


class Source(NamedTuple):
    """The matrix in slot order: a kernel's formula, or else a function to call for entries."""

    table: Array
    callback: int
    coordinates: Array  # (d, slots)
    axis_scales: Array
    boxes: Array  # for each node, the lower and then the upper corner of its scaled points
    padded: Array  # for each leaf


class Goal(NamedTuple):
    threshold: float
    rank: int  # to keep
    search_rank: int  # to give up at
    side: int
    seed: int


class Scratch(NamedTuple):
    counts: Array
    sizes: Array
    pivots: Array  # the row of each term
    walk: Array  # the rows to try next
    seeds: Array  # rows where the residual is large
    scores: Array  # how large
    indices: Array
    request: Array  # for the callback
    reals: Array
    work: Array
