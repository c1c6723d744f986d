"""The empirical variogram of a model's residuals, beside what the model expects of it.

Both are means over the same pairs of points. The residuals of generalized least squares have the covariance
A − B C Bᵀ, so the model's curve allows for known noise, for the estimated trend, and for the spread of
distances and directions in each bin.

Many points get a fixed number of pairs. In the order of a k-d tree, each pair is a step apart whose logarithm
is uniform, so that every scale has its share. Cost: O(n log n).

Cressie, "Statistics for Spatial Data", Section 2.4.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hodlrkit.gp._inputs import is_numeric
from hodlrkit.gp._setting import Setting
from hodlrkit.gp._trend import LeastSquares
from hodlrkit.kernels._classes import Rotated
from hodlrkit.kernels._embedding import SphereAxis, leaves
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With so many pairs, sampling adds a few percent of noise to a bin.
_PAIRS = 500_000
# The usual tolerance of a direction, here in the kernel's own metric, and the usual least count of a bin.
_TOLERANCE, _FEWEST_PAIRS = math.tan(math.radians(22.5)), 30
_BINS = 16
# In more dimensions than this, hardly any pair lies along one direction.
_MOST_DIRECTIONS = 4
# A curve ends at this many times the lag where the model has made 95% of its rise, or at half the extent.
_RANGES_SHOWN = 3
# A kernel gives whole matrices, of which the pairs are the diagonal. This size balances waste against calls.
_PAIRS_PER_CALL = 64
# A curve that is this many times longer or shorter than the first gets an axis of its own.
_SHARED_AXIS = 8
_EARTH_RADII_IN_KM = (6350, 6400)


class Direction(NamedTuple):
    """Coordinates that the kernel treats alike."""

    label: str
    axes: list[int]
    #: The sphere's radius, if they are positions on one.
    radius: float | None = None


class Curve(NamedTuple):
    direction: Direction
    lags: Array
    empirical: Array
    expected: Array


def variograms(setting: Setting, fit: LeastSquares, residuals: Array) -> list[Curve]:
    """One curve for each direction that has pairs."""
    if not is_numeric(setting.model.points):
        raise ValueError("A variogram needs numeric points, which have distances.")
    A = setting.model.matrix()
    coordinates, directions = _directions(A, setting.labels)
    scales = A._as_evaluator().axis_scales()
    if len(directions) > _MOST_DIRECTIONS:
        coordinates, scales = coordinates * scales, np.ones_like(scales)
        directions = [Direction("scaled distance", list(range(len(scales))))]
    left, right = _pairs(coordinates * scales)
    squares = np.square(coordinates[left] - coordinates[right])
    variances, spread, curves = A.diagonal(), setting.basis @ fit.root, []
    for direction in directions:
        is_own = np.isin(np.arange(len(scales)), direction.axes)
        lags = np.sqrt(squares @ is_own)
        is_along = squares @ (scales**2 * ~is_own) <= _TOLERANCE**2 * (squares @ (scales**2 * is_own))
        is_along &= lags <= np.linalg.norm(np.ptp(coordinates[:, is_own], axis=0)) / 2
        if not is_along.any():
            continue
        i, j, lags = left[is_along], right[is_along], lags[is_along]
        if direction.radius is not None:
            lags = 2 * direction.radius * np.arcsin(np.minimum(lags / (2 * direction.radius), 1))
        expected = (variances[i] + variances[j]) / 2 - _covariances(A, i, j)
        expected -= np.square(spread[i] - spread[j]).sum(axis=1) / 2
        empirical = np.square(residuals[i] - residuals[j]) / 2
        curves.append(Curve(direction, *_binned(lags, _longest_lag(lags, expected), empirical, expected)))
    if not curves:
        raise ValueError("There are too few pairs of nearby observations for a variogram.")
    return curves


def draw_variograms(curves: list[Curve], scale: Any, ax: "Axes", name: str = "residuals") -> "Axes":
    """The residuals are in units of ``scale``. A curve with other lags than the first gets an axis on top."""
    from matplotlib.transforms import Affine2D

    first, shared, height = curves[0], [], 1.0
    for index, (direction, lags, empirical, expected) in enumerate(curves):
        stretch = first.lags[-1] / lags[-1] if first.lags[-1] and lags[-1] else 1.0
        if direction.radius == first.direction.radius and 1 / _SHARED_AXIS < stretch < _SHARED_AXIS:
            stretch = 1.0
            shared.append(curves[index])
        else:
            conversions: Any = (lambda x, by=stretch: x / by, lambda x, by=stretch: x * by)
            top = ax.secondary_xaxis(height, functions=conversions)
            top.set_xlabel(_axis_label(direction), color=f"C{index}")
            height += 0.17
        style: Any = {"color": f"C{index}", "transform": Affine2D().scale(stretch, 1) + ax.transData}
        suffix = f", {direction.label}" if len(curves) > 1 else ""
        ax.plot(lags, scale**2 * empirical, "o", markersize=4, label=name + suffix, **style)
        ax.plot(lags, scale**2 * expected, label="model" + suffix, **style)
    ax.set(xlabel=_axis_label(first.direction) if len(shared) == 1 else "lag", ylabel="semivariance")
    ax.set_xlim(0, 1.04 * max(curve.lags[-1] for curve in shared) or 1.0)
    ax.set_ylim(bottom=0)
    ax.legend(loc="lower right", frameon=False)
    return ax


def _axis_label(direction: Direction) -> str:
    return direction.label if "distance" in direction.label else f"lag in {direction.label}"


def _directions(A: KernelMatrix, labels: list[Any] | None) -> tuple[Array, list[Direction]]:
    """The kernel's coordinates, turned as it turns them, and their groups."""
    embedding, coordinates = A._as_evaluator().embedding, np.array(A._embedded())
    parts = list(leaves(A.kernel, embedding.user_axes))
    directions: list[Direction] = []
    for part, axes in parts:
        if isinstance(part, Rotated) and not directions and not isinstance(axes[0], SphereAxis):
            along, across = embedding.indices(axes[:2])
            coordinates[:, [along, across]] = part._map(coordinates[:, [along, across]])
            directions.append(Direction(f"along {part.angle % 180:.0f}°", [along]))
            directions.append(Direction(f"along {(part.angle + 90) % 180:.0f}°", [across]))
    turned = {index for direction in directions for index in direction.axes}
    groups: dict[Any, list[int]] = {}
    for index, axis in enumerate(embedding.axes):
        if isinstance(axis, SphereAxis):
            groups.setdefault(axis._replace(component=0), []).append(index)
        elif index not in turned and (embedding.is_used[index] or not embedding.is_used.any()):
            groups.setdefault(tuple(_length_scale(*part, axis) for part in parts), []).append(index)
    for key, indices in groups.items():
        if isinstance(key, SphereAxis):
            is_earth = _EARTH_RADII_IN_KM[0] < key.radius < _EARTH_RADII_IN_KM[1]
            directions.insert(0, Direction("distance (km)" if is_earth else "distance", indices, key.radius))
        elif len(indices) > 1 and len(groups) == 1 and not turned:
            directions.append(Direction("distance", indices))
        else:
            columns: list[Any] = [embedding.axes[index] for index in indices]
            names = [f"column {each}" if labels is None else str(labels[each]) for each in columns]
            directions.append(Direction(", ".join(names), indices))
    return coordinates, directions


def _length_scale(kernel: Any, axes: list[Any], axis: Any) -> float | None:
    """A kernel's length scale on an axis, 1 if it has none, or None if it does not read that axis."""
    scales = np.ravel(getattr(kernel, "length_scale", 1.0))
    return float(scales[axes.index(axis) % len(scales)]) if axis in axes else None


def _pairs(positions: Array) -> tuple[Array, Array]:
    size = len(positions)
    if size * (size - 1) // 2 <= _PAIRS:
        left, right = np.triu_indices(size, 1)
        return left, right
    # The same model always gets the same picture.
    rng = np.random.default_rng(0)
    steps = np.exp(rng.uniform(0, math.log(size), _PAIRS)).astype(int)
    starts = rng.integers(0, size - steps)
    starts, steps = np.divmod(np.unique(starts * size + steps), size)
    order = KDTree(positions).indices
    return order[starts], order[starts + steps]


def _covariances(A: KernelMatrix, left: Array, right: Array) -> Array:
    runs = [slice(start, start + _PAIRS_PER_CALL) for start in range(0, len(left), _PAIRS_PER_CALL)]
    these, those = A._embedded()[left], A._embedded()[right]
    return np.concatenate([A._as_evaluator().cross(these[run], those[run]).diagonal().copy() for run in runs])


def _longest_lag(lags: Array, expected: Array) -> float:
    # Groups of equal counts resolve the short lags, as those have the most pairs.
    groups = np.array_split(np.argsort(lags), min(len(lags), 4 * _BINS))
    levels = np.array([expected[group].mean() for group in groups])
    rises = levels - levels[0]
    levelled = groups[int(np.argmax(rises >= 0.95 * rises.max()))]
    is_flat = rises.max() <= 1e-3 * levels[0]
    return float(lags.max() if is_flat else min(lags.max(), _RANGES_SHOWN * lags[levelled].max()))


def _binned(lags: Array, longest: float, *values: Array) -> list[Array]:
    """The means of the lags and of some values, in bins that are narrower toward zero."""
    edges = longest * (np.arange(_BINS + 1) / _BINS) ** 1.5
    # Repeated places get a bin of their own, which shows the noise. The last bin is what lies beyond.
    bins = np.searchsorted(edges, lags)
    counts = np.bincount(bins, minlength=_BINS + 2)[:-1]
    is_kept = counts >= min(_FEWEST_PAIRS, max(counts.max() // 4, 1))
    return [np.bincount(bins, each, _BINS + 2)[:-1][is_kept] / counts[is_kept] for each in (lags, *values)]
