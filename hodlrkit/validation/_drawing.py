"""The picture of a report."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from hodlrkit.estimators._estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The share of the axes' height that the spectrum and its labels take.
_SPECTRUM_SHARE = 0.48


def axes_or_new(ax: "Axes | None") -> "Axes":
    try:
        from matplotlib.axes import Axes
    except ImportError:
        raise ImportError('Plots need Matplotlib. Install it with: pip install "hodlrkit[plot]"') from None
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one Matplotlib Axes or None, not {type(ax).__name__}.")
    return ax


def draw_report(
    ax: "Axes | None",
    estimates: Mapping[str, Estimate],
    confidence: float,
    histogram: tuple[Sequence[float], Sequence[float]] | None,
    note: str,
) -> "Axes":
    """The estimates fill the top of the axes, and the spectrum is an inset below them."""
    ax = axes_or_new(ax)
    numbers = [
        x for each in estimates.values() for x in (each.low, each.value, each.high) if 0 < x < math.inf
    ]
    left, right = min(numbers, default=1e-16) / 5, max(numbers, default=1.0) * 5
    ax.set_xscale("log")
    ax.set_xlim(left, right)
    for row, (label, estimate) in enumerate(estimates.items()):
        color = "tab:gray" if label.startswith("proxy") else "tab:blue"
        if math.isfinite(estimate.value):
            ax.hlines(row, max(estimate.low, left), min(max(estimate.high, left), right), color, linewidth=2)
        if 0 < estimate.value < math.inf:
            ax.plot(estimate.value, row, "o", color=color, fillstyle="full" if estimate.converged else "none")
        else:
            side, text = (0.02, "zero") if estimate.value == 0 else (0.98, "infinite")
            align = "left" if estimate.value == 0 else "right"
            ax.text(side, row, text, transform=ax.get_yaxis_transform(), ha=align, va="bottom", color=color)
    rows = max(1, len(estimates)) / (1 if histogram is None else 1 - _SPECTRUM_SHARE)
    ax.set_ylim(rows - 0.5, -0.5)
    ax.set_yticks(range(len(estimates)), list(estimates))
    ax.tick_params(axis="x", which="both", top=True, labeltop=True, bottom=False, labelbottom=False)
    ax.xaxis.set_label_position("top")
    ax.set_xlabel(f"estimate and {100 * confidence:g}% interval" + (f" ({note})" if note else ""))
    ax.grid(axis="y", alpha=0.3)
    if histogram is not None:
        edges, counts = histogram
        inset = ax.inset_axes((0.16, 0.13, 0.8, _SPECTRUM_SHARE - 0.15))
        # Lanczos lumps neighbouring eigenvalues together, so it tells sums of counts better than counts.
        beyond = np.minimum(np.cumsum(counts), np.cumsum(counts[::-1])[::-1])
        inset.stairs(beyond, edges, fill=True, color="tab:blue", alpha=0.6)
        inset.set_yscale("log")
        inset.set_ylim(bottom=min(0.3, max(counts) / 10))
        inset.set_xlabel("eigenvalues of H⁻¹A, less 1", fontsize="small", labelpad=2)
        inset.set_ylabel("count beyond", fontsize="small")
        inset.tick_params(labelsize="x-small")
        inset.xaxis.get_offset_text().set_fontsize("x-small")
    return ax
