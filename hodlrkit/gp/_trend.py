"""The mean as a linear model F β, with β estimated by generalized least squares.

Everything is computed in a basis B of the design's columns that is orthonormal on the training points, so
that coordinates in any units, and far from the origin, cost no digits.

Universal kriging is simple kriging of the residuals, plus the trend and the uncertainty of its coefficients.
Those have the covariance C = (BᵀA⁻¹B)⁻¹. At new points, where the basis is B* and the cross matrix K, they
add R C Rᵀ to the covariance, with R = B* − K A⁻¹B. Cost: one more solve, and one more column in the cross
product, for each coefficient.

Rasmussen and Williams, "Gaussian Processes for Machine Learning", Section 2.7.
"""

import contextlib
import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from hodlrkit.gp._backend import SimpleKriging, inner_products
from hodlrkit.gp.kriging import require_room_for_draws
from hodlrkit.support._checks import Array, as_numbers

# A combination of columns that is this small beside the columns themselves is only their rounding.
_DEPENDENT = 1e-13
# Longitudes are cut elsewhere than the user cut them if the data leave a gap there that is this much wider.
_WIDER_GAP = 10.0


class Trend:
    """``kind`` is None, "constant", "linear", a list of columns, or a function from points to a design."""

    # A pickle of an earlier release has none of these.
    #: The columns of X that a linear trend takes.
    _columns: Any = slice(None)
    #: For each longitude among them, where its range of 360 degrees starts.
    _seams: tuple[tuple[int, float], ...] = ()
    #: The labels of X's columns, if a function asks for a DataFrame.
    _labels: list[Any] | None = None

    def __init__(
        self, kind: Any, points: Array, labels: list[Any] | None = None, longitudes: Sequence[int] = ()
    ) -> None:
        if isinstance(kind, list | tuple):
            kind, self._columns = "linear", _positions(kind, labels, points.shape[1])
        is_named = isinstance(kind, str) and kind in ("constant", "linear")
        if not (kind is None or is_named or callable(kind)):
            raise ValueError(
                f'trend must be None, "constant", "linear", a list of columns or a function, not {kind!r}.'
            )
        if callable(kind) and labels is not None and not _takes_arrays(kind, points):
            self._labels = labels
        self._seams = tuple((column, _seam(points[:, column])) for column in longitudes)
        self.kind, self.size = kind, 0
        #: Turns coefficients of the basis into those of the design.
        self.to_coefficients = np.zeros((0, 0))
        #: log det FᵀF.
        self.log_volume = 0.0
        if kind is not None:
            self._orthonormalize(self._unchecked_design(points))

    @classmethod
    def restored(
        cls, kind: Any, columns: list[int], seams: list[tuple[int, float]], centre: Array, rotation: Array
    ) -> "Trend":
        """The trend with a stored basis. A new one could differ in its signs, on another machine."""
        trend = cls(None, np.empty((0, 0)))
        trend.kind, trend.size, trend._columns, trend._seams = kind, len(centre), columns, tuple(seams)
        if trend.size:
            trend._set_basis(centre, rotation)
        return trend

    def on_points(self, points: Array) -> "Trend":
        """The same design, with a basis that is orthonormal on other points."""
        trend = copy.copy(self)
        trend._orthonormalize(self.design(points))
        return trend

    def design(self, points: Array) -> Array:
        """F at these points."""
        design = self._unchecked_design(points)
        if design.shape[1] != self.size:
            raise ValueError(
                f"trend returned {design.shape[1]} columns for these points, but {self.size} for the "
                "training points. It must return the same columns for any X."
            )
        return design

    def basis(self, points: Array) -> Array:
        """B at these points."""
        design = self.design(points)
        return (design - self._centre) @ self._rotation if self.size else design

    def spans_constants(self, points: Array) -> bool:
        basis = self.basis(points)
        return bool(self.size and np.abs(basis @ basis.sum(axis=0) - 1).max() < 1e-6)

    def names(self, features: Sequence[str]) -> list[str]:
        """One for each coefficient, given the names of the columns of X."""
        if callable(self.kind):
            return [f"trend[{index}]" for index in range(self.size)]
        return ["intercept", *np.array(features, object)[self._columns]][: self.size]

    def _unchecked_design(self, points: Array) -> Array:
        if self.kind is None:
            return np.empty((len(points), 0))
        if self.kind == "constant":
            return np.ones((len(points), 1))
        if self.kind == "linear":
            points = as_numbers(points, "X").copy()
            for column, seam in self._seams:
                points[:, column] -= 360 * np.floor((points[:, column] - seam) / 360)
            return np.column_stack([np.ones(len(points)), points[:, self._columns]])
        design = as_numbers(self._call(points), "The result of trend")
        if design.ndim not in (1, 2) or len(design) != len(points):
            raise ValueError(
                f"trend returned shape {design.shape} for {len(points)} points. It must return a design "
                "matrix, with one row for each point and one column for each coefficient."
            )
        return design[:, None] if design.ndim == 1 else design

    def _call(self, points: Array) -> Any:
        """The user's function. One that asks for a column that is not there gets told which there are."""
        X: Any = points.copy()
        if self._labels is not None:
            import pandas

            X = pandas.DataFrame(X, columns=self._labels)
        try:
            return self.kind(X)
        except (LookupError, AttributeError) as error:
            given = f"a DataFrame with the columns {self._labels}"
            if self._labels is None:
                given = f"an array of shape {points.shape}, without column names"
            raise ValueError(f"trend raised {error!r}. It was given {given}.") from error

    def _orthonormalize(self, design: Array) -> None:
        count, self.size = design.shape
        if self.size == 0:
            return
        if self.size > count:
            raise ValueError(
                f"The trend's design matrix is rank deficient: {count} sample(s) cannot determine "
                f"{self.size} coefficients. Use a simpler trend."
            )
        centre = np.zeros(self.size)
        if self.kind == "linear":
            centre[1:] = design[0, 1:]
        norms = np.linalg.norm(design, axis=0)
        norms[norms == 0] = 1.0
        values, directions = scipy.linalg.svd((design - centre) / norms, full_matrices=False)[1:]
        if (rank := int((values > _DEPENDENT).sum())) < self.size:
            dependent = np.flatnonzero(np.abs(directions[rank:]).max(axis=0) > 1e-3).tolist()
            raise ValueError(
                f"The trend's design matrix is rank deficient: its {self.size} columns have rank {rank}, as "
                f"a combination of columns {dependent} is constant or zero on the training points. Pass as "
                "trend a function that leaves the redundant ones out."
            )
        self._set_basis(centre, directions.T / values / norms[:, None])

    def _set_basis(self, centre: Array, rotation: Array) -> None:
        self._centre, self._rotation = centre, rotation
        self.to_coefficients = rotation.copy()
        self.to_coefficients[0] -= centre @ rotation
        self.log_volume = -2 * float(np.linalg.slogdet(rotation)[1])


def _positions(columns: Sequence[Any], labels: list[Any] | None, width: int) -> list[int]:
    """A name is looked up among the labels, an integer is a position, and booleans are a mask."""
    if any(isinstance(column, bool | np.bool_) for column in columns):
        if np.asarray(columns).dtype != bool or len(columns) != width:
            raise ValueError(f"As a mask, trend needs True or False for each of the {width} columns of X.")
        return np.flatnonzero(columns).tolist()
    positions = []
    for column in columns:
        if isinstance(column, int | np.integer) and -width <= column < width:
            if labels is not None and column in labels and labels[column] != column:
                raise ValueError(
                    f"trend asks for the column {column}, which is the label of one column of X and the "
                    "position of another. Give the columns names that are strings, or pass X as an array."
                )
            positions.append(int(column) % width)
        elif labels is not None and column in labels:
            positions.append(labels.index(column))
        else:
            known = f"the columns {labels}" if labels else f"{width} columns without names"
            raise ValueError(f"trend asks for the column {column!r}, but X has {known}.")
    return positions


def _takes_arrays(function: Callable[[Any], Any], points: Array) -> bool:
    """A function gets an array, unless it fails on one as ``X["elevation"]`` or ``X.elevation`` does."""
    with contextlib.suppress(IndexError, AttributeError):
        function(points.copy())
        return True
    return False


def _seam(longitudes: Array) -> float:
    """Where to cut the circle: in the middle of the widest gap, so that the data lie in one piece."""
    gap_at_own_cut = 360 - np.ptp(longitudes)
    ordered = np.sort(longitudes % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if gap_at_own_cut > 0 and gaps.max() <= gap_at_own_cut + _WIDER_GAP:
        return float(longitudes.min() - gap_at_own_cut / 2)
    seam = ordered[gaps.argmax()] + gaps.max() / 2
    return float(seam + 360 * np.floor((longitudes[0] - seam) / 360))


@dataclass(frozen=True)
class LeastSquares:
    """Generalized least squares, with one column of coefficients and of weights for each target."""

    #: Those of the basis.
    coefficients: Array
    #: A⁻¹ times the residuals.
    weights: Array
    #: S with S Sᵀ = C.
    root: Array
    #: A⁻¹B S.
    trend_weights: Array


def generalized_least_squares(solve: Callable[[Array], Array], basis: Array, targets: Array) -> LeastSquares:
    """``basis`` is orthonormal, or nearly so. ``solve`` applies A⁻¹, and is called once."""
    size = basis.shape[1]
    if size == 0:
        return LeastSquares(np.empty((0, targets.shape[1])), solve(targets), np.empty((0, 0)), basis)
    # Ordinary least squares goes first, so that an iterative solve's tolerance is not spent on a large mean.
    ordinary = inner_products(basis, targets)
    residuals = targets - basis @ ordinary
    solved = solve(np.hstack([basis, residuals]))
    gram = inner_products(basis, solved[:, :size])
    root = np.linalg.inv(scipy.linalg.cholesky((gram + gram.T) / 2))
    trend_weights = solved[:, :size] @ root
    change = inner_products(basis @ root, solved[:, size:])
    weights = solved[:, size:] - trend_weights @ change
    return LeastSquares(ordinary + root @ change, weights, root, trend_weights)


@dataclass(frozen=True)
class UniversalKriging:
    """Predicts ``basis`` times the coefficients plus a process with the kernel ``target``, at new points.

    For a component alone, ``basis`` is zero. For the trend alone, ``target`` is None.
    """

    simple: SimpleKriging
    fit: LeastSquares
    new: Array
    basis: Array
    target: Any

    def means(self) -> Array:
        return self.basis @ self.fit.coefficients + self._cross_product(self.fit.weights)

    def means_and_variances(self) -> tuple[Array, Array]:
        weights = np.hstack([self.fit.weights, self.fit.trend_weights])
        if self.target is None:
            products, variances = self._cross_product(weights), np.zeros(len(self.new))
        else:
            products, variances = self.simple.means_and_variances(self.new, weights, self.target)
        means, explained = np.hsplit(products, [self.fit.weights.shape[1]])
        spread = self.basis @ self.fit.root - explained
        return self.basis @ self.fit.coefficients + means, variances + np.square(spread).sum(axis=1)

    def covariance(self) -> Array:
        covariance, spread = self.simple.covariance(self.new, self.target), self._trend_spread()
        if spread.size:
            covariance += spread @ spread.T
        return covariance

    def sample(self, count: int, rng: np.random.Generator, name: str) -> Array:
        """Draws of shape (m, targets, count). ``name`` is the caller's argument for ``count``."""
        size, total = len(self.new), self.fit.weights.shape[1] * count
        require_room_for_draws(total, size, name)
        # The error of simple kriging and that of the trend are independent.
        spread = self._trend_spread()
        errors = 0.0 if self.target is None else self.simple.sample(self.new, total, rng, self.target)
        errors = errors + spread @ rng.standard_normal((spread.shape[1], total))
        means = self.means()
        return means[..., None] + errors.reshape(*means.shape, count)

    def _trend_spread(self) -> Array:
        """R S."""
        return self.basis @ self.fit.root - self._cross_product(self.fit.trend_weights)

    def _cross_product(self, weights: Array) -> Array:
        if self.target is None or not weights.size:
            return np.zeros((len(self.new), weights.shape[1]))
        return self.simple.means(self.new, weights, self.target)
