"""Set up the fast multipole method, check it against exact rows, and refine it until it passes.

For a Gaussian vector z, the mean of ‖Δz‖² is ‖Δ‖²_F, and a sample of rows estimates that without bias. The
Frobenius norm of the error Δ bounds its spectral norm. The product is a fixed linear map, so one check serves
every later use. Cost: one fast product and some hundreds of exact rows for each attempt.
"""

import functools
import math

import numpy as np

from hodlrkit.geometry._boxes import Boxes
from hodlrkit.geometry._separation import outliers, separated_pairs
from hodlrkit.geometry._tree import Tree, build_tree
from hodlrkit.operators._evaluators import CompiledKernel, Evaluator
from hodlrkit.operators._multipole import Multipole
from hodlrkit.operators._power_method import norm_lower_bound
from hodlrkit.operators._product import Product
from hodlrkit.operators._skeletons import Skeletons
from hodlrkit.operators._tiles import tiled_product
from hodlrkit.support._checks import EPS, Array

# For 1, 2 and more dimensions. A leaf should have more points than its skeleton.
_LEAF_SIZES = {1: 64, 2: 128, 3: 160}
_ENTRIES_PER_NEAR_ENTRY = {1: 1.2, 2: 2.2, 3: 3.0}
# A called kernel costs as much per call as for some thousands of entries.
_LEAST_CALLED_LEAF = 128
_SEPARATION = 0.4
_MAX_PAIRS_PER_LEAF = 1000

_PROBES = 16
_SAMPLED_ROWS, _EXTREME_ROWS = 288, 48
# Unless its formula decays with distance, a kernel may tie any two points. This is every row to n = 20,000.
_CHECKED_ENTRIES = 4 * 10**8
# Even for an error of rank one, the probes fall short by this factor once in 500,000 checks.
_SAFETY = 3.0
# How densely each attempt samples the far field.
_EFFORTS = (1, 3, 9)


class CannotInterpolate(Exception):
    """Exact products must serve. The message says why, and is empty if the matrix is merely small."""


class Interpolation:
    """The plan for a kernel on (n, D) coordinates. ``positions`` are what its tree is built on."""

    def __init__(self, evaluator: Evaluator, coordinates: Array, positions: Array) -> None:
        self._evaluator, self._coordinates, self._size = evaluator, coordinates, len(coordinates)
        self._dimension = int(np.count_nonzero(np.ptp(positions, axis=0)))
        self._positions = positions if self._dimension else np.zeros((self._size, 1))
        kind = min(max(self._dimension, 1), 3)
        leaf_size = _LEAF_SIZES[kind]
        if not isinstance(evaluator, CompiledKernel):
            self._positions = self._positions * _axis_scales(evaluator, coordinates, self._positions)
            leaf_size = max(leaf_size, _LEAST_CALLED_LEAF)
        self._tree = build_tree(self._size, leaf_size, self._positions)
        self._boxes = Boxes(self._tree, self._positions)
        self._pairs = separated_pairs(self._boxes, _SEPARATION, _MAX_PAIRS_PER_LEAF * self._tree.leaf_count)
        #: About how many entries a product will evaluate, if the kernel is smooth.
        self.entries = math.inf
        if self._pairs is not None:
            neighbours = np.count_nonzero(np.minimum(*self._pairs) >= 2 * self._tree.leaf_count)
            self.entries = (neighbours * self._tree.width**2 + self._size) * _ENTRIES_PER_NEAR_ENTRY[kind]
        #: How many rows the check computes exactly.
        self.checked_rows = max(
            _SAMPLED_ROWS, 0 if evaluator.decays_with_distance else _CHECKED_ENTRIES // self._size
        )

    def product(self, nugget: Array, error: float, *, relative: bool, products: float) -> Product:
        """K + diag(nugget) to within ``error``, or that times its norm. Raises CannotInterpolate."""
        if self._pairs is None:
            raise CannotInterpolate(self._why_costly())
        check, tightening, bound = None, 2 * _SAFETY, math.inf
        rng, extremes = np.random.default_rng(0), outliers(self._tree, self._positions)
        for effort in _EFFORTS:
            rows, weights = _rows_to_check(self._tree, self._boxes, extremes, self.checked_rows, rng)
            # A check of all rows is dear, and holds for any attempt.
            if check is None or len(rows) < self._size:
                check = _Check(self._evaluator, self._coordinates, rows, weights, rng)
            limit = error * check.rough_norm if relative else error
            skeletons = Skeletons(
                self._evaluator, self._coordinates, self._tree, self._boxes, self._pairs, extremes,
                tolerance=limit / tightening, effort=effort, products=products,
            )  # fmt: skip
            multipole = Multipole(self._evaluator, self._coordinates, self._pairs, skeletons, nugget)
            if multipole.entries > self._size**2 / 2:
                raise CannotInterpolate(self._why_costly())
            previous, (bound, norm) = bound, check.measure(multipole, error if relative else math.inf)
            if bound <= (error * norm if relative else error):
                return Product(multipole, (self._size,) * 2, self._evaluator.dtype, "interpolation", bound)
            if bound > previous / 2:
                break
            tightening *= 10
        missed = (
            f"interpolation differs from exact rows by {bound / max(norm, bound):.1g} of the matrix's norm"
        )
        if bound < 1000 * EPS * self._size * check.rough_entry:
            raise CannotInterpolate(f"{missed}, which is rounding error. Raise tol.")
        raise CannotInterpolate(
            f"{missed}, even after refining. The kernel is not smooth between distant points, as with group "
            "effects, sharp periodic peaks or a cut-off."
        )

    def _why_costly(self) -> str:
        if self._dimension > 3 and self._size > 1000:
            return f"the points have {self._dimension} dimensions, too many for interpolation to save work."
        if self.entries > self._size**2 / 4:
            return ""
        return (
            "interpolation would save no work. The kernel oscillates or is rough between distant points, or "
            "tol is near its rounding error."
        )


class _Check:
    """Some exact rows of K times random vectors. ``weights`` says how many rows each one stands for."""

    def __init__(
        self, evaluator: Evaluator, coordinates: Array, rows: Array, weights: Array, rng: np.random.Generator
    ) -> None:
        size = len(coordinates)
        self._rows, self._weights = rows, weights
        # Most kernels have a leading eigenvector near the constant one, so the first probe measures the norm.
        self._probes = rng.standard_normal((size, _PROBES)).astype(evaluator.dtype, copy=False)
        self._probes[:, 0] = 1.0
        self._exact = tiled_product(evaluator, coordinates[rows], coordinates, self._probes)
        lengths = np.sqrt(weights @ np.abs(self._exact) ** 2)
        #: Estimates of a lower bound on ‖K‖₂, and of the root mean square entry.
        self.rough_norm, self.rough_entry = lengths.max() / math.sqrt(size), lengths[1:].mean() / size

    def measure(self, multipole: Multipole, tol: float) -> tuple[float, float]:
        """An upper bound on the error's Frobenius norm, and a lower bound on the matrix's spectral norm."""
        product = multipole(self._probes, with_nugget=False)
        squares = self._weights @ np.abs(product[self._rows, 1:] - self._exact[:, 1:]) ** 2
        bound = _SAFETY * math.sqrt(squares.mean())
        norm = float(np.linalg.norm(product[:, 0] + multipole.nugget)) / math.sqrt(len(product))
        if bound > tol * (norm - bound):
            adjoint = functools.partial(multipole, adjoint=True)
            norm = max(
                norm, norm_lower_bound(multipole, adjoint, product[:, 1:2] + self._probes[:, 1:2] * EPS)
            )
        return bound, max(norm - bound, 0.0)


def _rows_to_check(
    tree: Tree, boxes: Boxes, extremes: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Rows and their weights: one from each of ``count`` regions, and some from where few would fall.

    Those are the outliers of the widest leaves and of the narrowest, and they stand for themselves only.
    """
    if count >= tree.size:
        return np.arange(tree.size), np.ones(tree.size)
    bounds = np.arange(count + 1) * tree.size // count
    leaves = tree.leaf_count + np.argsort(boxes.diameters[tree.leaf_count :])
    special = extremes[np.union1d(leaves[:_EXTREME_ROWS], leaves[-_EXTREME_ROWS:])]
    rows = np.concatenate([tree.order[rng.integers(bounds[:-1], bounds[1:])], special])
    return rows, np.concatenate([np.diff(bounds), np.ones(len(special))])


def _axis_scales(evaluator: Evaluator, coordinates: Array, positions: Array) -> Array:
    """Factors that make a called kernel vary about equally fast along each axis, whatever its units.

    The points that the kernel finds most like a given one fill an ellipsoid, whose axes we measure.
    """
    size, dimension = positions.shape
    if dimension == 1 or size < 1000:
        return np.ones(dimension)
    some = np.random.default_rng(0).permutation(size)[:20_000]
    diagonal, spreads = evaluator.diagonal(coordinates[some]).real, []
    for centres in np.split(some[:64], 8):
        unlikeness = diagonal - 2 * evaluator.cross(coordinates[centres], coordinates[some]).real
        alike = some[np.argpartition(unlikeness, 32, axis=1)[:, :32]]
        spreads.append(np.abs(positions[alike] - positions[centres, None]).mean(axis=1))
    spread = np.maximum(np.median(np.vstack(spreads), axis=0), 1e-6 * np.ptp(positions, axis=0))
    varies = spread > 0
    if not varies.any() or spread.max() < 2 * spread[varies].min():
        return np.ones(dimension)
    return spread[varies].min() / np.where(varies, spread, np.inf)
