"""What ``validate`` returns: its table, its verdict and its picture."""

import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from hodlrkit.estimators._estimate import Estimate
from hodlrkit.support._errors import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LABELS = {
    "kl": "KL divergence (nats)",
    "proxy_kl": "proxy KL (lower bound)",
    "w2_squared": "W2²",
    "proxy_w2_squared": "proxy W2² (lower bound)",
    "relative_error": "relative error (Frobenius)",
}

_VERSION = 1
# Up to this KL, no probability moves by more than 0.07.
_NEGLIGIBLE_KL = 0.01
# A likelihood ratio of e¹⁰ is decisive on any common scale. An H that can blur one is far from A.
_DECISIVE_MARGIN = 10.0
_LINE_WIDTH = 79
# The share of the axes' height that the spectrum and its labels take.
_SPECTRUM_SHARE = 0.48


@dataclass(frozen=True, kw_only=True, repr=False)
class Report:
    """How far N(0, H) is from N(0, A). Print it for a table and a verdict.

    A measure is None if it was not asked for, or if H is not positive definite and so defines no Gaussian.
    In that case ``kl`` is infinite, so that a test of it against any limit fails.

    Parameters
    ----------
    kl : Estimate
        KL(N(0, A) ‖ N(0, H)) in nats. The verdict rests on its interval.
    w2_squared : Estimate
        The squared Wasserstein-2 distance, in the units of tr A.
    proxy_kl, proxy_w2_squared : Estimate
        Lower bounds on those two from random subblocks, often far below them.
    relative_error : Estimate
        ‖A − H‖_F / ‖A‖_F.
    spectrum : (float, float)
        The extreme eigenvalues of H⁻¹A: the range of the true variance of any linear combination over its
        variance under H. Lanczos approaches them from inside.
    positive_definite : bool
        Whether H is positive definite.
    size : int
        The number of rows.
    confidence : float
        The level of each interval.
    passes, matvecs : int
        How many times A was applied to a block of vectors, and to how many vectors in all.
    product : str
        How A was multiplied: "FFT", "tiles" or "interpolation" for a ``KernelMatrix``, and otherwise
        "direct". Only interpolation has an error beyond rounding, and the intervals include it.
    kl_resolution : float
        The least KL that could be told from 0, given rounding and the product's error.
    w2_is_upper_bound : bool
        Whether H was so ill-conditioned that the value of ``w2_squared`` is only an upper bound. Its interval
        still holds.

    Examples
    --------
    >>> import numpy as np
    >>> import hodlrkit as hk
    >>> report = hk.validate(2 * np.eye(3), hk.compress(np.eye(3)))
    >>> round(report.kl.value, 3), report.product
    (0.46, 'direct')
    """

    size: int
    confidence: float
    positive_definite: bool
    passes: int
    matvecs: int
    kl: Estimate | None = None
    proxy_kl: Estimate | None = None
    w2_squared: Estimate | None = None
    proxy_w2_squared: Estimate | None = None
    relative_error: Estimate | None = None
    spectrum: tuple[float, float] | None = None
    product: str | None = None
    kl_resolution: float | None = None
    w2_is_upper_bound: bool = False
    #: The bin edges and counts of the eigenvalues of H⁻¹A − I.
    _histogram: tuple[tuple[float, ...], tuple[float, ...]] | None = field(default=None, compare=False)
    #: Why H is not positive definite.
    _obstacle: str = ""
    #: Whether A is an approximation too, of any format. Pickles hold it by this name.
    _against_hodlr: bool = False
    #: What would bring this kind of H closer to A, if that is known.
    _advice: str = ""
    #: Whether H stands in for A only in the likelihood of a Gaussian process.
    _is_of_model: bool = False
    #: The standard deviation of the error in H's log-likelihood, over data from A.
    _likelihood_scatter: float | None = None
    #: Whether the KL has not converged only in that its interval is wider than rtol.
    _kl_missed_rtol: bool = False

    def to_dict(self) -> dict[str, Any]:
        """Convert the report to strict JSON data, in which an infinity becomes None.

        Returns
        -------
        dict
            The attributes, and the verdict under "verdict".
        """
        state = {name: value for name, value in asdict(self).items() if not name.startswith("_")}
        return _strict({**state, "verdict": self._verdict()})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the estimates with their intervals, and below them the spectrum of H⁻¹A.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw, by default in a new figure.
        """
        note = "" if self.positive_definite else "H is not positive definite"
        return draw_report(ax, self._estimates(), self.confidence, self._histogram, note)

    def __str__(self) -> str:
        passes = f"{self.passes} pass{'es' * (self.passes != 1)}"
        lines = [f"H against A, n = {self.size:,}: {passes} over A with {self.matvecs:,} vectors in all"]
        if estimates := self._estimates():
            lines.append(f"  {'':<28}{'estimate':>9}   {100 * self.confidence:g}% interval")
        for label, estimate in estimates.items():
            interval = f"[{estimate.low:.2e}, {estimate.high:.2e}]" if math.isfinite(estimate.value) else ""
            note = "" if estimate.converged else "  not converged"
            lines.append(f"  {label:<28}{estimate.value:>9.2e}   {interval}{note}".rstrip())
        if self.spectrum is not None:
            lines.append(f"  {'eigenvalues of H⁻¹A':<29}{' to '.join(map(_near_one, self.spectrum))}")
        if self.product is not None:
            resolution = "" if self.kl_resolution is None else f", resolving a KL of {self.kl_resolution:.0e}"
            lines.append(f"  {'products with A':<29}{self.product}{resolution}")
        return printable("\n".join([*lines, textwrap.fill(self._verdict(), _LINE_WIDTH)]))

    def __repr__(self) -> str:
        return str(self)

    def __getstate__(self) -> dict[str, Any]:
        # Only built-in types, so that no other class has to stay as it is for a pickle to open.
        return {"version": _VERSION, **asdict(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _VERSION:
            raise ValueError("This Report was pickled by a newer hodlrkit. Upgrade to open it.")
        for each in fields(self):
            value = state[each.name] if each.default is MISSING else state.get(each.name, each.default)
            is_estimate = each.name in LABELS and value is not None
            object.__setattr__(self, each.name, Estimate(**value) if is_estimate else value)

    def _estimates(self) -> dict[str, Estimate]:
        """The measures that were taken, by their labels."""
        labels = LABELS | {"w2_squared": "W2² (upper bound)"} if self.w2_is_upper_bound else LABELS
        return {label: each for name, label in labels.items() if (each := getattr(self, name)) is not None}

    def _verdict(self) -> str:
        kl = self.kl
        if not self.positive_definite:
            return f"{self._obstacle} As it is, H is the covariance of no Gaussian."
        if kl is None:
            return 'No verdict: only the KL can give one. Add "kl" to measures.'
        if math.isinf(kl.value):
            return (
                "A is singular to working precision, so the KL is infinite: add noise to A, or judge by W2²."
            )
        if not (kl.converged or self._kl_missed_rtol):
            return f"No verdict: the KL has not converged, but is at least {kl.low:.2g}; raise steps."
        if kl.low == 0 and kl.high > _NEGLIGIBLE_KL:
            hides = f"can hide a KL of {kl.high:.2g}"
            if self.product == "interpolation":
                return f"No verdict: the product's error {hides}; pass exact_products=True."
            return f"No verdict: rounding in so ill-conditioned an A {hides}; add noise."
        sentences = [self._meaning(kl)]
        if self._is_of_model:
            sentences.append("Predictions do not depend on H: they are solved with A itself.")
        if self._advice and kl.high > _NEGLIGIBLE_KL:
            sentences.append(f"To get closer, {self._advice}.")
        if self._against_hodlr:
            sentences.append("A is an approximation too, so an error that both share does not show.")
        return " ".join(sentences)

    def _meaning(self, kl: Estimate) -> str:
        if kl.high <= _NEGLIGIBLE_KL:
            # Pinsker's inequality.
            shift = _two_digits(math.sqrt(kl.high / 2), math.ceil)
            return (
                f"H can stand in for A: with {100 * self.confidence:g}% confidence, no event's probability "
                f"differs by more than {shift}."
            )
        # Older reports did not measure the scatter. For a close pair it follows from the KL.
        scatter = self._likelihood_scatter or math.sqrt(2 * kl.value)
        # Two such errors, if independent, differ by more than three times the scatter of one in 3% of cases.
        margin = kl.high + 3 * scatter
        return (
            f"H is {'close to' if margin <= _DECISIVE_MARGIN else 'far from'} A: on data from A, its "
            f"log-likelihood is too low by {_two_digits(kl.value, round)} nats, give or take "
            f"{_two_digits(scatter, round)}. It can rank models whose log-likelihoods differ by more than "
            f"{_two_digits(margin, math.ceil)}."
        )


def _two_digits(number: float, rounding: Callable[[float], int]) -> str:
    unit = 10.0 ** (math.floor(math.log10(number)) - 1) if number > 0 else 1.0
    rounded = rounding(number / unit) * unit
    return f"{rounded:,.0f}" if 10 <= rounded < 1e9 else f"{rounded:.2g}"


def _near_one(number: float) -> str:
    if number == 1 or abs(number - 1) >= 0.01:
        return f"{number:.3g}"
    return f"1 {'+' if number > 1 else '-'} {abs(number - 1):.1e}"


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _strict(item) for name, item in value.items()}
    if isinstance(value, tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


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
