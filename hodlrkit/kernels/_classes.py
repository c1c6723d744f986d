"""The public kernel classes."""

import math
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist, pdist, squareform
from sklearn.gaussian_process.kernels import (
    Hyperparameter,
    Kernel,
    Matern,
    NormalizedKernelMixin,
    StationaryKernelMixin,
)

from hodlrkit.kernels._embedding import column_indices, has_names, sphere_positions, with_positions
from hodlrkit.kernels._evaluators import formula_of
from hodlrkit.kernels._known_kernels import angle_derivative, by_differences
from hodlrkit.kernels._matern import matern_tables
from hodlrkit.support._checks import Array, as_numbers


class FreeMatern(Matern):
    """The Matérn kernel with its smoothness ν as a hyperparameter, to be fitted with the others.

    Its values and gradients are accurate to near rounding at every ν.

    Parameters
    ----------
    length_scale : float or array_like of shape (d,)
        The distance over which the correlation decays: one for all columns, or one for each.
    nu : float
        The smoothness ν. It is 0.5 for the exponential kernel, and the RBF kernel is the limit of large ν.
    length_scale_bounds, nu_bounds : pair of floats or "fixed"
        The range that fitting may search.

    Examples
    --------
    >>> from hodlrkit.kernels import FreeMatern
    >>> kernel = FreeMatern(length_scale=2.0, nu=0.5)
    >>> kernel([[0.0]], [[2.0]]).round(4)
    array([[0.3679]])
    >>> [each.name for each in kernel.hyperparameters]
    ['length_scale', 'nu']
    """

    def __init__(
        self,
        length_scale: Any = 1.0,
        nu: float = 1.5,
        length_scale_bounds: Any = (1e-5, 1e5),
        nu_bounds: Any = (0.05, 100.0),
    ) -> None:
        super().__init__(length_scale, length_scale_bounds, nu)
        self.nu_bounds = nu_bounds

    @property
    def hyperparameter_nu(self) -> Hyperparameter:
        """The smoothness, as scikit-learn describes a hyperparameter."""
        return Hyperparameter("nu", "numeric", self.nu_bounds)

    def __call__(self, X: Any, Y: Any = None, eval_gradient: bool = False) -> Any:
        """Return k(X, Y) and, on request, its gradient in the logarithms of the free hyperparameters."""
        _require_one_set(Y, eval_gradient)
        tables, left = matern_tables(float(self.nu)), self._scaled(X)
        if Y is not None:
            return np.exp(-tables.value(cdist(left, self._scaled(Y), "sqeuclidean")))
        # Each pair once, as the matrices are symmetric.
        squares = pdist(left, "sqeuclidean")
        values = np.exp(-tables.value(squares))
        matrix = squareform(values)
        np.fill_diagonal(matrix, 1.0)
        if not eval_gradient:
            return matrix
        derivatives = []
        if not self.hyperparameter_length_scale.fixed:
            if self.anisotropic:
                common = np.exp(-tables.in_axis_scale(squares))
                derivatives += [common * pdist(axis[:, None], "sqeuclidean") for axis in left.T]
            else:
                derivatives.append(np.exp(-tables.in_scale(squares)))
        if not self.hyperparameter_nu.fixed:
            derivatives.append(values * tables.in_nu(squares))
        return matrix, _as_gradient([squareform(each) for each in derivatives], matrix)

    def _scaled(self, X: Any) -> Array:
        """The points in the unit of the tables, in which squared distances are r² / 2ℓ²."""
        points = np.atleast_2d(X)
        scales = np.ravel(self.length_scale)
        if len(scales) not in (1, points.shape[1]):
            raise ValueError(
                f"FreeMatern has {len(scales)} length scales, but X has {points.shape[1]} columns. "
                "Give one length scale, or one per column."
            )
        return points / (np.sqrt(2) * scales)


class _OnMappedPoints(Kernel):
    """Another kernel, on a function of the points. It has that kernel's hyperparameters."""

    kernel: Any

    def _map(self, X: Any) -> Array:
        raise NotImplementedError

    def __call__(self, X: Any, Y: Any = None, eval_gradient: bool = False) -> Any:
        """Return k(X, Y) and, on request, its gradient in the logarithms of the free hyperparameters."""
        right = None if Y is None else self._map(Y)
        return self.kernel(self._map(X), right, eval_gradient=eval_gradient)

    def diag(self, X: Any) -> Array:
        """Return the diagonal of ``kernel(X)``.

        Parameters
        ----------
        X : array_like of shape (n, d)
            The points.
        """
        return self.kernel.diag(self._map(X))

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the arguments of the constructor.

        Parameters
        ----------
        deep : bool
            Whether to add those of the inner kernel, with the prefix ``kernel__``.
        """
        inner = self.kernel.get_params() if deep else {}
        return super().get_params() | {f"kernel__{name}": value for name, value in inner.items()}

    def is_stationary(self) -> bool:
        """Say whether the kernel depends only on differences of X, as the inner one may."""
        return self.kernel.is_stationary()

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        """Those of the inner kernel, with the prefix ``kernel__``."""
        return [each._replace(name=f"kernel__{each.name}") for each in self.kernel.hyperparameters]

    @property
    def theta(self) -> Array:
        """The logarithms of the free hyperparameters."""
        return self.kernel.theta

    @theta.setter
    def theta(self, theta: Array) -> None:
        self.kernel.theta = theta

    @property
    def bounds(self) -> Array:
        """The bounds on ``theta``."""
        return self.kernel.bounds


class OnSphere(_OnMappedPoints):
    """A kernel of the straight-line distance between places given by longitude and latitude.

    The inner kernel gets the three coordinates of each place, so any kernel that is positive definite in 3-D
    stays so on the sphere. The date line and the poles need no care. On the Earth, the straight line is
    within 0.1% of the distance along the surface up to about 1,000 km.

    Parameters
    ----------
    kernel : scikit-learn kernel
        Its length scales are in the unit of ``radius``. X must have two columns: longitude, then latitude,
        in degrees.
    radius : float
        By default the Earth's, in kilometres.

    Examples
    --------
    >>> from sklearn.gaussian_process.kernels import Matern
    >>> from hodlrkit.kernels import OnSphere
    >>> kernel = OnSphere(Matern(300.0, nu=0.5))
    >>> kernel([[179.5, 0.0]], [[-179.5, 0.0]]).round(3)
    array([[0.69]])
    """

    def __init__(self, kernel: Any, radius: float = 6371.0) -> None:
        self.kernel = kernel
        self.radius = radius

    def _map(self, X: Any) -> Array:
        return sphere_positions(as_numbers(np.atleast_2d(X), "X"), self.radius)

    def is_stationary(self) -> bool:
        """Return False, because a degree of longitude is shorter toward the poles."""
        return False

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.kernel!r}, radius={self.radius!r})"


class OnColumns(_OnMappedPoints):
    """A kernel on some of the columns of X, as for space times time.

    Parameters
    ----------
    kernel : scikit-learn kernel
        It gets the chosen columns, in the order given.
    columns : int, str, sequence of those, boolean mask or slice
        Their positions in X, or their names if X is a DataFrame. An integer is always a position.

    Examples
    --------
    >>> from sklearn.gaussian_process.kernels import RBF, Matern
    >>> from hodlrkit.kernels import OnColumns, OnSphere
    >>> kernel = OnColumns(OnSphere(Matern(300.0)), [0, 1]) * OnColumns(RBF(2.0), [2])
    >>> kernel([[10.0, 60.0, 0.0]], [[10.0, 60.0, 2.0]]).round(3)
    array([[0.607]])
    """

    def __init__(self, kernel: Any, columns: Any) -> None:
        self.kernel = kernel
        self.columns = columns

    def _map(self, X: Any) -> Array:
        points = np.atleast_2d(X)
        if hasattr(X, "columns") and has_names(self.columns):
            columns = with_positions(self.columns, list(X.columns))
            return as_numbers(points[:, column_indices(columns, points.shape[1])], "X")
        return points[:, column_indices(self.columns, points.shape[1])]

    def __eq__(self, other: Any) -> bool:
        same_class = type(self) is type(other)
        return same_class and self.kernel == other.kernel and np.array_equal(self.columns, other.columns)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.kernel!r}, columns={self.columns!r})"


class Rotated(_OnMappedPoints):
    """A kernel on the first two columns turned, for a field that is stretched along a slanting direction.

    The angle is a hyperparameter, and the last entry of ``theta``. Unlike the other entries, that is no
    logarithm: it is the angle itself, in radians.

    Parameters
    ----------
    kernel : scikit-learn kernel
        Usually one with two length scales: along the angle, and across it. It gets further columns unchanged.
    angle : float
        Where the kernel's first axis points, in degrees anticlockwise from the first column's axis.
    angle_bounds : pair of floats or "fixed"
        The range that fitting may search, in degrees. The default is thousands of turns, so that no step of
        a search ends on a bound, while random restarts can still draw from it.

    Examples
    --------
    >>> from sklearn.gaussian_process.kernels import RBF
    >>> from hodlrkit.kernels import Rotated
    >>> kernel = Rotated(RBF([10.0, 1.0]), angle=45.0)
    >>> kernel([[0.0, 0.0]], [[1.0, 1.0], [1.0, -1.0]]).round(3)
    array([[0.99 , 0.368]])
    """

    def __init__(self, kernel: Any, angle: float, angle_bounds: Any = (-1e6, 1e6)) -> None:
        self.kernel = kernel
        self.angle = angle
        self.angle_bounds = angle_bounds

    @property
    def hyperparameter_angle(self) -> Hyperparameter:
        """The angle, as scikit-learn describes a hyperparameter."""
        return Hyperparameter("angle", "numeric", self.angle_bounds)

    @property
    def hyperparameters(self) -> list[Hyperparameter]:
        """Those of the inner kernel, with the prefix ``kernel__``, and then the angle."""
        return [*super().hyperparameters, self.hyperparameter_angle]

    @property
    def theta(self) -> Array:
        """The inner kernel's ``theta``, and then the angle in radians unless it is fixed."""
        return np.append(self.kernel.theta, [] if self.hyperparameter_angle.fixed else self._radians())

    @theta.setter
    def theta(self, theta: Array) -> None:
        if self.hyperparameter_angle.fixed:
            self.kernel.theta = theta
        else:
            self.kernel.theta = theta[:-1]
            self.angle = math.degrees(theta[-1])

    @property
    def bounds(self) -> Array:
        """The bounds on ``theta``."""
        if self.hyperparameter_angle.fixed:
            return self.kernel.bounds
        return np.vstack([self.kernel.bounds.reshape(-1, 2), np.radians(self.hyperparameter_angle.bounds)])

    def __call__(self, X: Any, Y: Any = None, eval_gradient: bool = False) -> Any:
        """Return k(X, Y) and, on request, its gradient in ``theta``."""
        result = super().__call__(X, Y, eval_gradient)
        if not eval_gradient or self.hyperparameter_angle.fixed:
            return result
        values, gradient = result
        return values, np.dstack([gradient, self._angle_derivative(X)])

    def _radians(self) -> float:
        angle = as_numbers(self.angle, "angle")
        if angle.size != 1:
            raise ValueError(f"angle must be one number of degrees, not {self.angle!r}.")
        return math.radians(angle.item())

    def _map(self, X: Any) -> Array:
        points = np.array(as_numbers(np.atleast_2d(X), "X"))
        if points.shape[1] < 2:
            raise ValueError("Rotated turns the first two columns, but the points have only one there.")
        cosine, sine = math.cos(self._radians()), math.sin(self._radians())
        x, y = points[:, :2].T.copy()
        points[:, 0] = cosine * x + sine * y
        points[:, 1] = cosine * y - sine * x
        return points

    def _angle_derivative(self, X: Any) -> Array:
        """Exact if the inner kernel has a formula, and otherwise by differences."""
        turned = self._map(X)
        formula = formula_of(self.kernel, turned.shape[1])
        if formula is None:
            return by_differences(lambda moved: moved(X), self, self.n_dims - 1)
        return angle_derivative(formula).between(turned, turned)

    def __repr__(self) -> str:
        # A search may have gone round many times.
        angle = math.degrees(self._radians())
        return f"{type(self).__name__}({self.kernel!r}, angle={math.fmod(angle, 360):.4g})"


class OscillatoryExponential(StationaryKernelMixin, NormalizedKernelMixin, Kernel):
    """The kernel exp(−r/ℓ)·cos(2πνr) of the distance r.

    It is positive definite in 1-D. In 2-D it is so only where 2πνℓ ≤ 1.

    Parameters
    ----------
    length_scale : float
        ℓ, the distance over which the correlation decays.
    frequency : float
        ν, in cycles per unit of distance.
    length_scale_bounds, frequency_bounds : pair of floats or "fixed"
        The range that fitting may search.

    Examples
    --------
    >>> from hodlrkit.kernels import OscillatoryExponential
    >>> OscillatoryExponential(length_scale=0.5, frequency=1.0)([[0.0]], [[0.5]]).round(4)
    array([[-0.3679]])
    """

    def __init__(
        self,
        length_scale: float = 1.0,
        frequency: float = 1.0,
        length_scale_bounds: Any = (1e-5, 1e5),
        frequency_bounds: Any = (1e-5, 1e5),
    ) -> None:
        self.length_scale = length_scale
        self.frequency = frequency
        self.length_scale_bounds = length_scale_bounds
        self.frequency_bounds = frequency_bounds

    @property
    def hyperparameter_frequency(self) -> Hyperparameter:
        """The frequency, as scikit-learn describes a hyperparameter."""
        return Hyperparameter("frequency", "numeric", self.frequency_bounds)

    @property
    def hyperparameter_length_scale(self) -> Hyperparameter:
        """The length scale, as scikit-learn describes a hyperparameter."""
        return Hyperparameter("length_scale", "numeric", self.length_scale_bounds)

    def __call__(self, X: Any, Y: Any = None, eval_gradient: bool = False) -> Any:
        """Return k(X, Y) and, on request, its gradient in the logarithms of the free hyperparameters."""
        _require_one_set(Y, eval_gradient)
        distance = cdist(np.atleast_2d(X), np.atleast_2d(X if Y is None else Y))
        scaled, phase = distance / self.length_scale, 2 * np.pi * self.frequency * distance
        envelope = np.exp(-scaled)
        values = envelope * np.cos(phase)
        if not eval_gradient:
            return values
        derivatives = {"frequency": -envelope * phase * np.sin(phase), "length_scale": values * scaled}
        free = [derivatives[each.name] for each in self.hyperparameters if not each.fixed]
        return values, _as_gradient(free, values)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(length_scale={self.length_scale:.3g}, frequency={self.frequency:.3g})"


def _require_one_set(Y: Any, eval_gradient: bool) -> None:
    if eval_gradient and Y is not None:
        raise ValueError("The gradient is defined only when Y is None.")


def _as_gradient(derivatives: list[Array], values: Array) -> Array:
    return np.stack(derivatives, axis=-1) if derivatives else np.empty((*values.shape, 0))


# A pickle names its class, so name each by the path that will not change.
for _class in (FreeMatern, OnColumns, OnSphere, OscillatoryExponential, Rotated):
    _class.__module__ = "hodlrkit.kernels"
