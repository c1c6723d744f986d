"""All that defines a Gaussian process before it sees y, and the choice of its back end."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from hodlrkit.gp._backend import Backend, Model
from hodlrkit.gp._dense import DenseBackend
from hodlrkit.gp._hodlr import HodlrBackend
from hodlrkit.gp._inputs import is_numeric
from hodlrkit.gp._laplace import ROUGH, LaplaceLikelihood
from hodlrkit.gp._likelihood import GaussianLikelihood
from hodlrkit.gp._multiscale import MultiscaleBackend
from hodlrkit.gp._trend import Trend
from hodlrkit.hodlr.construction._constructors import spatial_dimension
from hodlrkit.kernels._hyperparameters import longitude_columns, reduce_angles, restore_axes, set_theta
from hodlrkit.support._checks import EPS, Array, as_choice
from hodlrkit.support._cluster import require_client
from hodlrkit.support._memory import available_bytes, require_memory

#: Each format's name as a ``method``, and how a setting makes its back end.
BACKENDS: dict[str, Callable[["Setting"], Backend]] = {
    "dense": lambda setting: DenseBackend(),
    "hodlr": lambda setting: HodlrBackend.of(**setting.hodlr_options),
    "multiscale": lambda setting: MultiscaleBackend(setting.max_kl, setting.accuracy, setting.client),
}
METHODS = ("auto", *BACKENDS)
#: Up to this many observations, a dense fit ends sooner than the fast formats' loops take to load.
DENSE_SIZE = 1500
# Up to this many, a dense likelihood takes a few seconds. That beats a format that does not suit the kernel.
_SLOW_DENSE_SIZE = 6000
# In two dimensions, the multiscale factor overtakes a dense one at once. In three it does so here.
_DENSE_SIZE_IN_3D = 2500
# No format fits a model in less.
_LEAST_BYTES_PER_POINT = 700


@dataclass(frozen=True, eq=False)
class Setting:
    """A ``GaussianProcess`` holds one, and its ``Posterior`` the same with the fitted kernel."""

    model: Model
    trend: Trend
    #: A key of ``BACKENDS``.
    method: str
    max_kl: float = 1.0
    accuracy: float = 0.01
    client: Any = None
    #: The labels of X's columns, if it was a DataFrame.
    labels: list[Any] | None = None
    #: What is added to the field at each observation.
    offset: Any = 0.0
    #: The regressor's ``tol``, ``rank`` and ``leaf_size``.
    hodlr_options: dict[str, Any] = field(default_factory=dict)
    #: The ``Family`` of the observations, or None if they are Gaussian.
    family: Any = None

    @functools.cached_property
    def backend(self) -> Backend:
        size = len(self.model.points)
        require_memory(_LEAST_BYTES_PER_POINT * size, f"A model of {size:,} points", "Pass fewer rows of X.")
        return BACKENDS[self.method](self)

    @functools.cached_property
    def basis(self) -> Array:
        """The trend's orthonormal basis at the observations."""
        return self.trend.basis(self.model.points)

    def targets(self, y: Array) -> Array:
        """y without the offset, with one column for each target."""
        return y.reshape(len(y), -1) - np.reshape(self.offset, (-1, 1))

    def likelihood(self, y: Array, reml: bool = False) -> GaussianLikelihood:
        return GaussianLikelihood.of(self.targets(y), self.basis, reml, self.trend.log_volume)

    def laplace(self, y: Array, slack: float = ROUGH) -> LaplaceLikelihood:
        return LaplaceLikelihood(self.family, y, self.offset, self.basis, slack)

    def with_kernel(self, kernel: Any) -> "Setting":
        return replace(self, model=replace(self.model, kernel=kernel))

    def at_estimates(self, theta: Array) -> "Setting":
        """The setting with these hyperparameters. It warns of those that lie at a bound."""
        kernel = copy.deepcopy(self.model.kernel)
        set_theta(kernel, theta)
        restore_axes(kernel, self.model.kernel)
        reduce_angles(kernel)
        kernel._check_bounds_params()
        return self.with_kernel(kernel)

    def warn_if_slow(self, will_search: bool) -> None:
        self.backend.warn_if_slow(_with_typical_noise(self.model, self.family), will_search)

    def on_rows(self, rows: Array) -> "Setting":
        """The setting of some of the observations."""
        model = self.model.on_rows(rows)
        offset = np.broadcast_to(self.offset, len(self.model.points))[rows]
        trend, family = self.trend.on_points(model.points), self.family and self.family.on_subset(rows)
        return replace(self, model=model, trend=trend, offset=offset, family=family)

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)} | {"client": None}


def make_trend(trend: Any, model: Model, labels: list[Any] | None) -> Trend:
    is_linear = isinstance(trend, list | tuple) or (isinstance(trend, str) and trend == "linear")
    longitudes = longitude_columns(model.kernel, model.points.shape[1]) if is_linear else []
    return Trend(trend, model.points, labels, longitudes)


def chosen_method(method: Any, model: Model, client: Any = None, family: Any = None) -> str:
    """Check the user's ``method``, and settle what "auto" means."""
    method = as_choice(method, "method", METHODS)
    if client is not None:
        if method not in ("auto", "multiscale"):
            raise ValueError('Only method="multiscale" runs on a cluster. Pass that, or leave client out.')
        require_client(client)
        method = "multiscale"
    if not is_numeric(model.points):
        return "dense"
    return cheapest_method(_with_typical_noise(model, family)) if method == "auto" else method


def cheapest_method(model: Model) -> str:
    """The quickest format that suits the kernel and the points, and fits in memory."""
    size = len(model.points)
    if size <= DENSE_SIZE:
        return "dense"
    A = model.matrix()
    dimension = spatial_dimension(A)
    if dimension <= 1:
        return "hodlr"
    if dimension > 3:
        return "dense" if _fits_densely(model) else "multiscale"
    # Where a kernel repeats itself, distant points matter as much as near ones, and no pattern is sparse.
    is_periodic = bool(A._as_evaluator().periodic_factors)
    # A multiscale factor interpolates the kernel, and that takes a noise level well above rounding.
    is_noiseless = A._total_noise().max() < 1e3 * EPS * A.diagonal().sum()
    is_small = dimension == 3 and size <= _DENSE_SIZE_IN_3D
    if (is_periodic or is_noiseless or is_small) and is_dense_affordable(model):
        return "dense"
    return "hodlr" if is_periodic and dimension == 2 else "multiscale"


def is_dense_affordable(model: Model) -> bool:
    return len(model.points) <= _SLOW_DENSE_SIZE and _fits_densely(model)


def _with_typical_noise(model: Model, family: Any) -> Model:
    """Before y is known, 1 stands for the noise of Laplace's approximation."""
    return model if family is None else model.with_more_noise(1.0)


def _fits_densely(model: Model) -> bool:
    """A gradient holds the matrix, its factor and inverse, and about two arrays for each derivative."""
    return 8 * len(model.points) ** 2 * (4 + 2 * model.kernel.n_dims) < available_bytes()
