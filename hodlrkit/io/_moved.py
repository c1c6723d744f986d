"""Pickles name the module of each class. This keeps the names in earlier releases' pickles importable.

List here any removed or renamed module whose classes can be pickled. If a module stays and only a class
leaves it, import the class into it instead.
"""

import functools
import importlib
import sys
import types

#: Each module that is gone, without "hodlrkit.", and the one that now holds its classes.
_MOVED = {
    "_errors": "hodlrkit.support._errors",
    "matrix._operators": "hodlrkit.linalg._factored",
    "operators._called_kernel": "hodlrkit.kernels._custom_kernels",
    "operators._compiled_kernel": "hodlrkit.kernels._evaluators",
    "operators._custom_kernels": "hodlrkit.kernels._custom_kernels",
    "operators._embedding": "hodlrkit.kernels._embedding",
    "operators._expressions": "hodlrkit.kernels._evaluators",
    "operators._factor_operators": "hodlrkit.linalg._factored",
    "operators._formula": "hodlrkit.kernels._formula",
    "operators._multipole": "hodlrkit.products._multipole",
    "operators._piecewise": "hodlrkit.kernels._matern",
    "operators._product": "hodlrkit.products._tiles",
    "operators._skeletons": "hodlrkit.products._skeletons",
    "regression._adapter": "hodlrkit.gp._backend",
    "regression._summary": "hodlrkit.gp._summary",
    "regression._trend": "hodlrkit.gp._trend",
}
_RENAMED = {"Factor": "SymmetricFactor"}


def register_moved_classes() -> None:
    """Put a stand-in under each old name. It imports the new module only when a pickle asks for a class."""
    for old, new in _MOVED.items():
        name = f"hodlrkit.{old}"
        package = name.rpartition(".")[0]
        sys.modules.setdefault(package, types.ModuleType(package))
        sys.modules[name] = types.ModuleType(name)
        vars(sys.modules[name])["__getattr__"] = functools.partial(_find_class, new)


def _find_class(module: str, name: str) -> type:
    # Tools that inspect every loaded module ask for names such as ``__file__``.
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(importlib.import_module(module), _RENAMED.get(name, name))
