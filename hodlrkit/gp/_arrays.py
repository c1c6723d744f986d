"""Check the regressor's arrays, and convert between scikit-learn's shapes and one column for each target."""

from typing import Any

import numpy as np

from hodlrkit.support._checks import Array, as_numbers


def as_noise(alpha: Any, size: int) -> Array:
    noise = as_numbers(alpha, "alpha")
    if noise.size != 1 and noise.shape not in ((size,), (size, 1)):
        raise ValueError(
            "alpha must be a scalar or an array with same number of entries as y: it has shape "
            f"{noise.shape}, and y has {size} rows."
        )
    if noise.min() < 0:
        raise ValueError(f"alpha is a variance and cannot be negative, but has {noise.min():g}.")
    return np.full(size, noise.ravel())


def refuse_masks(**arrays: Any) -> None:
    for name, array in arrays.items():
        if np.ma.is_masked(array):
            raise ValueError(f"{name} has masked entries. Drop them or fill them in first.")


def is_numeric(X: Array) -> bool:
    """Kernels on strings or other objects have no geometry, so they are always dense."""
    return X.ndim == 2 and X.dtype.kind in "biuf"


def as_floats(X: Array) -> Array:
    return X.astype(float, copy=False) if is_numeric(X) else X


def as_columns(values: Any) -> Array:
    return np.asarray(values)[:, None] if np.ndim(values) == 1 else np.asarray(values)


def squeezed(values: Array) -> Array:
    return values[..., 0] if values.shape[-1] == 1 else values
