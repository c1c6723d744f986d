"""Kernels that scikit-learn lacks, in its interface. They also work in its own regressor."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hodlrkit.kernels._classes import FreeMatern, OnColumns, OnSphere, OscillatoryExponential, Rotated

__all__ = ["FreeMatern", "OnColumns", "OnSphere", "OscillatoryExponential", "Rotated"]


def __getattr__(name: str) -> Any:
    # The classes load scikit-learn, which takes longer than all the rest of the package.
    if name in __all__:
        return getattr(importlib.import_module("hodlrkit.kernels._classes"), name)
    raise AttributeError(f"module 'hodlrkit.kernels' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*globals(), *__all__]
