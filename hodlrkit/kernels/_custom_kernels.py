"""Kernels that are known only by what they return, and what can be learnt about them by calling them.

The truth is the kernel called once on all the user's points. That takes O(n²), so it is called on pieces
of them instead, after the checks here have shown that pieces give the same.

- A kernel whose value for two points depends on the other points in the call is refused.
- One that wrongly claims to be stationary gets no FFT, and its points are not shifted.
- What ``kernel(X)`` has on its diagonal beyond ``kernel(X, X)`` is white noise. The call is believed over
  ``diag(X)``, except for noise that is held for each of too many points to call the kernel on.

Small problems are checked on every entry and large ones on samples. What a check does not sample, it cannot
see.
"""

import contextlib
import copy
import functools
import sys
from collections.abc import Callable, Iterator, Sized
from typing import Any, Protocol

import numpy as np

from hodlrkit.kernels._embedding import Embedding, exact_origin
from hodlrkit.kernels._known_kernels import by_differences
from hodlrkit.support._checks import EPS, ROUNDING, Array, all_finite, as_numbers

# A product evaluates so many columns in one call, which bounds its memory.
_TILE = 2048
# Up to this many points, a claim to be stationary is checked on every entry.
_CHECKED_IN_FULL = 1500
# Points this many times their extent from the origin lose enough digits to be worth moving.
_FAR = 16
# Relative to the largest entry: a difference that is always rounding, and one that never is.
_SURELY_ROUNDING, _NEVER_ROUNDING = 1e-13, 1e-4
# Axes whose measured scales are within this ratio are left alone.
_NEARLY_ROUND = 2.0


class Expression(Protocol):
    """A kernel or a part of one, as a function of coordinates. ``_evaluators`` describes the methods."""

    def cross(self, left: Array, right: Array) -> Array: ...

    def diagonal(self, points: Array) -> Array: ...

    def white_noise(self, points: Array) -> Array: ...


class CalledKernel:
    """An evaluator for any expression. ``_evaluators`` describes the methods.

    ``claims_stationary`` is what the kernel says of itself. A subclass inherits that whether it is true or
    not, so it is checked against direct calls on the user's points before anything relies on it.
    """

    is_zero = is_definite = decays_with_distance = has_creases = False
    periodic_factors = ()
    frame = None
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
        self._origin = self._far_origin() if claims_stationary else np.zeros(coordinates.shape[1])
        self._keep_origin_if_harmless(coordinates)

    def is_stationary_on(self, coordinates: Array) -> bool:
        if self._is_stationary or not self._claims_stationary:
            return self._is_stationary
        return self._agrees(self._by_offsets, coordinates)

    def assume_stationary(self) -> None:
        """Take the user's word, unless a sample contradicts it."""
        if not self._agrees(self._by_offsets, sample_of(self._coordinates, 128), floor=1e-6):
            raise ValueError(
                "kernel changes when the points are shifted, so it is not stationary. Leave stationary out."
            )
        self._is_stationary, self._origin = True, self._far_origin()

    def embed(self, points: Array) -> Array:
        coordinates = self.embedding(points)
        if self._origin.any() and not np.array_equal(coordinates, self._coordinates):
            self._keep_origin_if_harmless(np.vstack([coordinates, sample_of(self._coordinates, 128)]))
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
        is_unproven = origin.any() and not self._is_stationary
        if is_unproven and not self._agrees(lambda a, b: cross(a - origin, b - origin), points):
            self._origin = np.zeros_like(origin)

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
        """The inverse of the distance along each axis at which the kernel has changed by a common amount.

        A tree on these axes halves the time to compress a kernel that is stretched a hundredfold.
        """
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
        # The most that every axis reaches, but neither near saturation nor tiny for one flat axis's sake.
        level = np.clip(heights.min(), heights.max() / 30, heights.max() / 2)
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
        ticks = np.unique(self._coordinates[:, axis])
        starts = sample_of(self._coordinates, 8)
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
        highest = np.maximum.accumulate(np.where(all_steps > 0, all_changes, 0)[order])
        all_steps = all_steps[order]
        # Interpolation needs rising values. A flat curve keeps its last step.
        is_kept = np.diff(highest, prepend=-1) > 0
        return (all_steps[is_kept], highest[is_kept]) if highest[-1] else (all_steps[-1:], highest[-1:])


def _test_blocks(points: Array) -> Iterator[tuple[Array, Array]]:
    """Every entry if that is cheap. Otherwise some whole rows, and each point with its neighbours."""
    if len(points) <= _CHECKED_IN_FULL:
        yield from ((run, points) for run in _runs(points))
    else:
        yield from ((point[None], points) for point in sample_of(points, 16))
        yield from ((run, run) for run in _runs(points[np.lexsort(points.T)]))


# Up to this many points, one call on all of them is cheap. For more, a sample stands in.
_WHOLE, _SAMPLE = 512, 128
# A kernel that holds a value for each point may use them only when it gets all the points.
_WHOLE_WITH_STATE = 4096
# Where only a diagonal or a gradient is wanted, the kernel gets runs of so many points.
_RUN = 64
# What a kernel that needs all the points raises when it gets some.
_REFUSALS = (ValueError, IndexError, AssertionError, NotImplementedError)


class FunctionPart:
    """A function of two sets of points, which gets the given columns of the coordinates."""

    def __init__(self, function: Callable[[Array, Array], Any], columns: list[int]) -> None:
        self._function, self._columns = function, columns

    def cross(self, left: Array, right: Array) -> Array:
        left, right = self._own(left), self._own(right)
        return _as_block(self._function(left, right), left, right)

    def diagonal(self, points: Array) -> Array:
        return np.concatenate([self.cross(run, run).diagonal() for run in _runs(points)])

    def white_noise(self, points: Array) -> Array:
        return np.zeros(len(points))

    def require_pairwise(self, points: Array) -> None:
        """Raise unless the value for two points is the same whatever other points come with them."""
        sample = points if len(points) <= _WHOLE else sample_of(points, _SAMPLE)
        _require_same(self.cross(sample, sample), self._in_pieces(sample))

    def _in_pieces(self, points: Array) -> Array:
        """``cross(points, points)`` from blocks of several sizes, with the points in another order."""
        order = np.random.default_rng(0).permutation(len(points))
        pieces = [piece for piece in np.split(points[order], [1, len(points) // 3 + 1]) if len(piece)]
        back = np.argsort(order)
        return np.block([[self.cross(these, those) for those in pieces] for these in pieces])[back][:, back]

    def _own(self, points: Array) -> Array:
        # Always a copy, because a kernel may write into its arguments.
        return points.take(self._columns, axis=1)


class CustomPart(FunctionPart):
    """A scikit-learn kernel of unknown class. Its ``kernel(X)`` may have more on the diagonal."""

    def __init__(self, kernel: Any, columns: list[int]) -> None:
        super().__init__(functools.partial(_call_a_copy, kernel), columns)
        self._kernel = kernel

    def cross(self, left: Array, right: Array) -> Array:
        # Some kernels add their noise whenever the two sets look alike. One more point tells them apart.
        longer = np.vstack([right, right[:1]]) if len(left) == len(right) else right
        with np.errstate(divide="ignore", invalid="ignore"):
            block = super().cross(left, longer)[:, : len(right)]
        if not all_finite(block):
            # Like scikit-learn's Matern, a kernel may take its limit at zero distance only in kernel(X).
            rows, columns = np.nonzero(~np.isfinite(block))
            is_same = (self._own(left[rows]) == self._own(right[columns])).all(axis=1)
            block[rows[is_same], columns[is_same]] = self._diagonal_by_runs(left[rows[is_same]])
        return block

    def white_noise(self, points: Array) -> Array:
        called = self._called_diagonal(points)
        white = (called - self.diagonal(points)).real
        return np.where(np.abs(white) <= 8 * EPS * np.abs(called), 0.0, white)

    def require_pairwise(self, points: Array) -> None:
        sample = points if self._takes_whole(points) else sample_of(points, _SAMPLE)
        try:
            pieces = self._in_pieces(sample)
            # A value that follows a point's position in the list shows when the list is reversed.
            row, reversed_row = self.cross(sample[:2], points), self.cross(sample[:2], points[::-1])
        except _REFUSALS as error:
            self._on_one_set(sample)
            raise ValueError(
                f"kernel(X, Y) must take any two sets of points, but raised {error!r}."
            ) from error
        try:
            whole = self._on_one_set(sample)
            # Without its white noise, which could be large enough to hide the rest.
            np.fill_diagonal(whole, np.nan_to_num(pieces.diagonal()))
        except _REFUSALS:
            if sample is points:
                raise
            whole = self.cross(sample, sample)
        _require_same(whole, pieces)
        _require_same(row, reversed_row[:, ::-1])

    def _takes_whole(self, points: Array) -> bool:
        count = len(points)
        return count <= _WHOLE or (count <= _WHOLE_WITH_STATE and _holds_one_each(self._kernel, count))

    def _on_one_set(self, points: Array) -> Array:
        return _as_block(self._kernel(self._own(points)), points, points)

    def _diagonal_by_runs(self, points: Array) -> Array:
        return np.concatenate([[], *(self._on_one_set(run).diagonal() for run in _runs(points) if len(run))])

    def _called_diagonal(self, points: Array) -> Array:
        """The diagonal of ``kernel(X)``. A subclass may inherit a wrong ``diag``, so that comes last."""
        if self._takes_whole(points):
            return self._on_one_set(points).diagonal()
        stated = None
        with contextlib.suppress(*_REFUSALS):
            stated = np.ravel(self._kernel.diag(self._own(points)))
        if stated is not None and len(stated) == len(points) and not self._takes_runs(points, stated):
            # The kernel treats pieces differently, and a call on all the points would be too large.
            return as_numbers(stated, "kernel.diag(X)", allow_complex=True)
        called = require_finite(self._diagonal_by_runs(points))
        if not _is_close(called, stated) and (
            _holds_one_each(self._kernel, len(points))
            or not _is_close(called, self._diagonal_by_runs(points[::-1])[::-1])
        ):
            raise ValueError(
                "kernel holds a value for each point, but kernel.diag(X) is not the diagonal of kernel(X). "
                f"Correct the kernel's diag, as {len(points):,} points are too many for one call."
            )
        return called

    def _takes_runs(self, points: Array, stated: Array) -> bool:
        try:
            self._on_one_set(points[:_RUN])
            by_runs = np.concatenate([np.ravel(self._kernel.diag(self._own(run))) for run in _runs(points)])
        except _REFUSALS:
            return False
        return _is_close(by_runs, stated, rtol=1e-12)


class CustomDerivative(FunctionPart):
    """The derivative of a custom kernel in ``theta[index]``."""

    def __init__(self, kernel: Any, index: int, columns: list[int]) -> None:
        super().__init__(self._between, columns)
        self._kernel, self._index = kernel, index

    def white_noise(self, points: Array) -> Array:
        def white(kernel: Any) -> Array:
            return CustomPart(kernel, self._columns).white_noise(points)

        # By differences, because the kernel's own gradient on a piece may belong to other points.
        noise = white(self._kernel)
        return by_differences(white, self._kernel, self._index) if noise.any() else noise

    def _between(self, left: Array, right: Array) -> Array:
        try:
            return np.block([[self._tile(these, those) for those in _runs(right)] for these in _runs(left)])
        except _REFUSALS:
            every = list(range(left.shape[1]))
            return by_differences(
                lambda moved: CustomPart(moved, every).cross(left, right), self._kernel, self._index
            )

    def _tile(self, left: Array, right: Array) -> Array:
        # scikit-learn's kernels give a gradient only between one set of points and itself.
        both = np.vstack([left, right])
        gradient = _call_a_copy(self._kernel, both, eval_gradient=True)[1][..., self._index]
        return _as_block(gradient, both, both)[: len(left), len(left) :]


def is_sklearn_kernel(kernel: Any) -> bool:
    # Whoever holds such a kernel has imported its module, and others need not wait for that.
    module = sys.modules.get("sklearn.gaussian_process.kernels")
    return module is not None and isinstance(kernel, module.Kernel)


def _runs(points: Array) -> list[Array]:
    return np.split(points, range(_RUN, len(points), _RUN))


def sample_of(points: Array, count: int) -> Array:
    """Up to ``count`` of the points, in pairs of neighbours from all over the list."""
    ends = np.linspace(0, len(points) - 1, count // 2).astype(int)
    return points[np.union1d(ends, np.maximum(ends - 1, 0))]


def require_finite(values: Array) -> Array:
    if not all_finite(values):
        raise ValueError("kernel returned a NaN or an infinity. Check it at zero distance and at large ones.")
    return values


def _call_a_copy(kernel: Any, *points: Array, **options: bool) -> Any:
    # A kernel may keep intermediate results in its attributes, which threads must not share.
    return copy.copy(kernel)(*points, **options)


def _as_block(values: Any, left: Array, right: Array) -> Array:
    """A copy of a kernel's result, which may be a buffer that the kernel uses again."""
    block = as_numbers(values, "The kernel's result", allow_complex=True, finite=False)
    shape = (len(left), len(right))
    if [side for side in block.shape if side != 1] != [side for side in shape if side != 1]:
        raise ValueError(
            f"kernel returned shape {block.shape} for points of shapes {left.shape} and {right.shape}. "
            f"It must return the cross matrix, of shape {shape}."
        )
    return block.reshape(shape).copy()


def _require_same(whole: Array, pieces: Array) -> None:
    # Loose enough for a kernel that computes in single precision.
    if not np.abs(require_finite(whole) - pieces).max() <= 1e-5 * np.abs(whole).max():
        raise ValueError(
            "kernel's value for two points depends on the other points in the call, or on their order, so "
            "it cannot be evaluated piece by piece. Make it a function of the two points alone: fix any "
            "scaling beforehand, pass per-point values as a column of the points, and noise as noise."
        )


def _is_close(values: Array, others: Array | None, rtol: float = 1e-6) -> bool:
    return others is not None and values.shape == others.shape and np.allclose(values, others, rtol, atol=0)


def _holds_one_each(kernel: Any, count: int) -> bool:
    """Whether the kernel, or one inside it, keeps a sequence of this length."""
    return any(
        _holds_one_each(value, count)
        if is_sklearn_kernel(value)
        else isinstance(value, Sized) and getattr(value, "ndim", 1) > 0 and len(value) == count
        for value in vars(kernel).values()
    )
