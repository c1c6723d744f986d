"""The picture of a HODLR matrix."""

from typing import TYPE_CHECKING

import numpy as np

from hodlrkit.hodlr._matrix import HODLR
from hodlrkit.support._checks import Array
from hodlrkit.validation._report import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Deeper blocks are too small to hold a number, and then too small to see.
_LABELLED_LEVELS = 4
_DRAWN_LEVELS = 10


def plot_ranks(H: HODLR, ax: "Axes | None" = None) -> "Axes":
    """Draw the blocks of H in the order of its tree, coloured by rank.

    The dense blocks on the diagonal are grey, as is everything below the tenth level.

    Parameters
    ----------
    H : HODLR
        The matrix to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that hold the picture.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.gaussian_process.kernels import RBF
    >>> import hodlrkit as hk
    >>> H = hk.compress(hk.KernelMatrix(RBF(0.1), np.linspace(0, 1, 800), noise=0.01), rng=0)
    >>> hk.plot_ranks(H).set_title("RBF on a line")
    Text(0.5, 1.0, 'RBF on a line')
    """
    if not isinstance(H, HODLR):
        raise TypeError(f"H must be a HODLR matrix, not {type(H).__name__}.")
    ax = axes_or_new(ax)
    from matplotlib.collections import PolyCollection
    from matplotlib.ticker import MaxNLocator

    storage, size = H._storage, H.shape[0]
    depth = min(storage.tree.depth, _DRAWN_LEVELS)
    largest = max([1, *storage.level_ranks])
    corners, ranks = [np.empty((0, 4, 2))], [np.empty(0)]
    for level in range(depth):
        bounds = storage.tree.bounds(level + 1)
        first, second = (bounds[:-2:2], bounds[1::2]), (bounds[1::2], bounds[2::2])
        for side, rows, columns in ((storage.upper, first, second), (storage.lower, second, first)):
            corners.append(_rectangles(rows, columns))
            ranks.append(side[level].ranks)
            if level < _LABELLED_LEVELS:
                for (x, y), rank in zip(corners[-1].mean(axis=1), ranks[-1], strict=True):
                    color = "white" if rank > 0.6 * largest else "black"
                    ax.text(x, y, str(rank), ha="center", va="center", color=color, fontsize=12 - 2 * level)
    blocks = PolyCollection(
        list(np.concatenate(corners)),
        array=np.concatenate(ranks),
        cmap="YlGnBu",
        edgecolors="0.5",
        linewidths=0.3,
    )
    blocks.set_clim(0, largest)
    ax.add_collection(blocks)
    bounds = storage.tree.bounds(depth)
    leaves = (bounds[:-1], bounds[1:])
    ax.add_collection(PolyCollection(list(_rectangles(leaves, leaves)), facecolors="0.35", linewidths=0))
    ax.set(xlim=(0, size), ylim=(size, 0), aspect="equal", xlabel="column, in the tree's order", ylabel="row")
    bar = ax.inset_axes((1.03, 0, 0.04, 1))
    ax.figure.colorbar(blocks, cax=bar, label="rank", ticks=MaxNLocator(integer=True))
    return ax


def _rectangles(rows: tuple[Array, Array], columns: tuple[Array, Array]) -> Array:
    (top, bottom), (left, right) = rows, columns
    return np.array([(left, top), (right, top), (right, bottom), (left, bottom)], float).transpose(2, 0, 1)
