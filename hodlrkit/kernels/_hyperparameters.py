"""What a search and a summary need to know of a scikit-learn kernel expression, without evaluating it."""

import collections
import copy
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels as known

from hodlrkit.kernels._classes import OnColumns, OnSphere, Rotated
from hodlrkit.kernels._embedding import Embedding, SphereAxis, column_indices, has_names, with_positions
from hodlrkit.kernels._known_kernels import FORMULAS, class_name, free_hyperparameters, theta_size
from hodlrkit.support._checks import Array

_ROLES = {"constant_value": "variance", "noise_level": "noise", "length_scale": "length"}
_WRAPPERS = (OnColumns, OnSphere, Rotated, known.Exponentiation)


def set_theta(kernel: Any, theta: Any) -> None:
    """``kernel.theta = theta``, whose introspection adds a quarter to a likelihood at 50 points."""
    if len(theta) != theta_size(kernel):
        raise ValueError(f"theta has not the correct number of entries: {len(theta)}, for {kernel.n_dims}.")
    _take_theta(kernel, np.asarray(theta))


def _take_theta(kernel: Any, theta: Array) -> Array:
    """Give the kernel the first entries, and return the others."""
    if type(kernel) in (known.Sum, known.Product):
        return _take_theta(kernel.k2, _take_theta(kernel.k1, theta))
    if type(kernel) in (OnColumns, OnSphere):
        return _take_theta(kernel.kernel, theta)
    if class_name(kernel) not in FORMULAS:
        count = kernel.n_dims
        kernel.theta = theta[:count]
        return theta[count:]
    for each in free_hyperparameters(kernel):
        count = each.n_elements
        setattr(kernel, each.name, np.exp(theta[:count] if count > 1 else theta[0]))
        theta = theta[count:]
    return theta


def roles(kernel: Any) -> list[str]:
    """For each entry of ``theta``: "variance", "noise", "length", "angle" or "other".

    An angle's entry is in radians, and all others are logarithms. A "length" is a range in the units of X.
    """
    found = []
    for hyperparameter in kernel.hyperparameters:
        if not hyperparameter.fixed:
            path, name = _path_to(kernel, hyperparameter.name)
            found += [_role(path[-1], name)] * hyperparameter.n_elements
    return found


def _role(owner: Any, name: str) -> str:
    if isinstance(owner, Rotated) and name == "angle":
        return "angle"
    # This kernel's length scale has no unit: it sets the depth of the troughs.
    return "other" if isinstance(owner, known.ExpSineSquared) else _ROLES.get(name, "other")


def reduce_angles(kernel: Any) -> None:
    """Take whole periods off each free angle, where its bounds allow. That changes no value."""
    for part in _parts(kernel):
        if isinstance(part, Rotated) and not part.hyperparameter_angle.fixed:
            # A formula reads only squares of differences, so it has the period of an ellipse.
            angle = part.angle % (180 if _is_plain_formula(part.kernel) else 360)
            low, high = part.hyperparameter_angle.bounds[0]
            if low <= angle <= high:
                part.angle = angle


def _is_plain_formula(kernel: Any) -> bool:
    """Whether the kernel is made of formulas, on columns that no wrapper has mixed."""
    if isinstance(kernel, OnSphere | Rotated) or not _operands(kernel):
        return class_name(kernel) in FORMULAS
    return all(map(_is_plain_formula, _operands(kernel).values()))


def restore_axes(kernel: Any, start: Any) -> None:
    """Make each ``Rotated`` kernel's longer axis the one that was longer at the start, or else the first.

    A quarter turn with the two length scales swapped is the same kernel, and a search may end at either.
    """
    for part, before in zip(_parts(kernel), _parts(start), strict=True):
        if not isinstance(part, Rotated) or part.hyperparameter_angle.fixed:
            continue
        inner = list(zip(_parts(part.kernel), _parts(before.kernel), strict=True))
        stretched = [pair for pair in inner if getattr(pair[0], "anisotropic", False)]
        if not stretched or not all(_can_swap_axes(now) for now, _ in inner):
            continue
        is_first_longer, was_first_longer = (k.length_scale[0] >= k.length_scale[1] for k in stretched[0])
        low, high = part.hyperparameter_angle.bounds[0]
        angles = [angle for angle in (part.angle + 90, part.angle - 90) if low <= angle <= high]
        if is_first_longer != was_first_longer and angles:
            part.angle = angles[0]
            for leaf, _ in stretched:
                first, second, *others = leaf.length_scale
                leaf.length_scale = np.array([second, first, *others])


def _can_swap_axes(kernel: Any) -> bool:
    if getattr(kernel, "anisotropic", False):
        scale = kernel.hyperparameter_length_scale
        if scale.fixed or not np.array_equal(scale.bounds[0], scale.bounds[1]):
            return False
    return type(kernel) in (known.Sum, known.Product, known.Exponentiation) or class_name(kernel) in FORMULAS


def labels(kernel: Any, column_names: list[str]) -> dict[str, str]:
    """From each element's name, as in ``k1__length_scale[0]``, to a label of its own, fit for a report."""
    found, values = {}, kernel.get_params()
    for hyperparameter in kernel.hyperparameters:
        path, name = _path_to(kernel, hyperparameter.name)
        label = _label(path, name)
        seen_columns, picked_columns = _columns_along(path, column_names)
        count = np.size(values[hyperparameter.name])
        if count > 1:
            for index, element in enumerate(seen_columns if len(seen_columns) == count else range(count)):
                found[f"{hyperparameter.name}[{index}]"] = f"{label} ({element})"
        elif picked_columns and name in ("length_scale", "periodicity", "frequency"):
            found[hyperparameter.name] = f"{label} ({', '.join(picked_columns)})"
        else:
            found[hyperparameter.name] = label
    totals = collections.Counter(found.values())
    seen = collections.Counter[str]()
    for row, label in found.items():
        seen[label] += 1
        found[row] = f"{label} #{seen[label]}" if totals[label] > 1 else label
    return found


def _label(path: list[Any], name: str) -> str:
    role = _role(path[-1], name)
    if role == "noise":
        return "noise variance"
    if role == "angle":
        return "angle (degrees)"
    if role != "variance":
        return f"{type(path[-1]).__name__} {name.replace('_', ' ')}"
    # A constant is named after the kernels that it multiplies.
    start = len(path) - 1
    while start > 0 and not isinstance(path[start - 1], known.Sum):
        start -= 1
    leaves = [part for part in _parts(path[start]) if not _operands(part)]
    names = {type(leaf).__name__: None for leaf in leaves if not isinstance(leaf, known.ConstantKernel)}
    if len(names) > 1:
        return "variance"
    return f"{next(iter(names), 'constant')} variance"


def _columns_along(path: list[Any], names: list[str]) -> tuple[list[str], list[str]]:
    """The names of the columns that a path's last kernel sees, and those that its last OnColumns picks."""
    picked = []
    for wrapper in path[:-1]:
        if isinstance(wrapper, OnColumns):
            picked = names = [names[index] for index in column_indices(wrapper.columns, len(names))]
        elif isinstance(wrapper, OnSphere):
            names = [f"sphere axis {index}" for index in range(3)]
        elif isinstance(wrapper, Rotated):
            names = ["along the angle", "across the angle", *names[2:]]
        elif not _operands(wrapper):
            # A user's own composite may hand any columns to its parts.
            return [], picked
    return names, picked


def summands(kernel: Any) -> list[Any]:
    """The terms of the outermost sum, from left to right. They are the kernel's own objects."""
    return summands(kernel.k1) + summands(kernel.k2) if type(kernel) is known.Sum else [kernel]


def without_white_noise(kernel: Any) -> Any:
    """The kernel without its white terms, or None if it has no others. It shares the remaining parts."""
    if isinstance(kernel, known.WhiteKernel):  # A subclass usually lets the noise vary.
        return None
    if type(kernel) in _WRAPPERS:
        wrapper = copy.copy(kernel)
        wrapper.kernel = without_white_noise(kernel.kernel)
        return None if wrapper.kernel is None else wrapper
    if type(kernel) not in (known.Sum, known.Product):
        return kernel
    parts = [part for part in map(without_white_noise, (kernel.k1, kernel.k2)) if part is not None]
    if len(parts) == 2:
        return type(kernel)(*parts)
    return parts[0] if parts and type(kernel) is known.Sum else None


def with_column_names(kernel: Any, names: Sequence[Any] | None) -> Any:
    """A kernel whose named columns know their positions among ``names``, so that it takes plain arrays.

    It prints, compares and clones by name, as before. A kernel that names no column is returned itself.
    """
    is_named = any(isinstance(part, OnColumns) and has_names(part.columns) for part in _parts(kernel))
    return _with_named_columns(kernel, list(names)) if is_named and names is not None else kernel


def _with_named_columns(kernel: Any, names: list[Any]) -> Any:
    kernel = copy.copy(kernel)
    if isinstance(kernel, OnColumns):
        kernel.columns = with_positions(kernel.columns, names)
        names = [names[index] for index in column_indices(kernel.columns, len(names))]
    elif isinstance(kernel, OnSphere):
        # The sphere's three axes have no names.
        names = [0, 1, 2]
    for attribute, operand in _operands(kernel).items():
        setattr(kernel, attribute, _with_named_columns(operand, names))
    return kernel


def longitude_columns(kernel: Any, dimension: int) -> list[int]:
    """The columns of X that some ``OnSphere`` reads as longitude."""
    axes = Embedding(kernel, np.zeros((1, dimension))).axes
    longitudes = {axis.longitude for axis in axes if isinstance(axis, SphereAxis)}
    return sorted(int(column) for column in longitudes if not isinstance(column, SphereAxis))


def _operands(kernel: Any) -> dict[str, Any]:
    """The kernels that this one is made of, by attribute."""
    if isinstance(kernel, known.KernelOperator):
        return {"k1": kernel.k1, "k2": kernel.k2}
    return {"kernel": kernel.kernel} if isinstance(kernel, _WRAPPERS) else {}


def _parts(kernel: Any) -> Iterator[Any]:
    """The kernel and all those inside it."""
    yield kernel
    for operand in _operands(kernel).values():
        yield from _parts(operand)


def _path_to(kernel: Any, name: str) -> tuple[list[Any], str]:
    """The kernels from the whole to the one that owns a hyperparameter, and its name there."""
    *attributes, own_name = name.split("__")
    path = [kernel]
    for attribute in attributes:
        # A user's own composite may name its parts in any way.
        path.append(getattr(path[-1], attribute, path[-1]))
    return path, own_name
