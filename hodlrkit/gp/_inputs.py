"""Check what users pass to a Gaussian process: tables, targets, noise, and the parts of a kernel."""

import copy
import functools
import operator
from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import CompoundKernel, Kernel

from hodlrkit.kernels._hyperparameters import summands, with_column_names, without_white_noise
from hodlrkit.support._checks import Array, as_numbers, as_points


def as_kernel(kernel: Any, labels: list[Any] | None) -> Any:
    """A private copy, whose named columns know their positions among the labels."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a scikit-learn kernel object, such as RBF(), not {kernel!r}.")
    if any(isinstance(part, CompoundKernel) for part in (kernel, *kernel.get_params().values())):
        raise ValueError(
            "kernel cannot be a CompoundKernel, or hold one: that is a stack of covariances, and not one. "
            "Pass one of its kernels, or their sum."
        )
    return with_column_names(copy.deepcopy(kernel), labels)


def column_labels(X: Any) -> list[Any] | None:
    """The labels of a DataFrame's columns, of whatever type."""
    return list(X.columns) if hasattr(X, "columns") else None


def require_labels(X: Any, fitted: list[Any] | None) -> None:
    if fitted is not None and (labels := column_labels(X)) not in (None, fitted):
        raise ValueError(
            f"X has the columns {labels}, but the observations have {fitted}. Pass the same ones, in order."
        )


def require_numeric_columns(table: Any, name: str) -> None:
    """Name the first column of a DataFrame, or a Series, that is not numbers or has a gap."""
    if not hasattr(table, "isna"):
        return
    for label, column in table.items() if table.ndim == 2 else [(None, table)]:
        where = name if label is None else f"The column {label!r} of {name}"
        if column.dtype.kind in "mM":
            raise ValueError(
                f"{where} holds dates or durations. Convert them to numbers in the kernel's unit, such as "
                "(t - t.min()) / np.timedelta64(1, 'D')."
            )
        if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
            continue
        if (is_missing := column.isna().to_numpy()).any():
            raise ValueError(f"{where} is missing (NaN) in row {is_missing.argmax()}. Drop or fill it in.")
        try:
            column.astype(float)
        except (TypeError, ValueError):
            raise ValueError(
                f"{where} holds text or categories. Drop it, or encode it as numbers with pandas.get_dummies."
            ) from None


def as_table(values: Any, name: str) -> Any:
    """A DataFrame or a Series as an array of floats. Anything else stays as it is."""
    require_numeric_columns(values, name)
    return values.to_numpy(float) if hasattr(values, "isna") else values


def as_new_points(X: Any, labels: list[Any] | None, observed: Array) -> Array:
    require_labels(X, labels)
    if not is_numeric(observed):
        return np.asarray(X)
    points, width = as_points(as_table(X, "X"), "X"), observed.shape[1]
    if points.shape[1] != width:
        raise ValueError(f"X has {points.shape[1]} columns, but the observations have {width}.")
    return points


def as_one_each(values: Any, size: int, name: str, of: str = "X") -> Array:
    """A private vector, from one number for all the points or one for each."""
    array = as_numbers(as_table(values, name), name)
    if array.size != 1 and array.shape not in ((size,), (size, 1)):
        raise ValueError(
            f"{name} must be a scalar or an array with same number of entries as {of}: it has shape "
            f"{array.shape}, and {of} has {size} rows."
        )
    return np.full(size, array.ravel())


def as_noise(values: Any, size: int, name: str, of: str = "X") -> Array:
    noise = as_one_each(values, size, name, of)
    if noise.min() < 0:
        raise ValueError(f"{name} is a variance and cannot be negative, but has {noise.min():g}.")
    return noise


def as_observations(y: Any, size: int) -> Array:
    """A private vector."""
    values = as_numbers(as_table(y, "y"), "y")
    if values.shape not in ((size,), (size, 1)):
        raise ValueError(
            f"y must have one value for each of the {size} points, not the shape {values.shape}."
        )
    return values.flatten()


def is_numeric(X: Array) -> bool:
    """Kernels on strings or other objects have no geometry, so they are always dense."""
    return X.ndim == 2 and X.dtype.kind in "biuf"


def as_floats(X: Array) -> Array:
    return X.astype(float, copy=False) if is_numeric(X) else X


def as_columns(values: Any) -> Array:
    return np.asarray(values)[:, None] if np.ndim(values) == 1 else np.asarray(values)


def squeezed(values: Array) -> Array:
    return values[..., 0] if values.shape[-1] == 1 else values


def have_same_signal(left: Any, right: Any) -> bool:
    """Whether two kernels differ at most in their white noise."""
    return _are_equal(without_white_noise(left), without_white_noise(right))


def as_component(part: Any, kernel: Any) -> Any:
    """``part`` as a sum of the kernel's own terms, or None if it is no such sum."""
    split = _split_summands(kernel, part)
    return None if split is None else functools.reduce(operator.add, split[0])


def without_component(kernel: Any, component: Any) -> Any:
    """The sum of the kernel's other terms, or None if it has none."""
    split = _split_summands(kernel, component)
    assert split is not None
    return functools.reduce(operator.add, split[1]) if split[1] else None


def _split_summands(kernel: Any, part: Any) -> tuple[list[Any], list[Any]] | None:
    """The kernel's terms that make up ``part``, and the others."""
    left, found = summands(kernel), []
    for term in summands(part):
        matches = [index for index, each in enumerate(left) if _are_equal(term, each)]
        if not matches:
            return None
        found.append(left.pop(matches[0]))
    return found, left


def _are_equal(left: Any, right: Any) -> bool:
    try:
        return bool(left == right)
    except ValueError:  # Length scales of different sizes cannot be compared.
        return False
