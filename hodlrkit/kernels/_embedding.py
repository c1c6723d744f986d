"""The coordinates that a kernel is evaluated on.

They are the user's columns, except that ``OnSphere`` turns two of them into three. Every part of a kernel
then reads some of the same coordinates, so that a formula needs only a weight for each.
"""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import cosdg, sindg

from hodlrkit.kernels._known_kernels import FORMULAS, OURS, SKLEARN, class_name
from hodlrkit.support._checks import Array, as_positive

SUM, PRODUCT, POWER = SKLEARN + "Sum", SKLEARN + "Product", SKLEARN + "Exponentiation"
ON_COLUMNS, ON_SPHERE, ROTATED = OURS + "OnColumns", OURS + "OnSphere", OURS + "Rotated"

# Formulas round values below exp(−300) to 0, which a smaller power would bring back into view.
_SMALLEST_EXPONENT = 1 / 8


def sphere_positions(degrees: Array, radius: float) -> Array:
    """Return (n, 3) positions for (n, 2) rows of longitude and latitude."""
    _require_two_columns(degrees.shape[1])
    longitude, latitude = degrees.T
    if (np.abs(latitude) > 90).any():
        raise ValueError(
            f"OnSphere got a latitude of {latitude[np.abs(latitude).argmax()]:g}°, which is beyond 90°. "
            "Check the order of the columns: longitude first, then latitude, both in degrees."
        )
    # Sines of degrees are exact at multiples of 90, so a pole is one point and 180° is −180°.
    parallel = cosdg(latitude)
    directions = [parallel * cosdg(longitude), parallel * sindg(longitude), sindg(latitude)]
    return as_positive(radius, "radius") * np.column_stack(directions)


def _require_two_columns(count: int) -> None:
    if count != 2:
        raise ValueError(
            f"OnSphere needs two columns, longitude and latitude, but got {count}. "
            "Pick them with OnColumns(OnSphere(kernel), [0, 1])."
        )


class SphereAxis(NamedTuple):
    longitude: Any
    latitude: Any
    radius: float
    component: int


#: One of the user's columns, or a component of a position on a sphere.
Axis: TypeAlias = int | SphereAxis


class Embedding:
    """Maps the user's points to coordinates. It depends on the kernel's parts, not on their hyperparameters.

    If every part has a formula, points far from the origin are also moved to it, which is exact.
    """

    def __init__(self, kernel: Any, points: Array) -> None:
        self.user_axes: list[Axis] = list(range(points.shape[1]))
        parts = list(leaves(kernel, self.user_axes))
        flat = (SKLEARN + "ConstantKernel", SKLEARN + "WhiteKernel")
        used = dict.fromkeys(axis for part, axes in parts if class_name(part) not in flat for axis in axes)
        has_sphere = any(isinstance(axis, SphereAxis) for axis in used)
        self.axes = list(used) if has_sphere else self.user_axes
        #: For each coordinate, whether the kernel reads it.
        self.is_used = np.array([axis in used for axis in self.axes])
        #: Whether the kernel is known to depend on differences of coordinates alone.
        self.is_stationary = all(_is_stationary(part, len(axes)) for part, axes in parts)
        self.origin = np.zeros(len(self.axes))
        if self.is_stationary:
            self.origin = exact_origin(self(points))

    def __call__(self, points: Array) -> Array:
        """Return new (n, D) coordinates, each axis contiguous."""
        if points.shape[1] != len(self.user_axes):
            raise ValueError(f"points has {points.shape[1]} columns, but {len(self.user_axes)} are expected.")
        columns: dict[Axis, Array] = dict(enumerate(points.T))

        def column(axis: Axis) -> Array:
            if isinstance(axis, SphereAxis) and axis not in columns:
                degrees = np.column_stack([column(axis.longitude), column(axis.latitude)])
                for component, values in enumerate(sphere_positions(degrees, axis.radius).T):
                    columns[axis._replace(component=component)] = values
            return columns[axis]

        coordinates = np.array([column(axis) for axis in self.axes], dtype=np.float64).T
        coordinates -= self.origin
        return coordinates

    def restricted(self, indices: list[int]) -> "Embedding":
        """The embedding that gives only some of these coordinates."""
        other = copy.copy(self)
        other.axes = [self.axes[index] for index in indices]
        other.is_used, other.origin = self.is_used[indices], self.origin[indices]
        return other

    def indices(self, axes: list[Axis]) -> list[int]:
        """Where these axes are among the coordinates. Those that only a constant sees may be absent."""
        return [self.axes.index(axis) for axis in axes if axis in self.axes]


def _is_stationary(leaf: Any, columns: int) -> bool:
    if class_name(leaf) != ROTATED:
        return class_name(leaf) in FORMULAS
    inner = Embedding(leaf.kernel, np.zeros((1, columns)))
    return inner.is_stationary and inner.axes == inner.user_axes


def operation(kernel: Any) -> str | None:
    """How a kernel is made of others, or None if it is to be taken as a whole."""
    name = class_name(kernel)
    if name == POWER:
        return name if kernel.exponent >= _SMALLEST_EXPONENT else None
    return name if name in (SUM, PRODUCT, ON_COLUMNS, ON_SPHERE) else None


def operands(kernel: Any, axes: list[Axis]) -> list[tuple[Any, list[Axis]]]:
    """The kernels that an operation is applied to, each with the axes that it sees."""
    name = operation(kernel)
    if name in (SUM, PRODUCT):
        return [(kernel.k1, axes), (kernel.k2, axes)]
    if name == ON_COLUMNS:
        axes = [axes[index] for index in column_indices(kernel.columns, len(axes))]
    if name == ON_SPHERE:
        _require_two_columns(len(axes))
        radius = as_positive(kernel.radius, "radius")
        axes = [SphereAxis(axes[0], axes[1], radius, component) for component in range(3)]
    return [] if name is None else [(kernel.kernel, axes)]


def leaves(kernel: Any, axes: list[Axis]) -> Iterator[tuple[Any, list[Axis]]]:
    """The kernels at the ends of all the operations, each with the axes that it sees."""
    if operation(kernel) is None:
        yield kernel, axes
    for operand in operands(kernel, axes):
        yield from leaves(*operand)


class NamedColumn(str):
    """A column's name, which also knows the column's position. Copies and pickles keep that."""

    position: int


def has_names(columns: Any) -> bool:
    return isinstance(columns, str) or (np.iterable(columns) and any(isinstance(c, str) for c in columns))


def with_positions(columns: Any, names: list[Any]) -> Any:
    """The argument of ``OnColumns``, with each name in it found among the names of the columns."""
    if not has_names(columns):
        return columns
    if not isinstance(columns, str):
        found = [with_positions(column, names) for column in columns]
        return tuple(found) if isinstance(columns, tuple) else found
    if names.count(columns) != 1:
        raise ValueError(
            f"OnColumns got the column {str(columns)!r}, but the points have {names.count(columns) or 'no'} "
            f"columns of that name. Their columns there are {names}."
        )
    named = NamedColumn(columns)
    named.position = names.index(columns)
    return named


def column_indices(columns: Any, count: int) -> Array:
    """The columns that ``OnColumns`` picks from ``count``."""
    if has_names(columns):
        listed = [columns] if isinstance(columns, str) else columns
        columns = [column.position if isinstance(column, NamedColumn) else column for column in listed]
    if has_names(columns):
        raise ValueError(
            f"OnColumns got the names {columns!r}, but the points come without column names. Pass a "
            "DataFrame, or give positions. scikit-learn's own estimators drop the names, and need positions."
        )
    try:
        indices = np.arange(count)[columns if isinstance(columns, slice) else np.atleast_1d(columns)]
    except (IndexError, TypeError, ValueError):
        indices = np.empty(0, int)
    if indices.ndim != 1 or len(indices) == 0:
        raise ValueError(
            f"OnColumns got columns={columns!r}, but the points have {count} columns there. "
            f"Pass at least one position from 0 to {count - 1}."
        )
    return indices


def exact_origin(points: Array) -> Array:
    """A corner of the points on the axes where they are far from zero, so that subtracting it is exact."""
    low, high = points.min(axis=0), points.max(axis=0)
    return np.where(high <= 2 * low, low, np.where(low >= 2 * high, high, 0.0))
