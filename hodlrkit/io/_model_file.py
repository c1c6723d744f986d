"""A ``Posterior`` as named plain arrays, one of them JSON text. docs/file-format.md describes them.

A kernel is stored as the name of its class and the arguments of its constructor. Only the classes listed here
are ever made, so a file can run no code. The factorization is not stored, and is made again on first need.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels as known

from hodlrkit import kernels as ours
from hodlrkit.gp._backend import Model
from hodlrkit.gp._families import FAMILIES, Family, checked_trials
from hodlrkit.gp._inputs import squeezed
from hodlrkit.gp._laplace_posterior import LaplacePosterior
from hodlrkit.gp._posterior import Posterior
from hodlrkit.gp._setting import BACKENDS, Setting
from hodlrkit.gp._trend import LeastSquares, Trend
from hodlrkit.kernels._dense import kernel_values
from hodlrkit.kernels._embedding import NamedColumn
from hodlrkit.support._checks import Array, Fields, as_count, as_positive

#: The first version of the file format that has models.
VERSION = 3
_SCIKIT_LEARNS = (
    *(known.Sum, known.Product, known.Exponentiation, known.ConstantKernel, known.WhiteKernel, known.RBF),
    *(known.Matern, known.RationalQuadratic, known.ExpSineSquared, known.DotProduct, known.PairwiseKernel),
)
_OURS = (ours.FreeMatern, ours.OscillatoryExponential, ours.OnColumns, ours.OnSphere, ours.Rotated)
_KERNELS = {kind.__name__: kind for kind in _SCIKIT_LEARNS + _OURS}
# What Python raises when a constructor or a kernel gets values of the wrong kind.
_WRONG_VALUES = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)


def to_arrays(posterior: Posterior) -> dict[str, Array]:
    setting, fit, y = posterior._setting, posterior._fit, posterior._y
    if isinstance(posterior, LaplacePosterior):
        setting, y = posterior._latent, posterior._observed
    model, trend = setting.model, setting.trend
    if callable(trend.kind):
        raise TypeError(
            "A model with a trend function cannot be saved, as a file holds no code. Add the function's "
            "columns to X and list them in trend, with the kernel in OnColumns. Or use pickle."
        )
    size, count = fit.weights.shape
    description = {
        "kernel": _plain(model.kernel),
        "labels": _plain(setting.labels),
        "trend": trend.kind,
        "trend_columns": np.arange(model.points.shape[1])[trend._columns].tolist(),
        "seams": [[int(column), float(seam)] for column, seam in trend._seams],
        "method": setting.method,
        "max_kl": setting.max_kl,
        "accuracy": setting.accuracy,
        "reml": posterior._reml,
        **{name: _plain(setting.hodlr_options.get(name)) for name in ("tol", "rank", "leaf_size")},
    }
    numbers = {
        "points": model.points,
        "noise": model.noise,
        "offset": np.broadcast_to(setting.offset, size),
        "y": y.reshape(size, count),
        "location": np.broadcast_to(posterior._location, count),
        "scale": np.broadcast_to(posterior._scale, count),
        "trend_centre": trend._centre if trend.size else np.empty(0),
        "trend_rotation": trend._rotation if trend.size else np.empty((0, 0)),
        "coefficients": fit.coefficients,
        "weights": fit.weights,
        "root": fit.root,
        "trend_weights": fit.trend_weights,
    }
    if isinstance(posterior, LaplacePosterior):
        description |= {"likelihood": setting.family.name, "dispersion": setting.family.dispersion}
        numbers |= {"mode": posterior._field, "trials": np.broadcast_to(setting.family.trials, size)}
    return {
        "version": np.array(VERSION, np.int64),
        "kind": np.frombuffer(b"Posterior", np.uint8),
        "description": np.frombuffer(json.dumps(description, allow_nan=False).encode(), np.uint8),
        **{name: np.asarray(array, np.float64) for name, array in numbers.items()},
    }


def from_arrays(arrays: Mapping[str, Array]) -> Posterior:
    """Check every shape and value. A ValueError's message goes on from "Cannot load …: "."""
    fields = Fields(arrays)
    if fields.version() < VERSION or fields.kind() != "Posterior":
        raise ValueError(f"it has format version {fields.version()}, which has no models.")
    numbers = _numbers(fields, has_mode="mode" in arrays)
    text = fields.text("description")
    fields.require_all_read()
    try:
        description = json.loads(text)
        setting, reml = _setting(description, numbers), bool(description["reml"])
    except _WRONG_VALUES as error:
        raise ValueError(f"its description of the model is not valid ({error!r}).") from None
    fit = LeastSquares(*(numbers[name] for name in ("coefficients", "weights", "root", "trend_weights")))
    if setting.family is not None:
        return LaplacePosterior(setting, numbers["y"][:, 0], numbers["mode"], fit)
    posterior = Posterior(setting, squeezed(numbers["y"]), reml, fit)
    posterior._location, posterior._scale = numbers["location"], numbers["scale"]
    return posterior


def _numbers(fields: Fields, has_mode: bool) -> dict[str, Array]:
    size, width = fields.length("points"), fields.length("points", axis=1)
    count, trend_size = fields.length("y", axis=1), fields.length("trend_centre")
    shapes = {
        "points": (size, width),
        "noise": (size,),
        "offset": (size,),
        "y": (size, count),
        "location": (count,),
        "scale": (count,),
        "trend_centre": (trend_size,),
        "trend_rotation": (trend_size, trend_size),
        "coefficients": (trend_size, count),
        "weights": (size, count),
        "root": (trend_size, trend_size),
        "trend_weights": (size, trend_size),
    }
    if has_mode:
        shapes |= {"mode": (size,), "trials": (size,)}
    numbers = {name: fields.take(name, np.float64, shape) for name, shape in shapes.items()}
    if not size * width * count:
        raise ValueError("it has no observations.")
    if numbers["noise"].min() < 0 or numbers["scale"].min() <= 0:
        raise ValueError("its noise or its scale is out of range.")
    return numbers


def _setting(description: dict[str, Any], numbers: dict[str, Array]) -> Setting:
    points = numbers["points"]
    kernel, labels = _restored(description["kernel"]), _restored(description["labels"])
    if not isinstance(kernel, known.Kernel):
        raise ValueError("There is no kernel.")
    with np.errstate(all="ignore"):
        if not np.isfinite(kernel_values(kernel, points[:2])).all() or np.isnan(kernel.theta).any():
            raise ValueError("The kernel's values are out of range.")
    if not (labels is None or (isinstance(labels, list) and len(labels) == points.shape[1])):
        raise ValueError("The labels do not match the columns.")
    if description["method"] not in BACKENDS:
        raise ValueError(f"The method {description['method']!r} is unknown. Upgrade hodlrkit.")
    if description["trend"] not in (None, "constant", "linear"):
        raise ValueError(f"The trend {description['trend']!r} is unknown. Upgrade hodlrkit.")
    trend = Trend.restored(
        description["trend"],
        [as_count(column, "A trend's column", 0) for column in description["trend_columns"]],
        [(as_count(column, "A longitude", 0), float(seam)) for column, seam in description["seams"]],
        numbers["trend_centre"],
        numbers["trend_rotation"],
    )
    if not np.isfinite(trend.basis(points[:1])).all():
        raise ValueError("The trend's values are out of range.")
    checks: dict[str, Any] = {"tol": as_positive, "rank": as_count, "leaf_size": as_count}
    return Setting(
        Model(kernel, points, numbers["noise"]),
        trend,
        description["method"],
        max_kl=as_positive(description["max_kl"], "max_kl"),
        accuracy=as_positive(description["accuracy"], "accuracy", below=1),
        labels=labels,
        offset=numbers["offset"],
        hodlr_options={
            name: check(description[name], name)
            for name, check in checks.items()
            if description[name] is not None
        },
        family=_family(description, numbers) if "likelihood" in description or "mode" in numbers else None,
    )


def _family(description: dict[str, Any], numbers: dict[str, Array]) -> Family:
    if description["likelihood"] not in FAMILIES:
        raise ValueError(f"The likelihood {description['likelihood']!r} is unknown. Upgrade hodlrkit.")
    kind = FAMILIES[description["likelihood"]]
    dispersion = as_positive(description["dispersion"], "dispersion") if kind.has_dispersion else 0.0
    family = kind(checked_trials(numbers["trials"]), dispersion)
    family.require_possible(numbers["y"].reshape(len(numbers["mode"])))
    return family


def _plain(value: Any) -> Any:
    """A value as strict JSON data. What JSON lacks becomes an object whose one key names the type."""
    if isinstance(value, known.Kernel):
        if _KERNELS.get(type(value).__name__) is not type(value):
            raise TypeError(
                f"A model with the custom kernel {type(value).__name__} cannot be saved, as a file holds no "
                "code. Build the kernel from those of scikit-learn and hodlrkit.kernels, or use pickle."
            )
        arguments = value.get_params(deep=False)
        return {type(value).__name__: {name: _plain(each) for name, each in arguments.items()}}
    if isinstance(value, NamedColumn):
        return {"column": [str(value), value.position]}
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | range):
        return [_plain(each) for each in value]
    if isinstance(value, tuple):
        return {"tuple": _plain(list(value))}
    if isinstance(value, slice):
        return {"slice": _plain([value.start, value.stop, value.step])}
    if isinstance(value, dict):
        return {"dict": _plain([list(item) for item in value.items()])}
    if hasattr(value, "__array__"):
        return {"array": _plain(np.asarray(value).tolist())}
    raise TypeError(
        f"A model with {value!r} in its kernel or among its column labels cannot be saved, as a file holds "
        "only numbers and text. Replace it by one of those, or use pickle."
    )


def _restored(value: Any) -> Any:
    """Undo ``_plain``."""
    if isinstance(value, list):
        return [_restored(each) for each in value]
    if not isinstance(value, dict):
        return value
    ((name, content),) = value.items()
    if name in _KERNELS:
        return _KERNELS[name](**{argument: _restored(each) for argument, each in content.items()})
    if name not in _TYPES:
        raise ValueError(f"The type {name!r} is unknown. Upgrade hodlrkit.")
    return _TYPES[name](_restored(content))


def _named_column(name_and_position: list[Any]) -> NamedColumn:
    column = NamedColumn(name_and_position[0])
    column.position = as_count(name_and_position[1], "A column's position", 0)
    return column


_TYPES: dict[str, Any] = {
    "column": _named_column,
    "float": float,
    "tuple": tuple,
    "slice": lambda ends: slice(*ends),
    "dict": dict,
    "array": np.array,
}
