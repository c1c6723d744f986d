"""Pickles name the module of each class. This keeps the names in earlier releases' pickles importable."""

import sys
import types

from hodlrkit.operators._factor_operators import Inverse, SymmetricFactor
from hodlrkit.support._errors import AccuracyWarning, NotPositiveDefiniteError, PerformanceWarning

_MOVED: dict[str, dict[str, type]] = {
    "hodlrkit._errors": {
        kind.__name__: kind for kind in (AccuracyWarning, NotPositiveDefiniteError, PerformanceWarning)
    },
    "hodlrkit.matrix": {},
    "hodlrkit.matrix._operators": {"Factor": SymmetricFactor, "Inverse": Inverse},
}


def register_moved_classes() -> None:
    for name, classes in _MOVED.items():
        sys.modules[name] = types.ModuleType(name)
        vars(sys.modules[name]).update(classes)
