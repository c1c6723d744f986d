"""A kernel with a part that has no formula, and what can be learnt about it by calling it."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from hodlrkit.geometry._grid import ROUNDING
from hodlrkit.kernels._custom_kernels import require_finite, runs, spread
from hodlrkit.kernels._embedding import Embedding, exact_origin
from hodlrkit.kernels._expressions import Expression
from hodlrkit.support._checks import Array, as_numbers

_TILE = 2048
# Up to this many points, a claim to be stationary is checked on every entry.
_CHECKED_IN_FULL = 1500
# Points this many times their extent from the origin lose enough digits to be worth moving.
_FAR = 16
# Relative to the largest entry: a difference that is always rounding, and one that never is.
_SURELY_ROUNDING, _NEVER_ROUNDING = 1e-13, 1e-4
# Axes whose measured scales are within this ratio are left alone.
_NEARLY_ROUND = 2.0


class CalledKernel:
    """An evaluator for any expression. ``_evaluators`` describes the methods.

    ``claims_stationary`` is what the kernel says of itself. A subclass inherits that whether it is true or
    not, so it is checked against direct calls on the user's points before anything relies on it.
    """

    is_zero = is_definite = decays_with_distance = False
    periodic_factors = ()
    shortest_range = 0.0

    def __init__(
        self, expression: Expression, embedding: Embedding, coordinates: Array, claims_stationary: bool
    ) -> None:
        self._expression, self.embedding, self._coordinates = expression, embedding, coordinates
        self._claims_stationary, self._is_stationary = claims_stationary, embedding.is_stationary
        self.dtype = expression.cross(coordinates[:2], coordinates[-3:]).dtype
        #: True if the kernel is known to be, and None until its entries have been compared.
        self.symmetric: bool | None = None
        #: Subtracted from the coordinates before each call.
        self._origin = self._far_origin() * claims_stationary
        self._keep_origin_if_harmless(coordinates)

    def is_stationary_on(self, coordinates: Array) -> bool:
        if self._is_stationary or not self._claims_stationary:
            return self._is_stationary
        return self._agrees(self._by_offsets, coordinates)

    def assume_stationary(self) -> None:
        """Take the user's word, unless a sample contradicts it."""
        if not self._agrees(self._by_offsets, spread(self._coordinates, 128), floor=1e-6):
            raise ValueError(
                "kernel changes when the points are shifted, so it is not stationary. Leave stationary out."
            )
        self._is_stationary, self._origin = True, self._far_origin()

    def embed(self, points: Array) -> Array:
        coordinates = self.embedding(points)
        if self._origin.any() and not np.array_equal(coordinates, self._coordinates):
            self._keep_origin_if_harmless(np.vstack([coordinates, spread(self._coordinates, 128)]))
        return coordinates

    def axis_scales(self) -> Array:
        return self._axis_scales

    def white_noise(self, points: Array) -> Array:
        return require_finite(self._expression.white_noise(points))

    def diagonal(self, points: Array) -> Array:
        return self._checked(self._expression.diagonal(points - self._origin))

    def cross(self, left: Array, right: Array) -> Array:
        if len(left) == 0 or len(right) == 0:
            return np.empty((len(left), len(right)), self.dtype)
        return self._checked(self._expression.cross(left - self._origin, right - self._origin))

    def at_offsets(self, offsets: Array) -> Array:
        return self._checked(self._expression.cross(np.zeros((1, offsets.shape[1])), -offsets)[0])

    def batch(self, left: Array, right: Array, out: Array | None = None) -> Array:
        out = np.empty((len(left), left.shape[1], right.shape[1]), self.dtype) if out is None else out
        for block, these, those in zip(out, left, right, strict=True):
            block[...] = self.cross(these, those)
        return out

    def multiply(self, left: Array, right: Array, vectors: Array) -> Array:
        out = np.zeros((len(left), vectors.shape[1]), np.result_type(self.dtype, vectors))
        for start in range(0, len(right), _TILE):
            out += self.cross(left, right[start : start + _TILE]) @ vectors[start : start + _TILE]
        return out

    def _checked(self, values: Array) -> Array:
        values = as_numbers(values, "The kernel's result", allow_complex=self.dtype.kind == "c", finite=False)
        return np.ascontiguousarray(require_finite(values))

    def _far_origin(self) -> Array:
        origin = exact_origin(self._coordinates)
        return np.where(np.abs(origin) > _FAR * np.ptp(self._coordinates, axis=0), origin, 0.0)

    def _by_offsets(self, left: Array, right: Array) -> Array:
        offsets = (left[:, None] - right).reshape(-1, left.shape[1])
        return self.at_offsets(offsets).reshape(len(left), len(right))

    def _keep_origin_if_harmless(self, points: Array) -> None:
        origin, cross = self._origin, self._expression.cross
        if origin.any() and not self._is_stationary:
            self._origin = origin * self._agrees(lambda a, b: cross(a - origin, b - origin), points)

    def _agrees(
        self, shortcut: Callable[[Array, Array], Array], points: Array, floor: float = _SURELY_ROUNDING
    ) -> bool:
        """Whether a shortcut gives what direct calls do, but for their rounding of large coordinates."""
        nudge = ROUNDING * np.abs(points).max(axis=0)
        peak = gap = rounding = 0.0
        for left, right in _test_blocks(points):
            direct = require_finite(self._expression.cross(left, right))
            peak = max(peak, np.abs(direct).max())
            try:
                with np.errstate(all="ignore"):
                    values = require_finite(shortcut(left, right))
                    gap = max(gap, np.abs(values - direct).max())
                    if gap > max(floor * peak, rounding):
                        change = np.abs(shortcut(left + nudge, right) - values).max()
                        # A larger change is a jump in the kernel, and excuses nothing.
                        rounding = max(rounding, change if change < _NEVER_ROUNDING * peak else 0.0)
            except Exception:
                # The kernel is not defined away from the user's points.
                return False
            if gap > _NEVER_ROUNDING * peak:
                return False
        return bool(gap <= max(floor * peak, rounding))

    @functools.cached_property
    def _axis_scales(self) -> Array:
        """The inverse of the distance along each axis at which the kernel has changed by a common amount."""
        scales = np.ones(self._coordinates.shape[1])
        if self.embedding.is_used.any():
            scales *= self.embedding.is_used
        axes = np.flatnonzero(scales * np.ptp(self._coordinates, axis=0))
        if len(axes) < 2:
            return scales
        try:
            with np.errstate(all="ignore"):
                curves = [self._variogram(axis) for axis in axes.tolist()]
        except Exception:
            # The kernel is not defined away from the user's points.
            return scales
        heights = np.array([changes[-1] for _, changes in curves])
        if not heights.any():
            return scales
        level = min(heights.max() / 2, max(heights.min(), heights.max() / 30))
        # An axis that never changes the kernel that much is extrapolated. No sample proves it unused.
        reaches = [
            np.interp(level, changes, steps) * max(1.0, level / max(changes[-1], level / 1000))
            for steps, changes in curves
        ]
        if max(reaches) > _NEARLY_ROUND * min(reaches):
            scales[axes] = min(reaches) / np.array(reaches)
        return scales

    def _variogram(self, axis: int) -> tuple[Array, Array]:
        """Ascending steps along an axis, and the most that √(k(x, x) + k(y, y) − 2k(x, y)) is within each."""
        ticks, starts = np.unique(self._coordinates[:, axis]), spread(self._coordinates, 8)
        strides = np.unique(np.geomspace(1, len(ticks), 16).astype(int))
        steps, changes = [np.zeros(1)], [np.zeros(1)]
        for start in starts:
            # Only to values that the axis really takes, as it may hold labels.
            places = np.searchsorted(ticks, start[axis]) + np.concatenate([[0], strides, -strides])
            moved = np.tile(start, (len(places), 1))
            moved[:, axis] = ticks.take(places, mode="clip")
            block = self.cross(moved, moved).real
            steps.append(np.abs(moved[:, axis] - start[axis]))
            changes.append(np.sqrt(np.abs(block[0, 0] + block.diagonal() - block[0] - block[:, 0])))
        all_steps, all_changes = np.concatenate(steps), np.concatenate(changes)
        order = np.argsort(all_steps, kind="stable")
        all_steps, highest = (
            all_steps[order],
            np.maximum.accumulate(np.where(all_steps > 0, all_changes, 0)[order]),
        )
        # Interpolation needs rising values. A flat curve keeps its last step.
        is_kept = np.diff(highest, prepend=-1) > 0
        return (all_steps[is_kept], highest[is_kept]) if highest[-1] else (all_steps[-1:], highest[-1:])


def _test_blocks(points: Array) -> Iterator[tuple[Array, Array]]:
    """Every entry if that is cheap. Otherwise some whole rows, and each point with its neighbours."""
    if len(points) <= _CHECKED_IN_FULL:
        yield from ((run, points) for run in runs(points))
    else:
        yield from ((point[None], points) for point in spread(points, 16))
        yield from ((run, run) for run in runs(points[np.lexsort(points.T)]))
