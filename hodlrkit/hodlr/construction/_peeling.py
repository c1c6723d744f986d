"""Peeling: a HODLR matrix from products alone, level by level.

With the coarser levels subtracted, multiply a vector that is zero on every first child. Each first child's
rows then hold its off-diagonal block times its sibling's part of the vector. So all the blocks of a level
share the same probes, and so do all the leaves at the end. Cost: about 2k + 10 products for each level of
rank k, or twice that if A is not Hermitian, and one for each row of a leaf.

Lin, Lu and Ying, Fast construction of hierarchical matrix representation from matrix-vector multiplication,
J. Comput. Phys. 230 (2011). What a level lacks leaks into all the finer ones, so nothing is truncated before
the end: Chen, Keles, Halikias, Musco, Musco and Persson, arXiv:2407.04686.
"""

import functools
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hodlrkit.geometry._tree import Tree
from hodlrkit.hodlr._apply import add_levels
from hodlrkit.hodlr._matrix import HODLR
from hodlrkit.hodlr._scaling import Product, scaled, scales_from_diagonal, scales_from_products, unscale
from hodlrkit.hodlr._storage import Level, Storage, clear_leaf_pads, cut_levels, symmetrize
from hodlrkit.hodlr.construction._builder import (
    Accuracy,
    Builder,
    Built,
    Limits,
    Options,
    Scale,
    require_safe_norm,
)
from hodlrkit.hodlr.construction._range_finder import BlockProducts, Sketcher, random_rows
from hodlrkit.linalg._checked import CheckedOperator, require_symmetric
from hodlrkit.linalg._lanczos import norm_lower_bound
from hodlrkit.products._kernel_matrix import KernelMatrix
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._threads import serial_blas

# Each level may miss this much more than the one before, so that it does not chase what leaks from it.
_GROWTH = 1.5
# Loose enough for products in single precision, or by an iterative solver.
_LARGEST_NONLINEARITY = 1e-3
# Scaling is given up if it magnifies the products' relative rounding error by more than this.
_LARGEST_MAGNIFICATION = 1e3
# A batch of the leaves' probes takes 16 MB.
_LEAF_PROBE_ITEMS = 2**21


def peeling(
    remainder: "Remainder", sketcher: Sketcher, threshold: float, rounding: float, options: Options
) -> tuple[Array, Array]:
    """Fill ``remainder.found`` with untruncated levels. Return the leaves, and what each level missed.

    ``threshold`` is what the finest level may miss, and ``rounding`` the error of a product.
    """
    depth = remainder.tree.depth
    missed = np.zeros(depth)
    for level in range(depth):
        allowed = threshold / _GROWTH ** (depth - 1 - level)
        for side, found in enumerate(remainder.found):
            found[level], residual = sketcher.sketch(remainder.blocks(level, side), level, allowed, rounding)
            missed[level] = max(missed[level], residual)
        if missed[level] > allowed:
            # The products are less accurate than they seemed. Finer levels must not chase that either.
            rounding = max(rounding, 1.2 * missed[level])
        options.report("peel: levels", level + 1, depth + 1)
    leaves = remainder.leaves(options.rng)
    options.report("peel: levels", depth + 1, depth + 1)
    return leaves, missed


class Remainder:
    """Products with a matrix less the levels found so far. Side 1 holds the blocks of the adjoint."""

    def __init__(
        self, tree: Tree, multiply: Product, adjoint: Product, dtype: np.dtype, hermitian: bool
    ) -> None:
        self.tree = tree
        self._products = (multiply, adjoint)
        self._dtype = dtype
        empty = [Level.zero(2**level, tree.node_length(level + 1), dtype) for level in range(tree.depth)]
        self.found = [list(empty) for _ in range(1 if hermitian else 2)]

    def blocks(self, level: int, side: int) -> BlockProducts:
        """Probe every second child and read every first one, and the other way round for the adjoints."""

        def from_child(child: int, of_side: int, rows: Array) -> Array:
            probes = np.zeros((len(rows), 2**level, 2, self.tree.node_length(level + 1)), self._dtype)
            probes[:, :, child] = rows.reshape(len(rows), 2**level, -1)
            images = self._multiply(probes.reshape(len(rows), -1), level, of_side)
            return np.ascontiguousarray(images.reshape(probes.shape)[:, :, 1 - child]).reshape(rows.shape)

        return BlockProducts(
            functools.partial(from_child, 1, side), functools.partial(from_child, 0, 1 - side), self._dtype
        )

    def leaves(self, rng: np.random.Generator) -> Array:
        """Probe the same column of every leaf at once."""
        tree = self.tree
        leaves = np.empty((tree.leaf_count, tree.width, tree.width), self._dtype)
        batch = max(16, _LEAF_PROBE_ITEMS // tree.slot_count)
        for start in range(0, tree.width, batch):
            places = np.arange(start, min(start + batch, tree.width))
            # Random signs keep the errors of the other blocks from adding up.
            signs = rng.integers(2, size=(len(places), tree.leaf_count)) * 2.0 - 1.0
            probes = np.zeros((len(places), tree.leaf_count, tree.width), self._dtype)
            probes[places - start, :, places] = signs
            images = self._multiply(probes.reshape(len(places), -1), tree.depth, 0)
            columns = leaves[:, :, start : start + batch]
            np.multiply(images.reshape(probes.shape).transpose(1, 2, 0), signs.T[:, None, :], out=columns)
        clear_leaf_pads(tree, leaves)
        return leaves

    def _multiply(self, probes: Array, levels: int, side: int) -> Array:
        """The product with the matrix less its first levels, for rows in slot order, which it overwrites."""
        sides = self.found[::-1] if side else self.found
        found = Storage.from_sides(self.tree, np.empty((0, 0, 0), self._dtype), sides)
        images = self.tree.to_rows(self._products[side](self.tree.to_columns(probes, "F")))
        with serial_blas():
            add_levels(found, range(levels), np.negative(probes, out=probes), images)
        return images


class FromProducts(Builder):
    """Checks an operator, finds its scale and its rounding error, and peels it."""

    operator: CheckedOperator

    def __init__(self, A: Any, options: Options) -> None:
        self.operator = operator = CheckedOperator(A)
        self.options = options
        self.hermitian = options.symmetric is not False
        self._dtype = np.dtype(np.complex128 if operator.is_complex else np.float64)
        self._adjoint = operator if self.hermitian else operator.adjoint
        points = options.checked_points(operator.size)
        if points is None and isinstance(operator.source, KernelMatrix):
            points = operator.source._positions()
        self.tree = options.tree_for(operator.size, points)
        self.limits = Limits(self.tree, self._dtype.itemsize, options.max_bytes)
        self._measure()

    def build(self, accuracy: Accuracy) -> Built:
        tree, options, scales = self.tree, self.options, self.scale.rows
        thresholds = accuracy.thresholds(tree.depth, self.scale)
        products = scaled(self.operator, scales), scaled(self._adjoint, scales)
        remainder = Remainder(tree, *products, self._dtype, self.hermitian)
        sketcher = Sketcher(tree, accuracy, options.rng, self.limits)
        # The finest level's threshold binds all: coarser errors end up in it, and in the leaves.
        finest = thresholds.min(initial=np.inf)
        leaves, missed = peeling(remainder, sketcher, finest, self._rounding, options)
        dropped, capped = cut_levels(remainder.found, thresholds, accuracy.rank)
        unscale(tree, remainder.found, scales)
        if scales is not None:
            by_leaf = scales[tree.sources].reshape(tree.leaf_count, -1)
            leaves /= by_leaf[:, :, None] * by_leaf[:, None]
        if self.hermitian:
            symmetrize(leaves)
        storage = Storage.from_sides(tree, leaves, remainder.found)
        error = self._measured_error(HODLR(storage)) if accuracy.tol is not None else None
        return Built(storage, np.hypot(missed, dropped), capped, matvecs=self.operator.matvecs, error=error)

    def _measure(self) -> None:
        """Check the operator on a few probes, and find its scale and the rounding error of its products."""
        operator, source = self.operator, self.operator.source
        probes = random_rows(self.options.rng, 4, operator.size).T.astype(self._dtype)
        # A linear A maps the last probe to the same combination of the first two images.
        probes[:, 3] = (probes[:, 0] - probes[:, 1]) * 0.5**0.5
        images = operator(probes)
        self._require_consistent(probes, images)
        norm = unscaled_norm = norm_lower_bound(operator, self._adjoint, images[:, :1])
        require_safe_norm(norm)

        has_diagonal = isinstance(source, KernelMatrix | HODLR) or not isinstance(source, LinearOperator)
        diagonal = source.diagonal() if has_diagonal else None
        if (scales := self._scales(diagonal, probes, images)) is not None:
            multiply, adjoint = scaled(operator, scales), scaled(self._adjoint, scales)
            scaled_images = multiply(probes)
            if _nonlinearity(scaled_images) <= _LARGEST_MAGNIFICATION * _nonlinearity(images):
                images = scaled_images
                norm = norm_lower_bound(multiply, adjoint, images[:, :1])
            else:
                scales = None

        self._rounding = _rounding_error(images, norm)
        noise = variance = 0.0
        if isinstance(source, KernelMatrix) and diagonal is not None:
            nugget = source._total_noise() if scales is None else source._total_noise() * scales**2
            noise = max(float(nugget.min()), 0.0)
            variance = float(np.abs(diagonal).max())
        self.scale = Scale(norm, noise, variance, scales, unscaled_norm)

    def _scales(self, diagonal: Array | None, probes: Array, images: Array) -> Array | None:
        if diagonal is None:
            return scales_from_products(self.operator, probes, images) if self.hermitian else None
        every = np.arange(self.tree.size)[:, None]
        return scales_from_diagonal(
            diagonal, lambda rows: self._adjoint((every == rows).astype(self._dtype)).T
        )

    def _measured_error(self, H: HODLR) -> float:
        """A lower bound on ‖S(A − H)S‖₂ from products that the construction has not seen."""
        error = scaled(lambda block: self.operator(block) - H.matmat(block), self.scale.rows)
        adjoint = scaled(lambda block: self._adjoint(block) - H.rmatmat(block), self.scale.rows)
        return norm_lower_bound(error, adjoint, error(random_rows(self.options.rng, 1, self.tree.size).T), 1)

    def _require_consistent(self, probes: Array, images: Array) -> None:
        if self.hermitian:
            require_symmetric(probes[:, :3], images[:, :3], "A", "Pass symmetric=False.")
            return
        peak = np.abs(images).max() or 1.0
        forward = probes[:, :2].conj().T @ (images / peak)
        backward = (self._adjoint(probes[:, :2]) / peak).conj().T @ probes
        if np.linalg.norm(forward - backward) > 1e-5 * np.linalg.norm(images / peak):
            raise ValueError("A's rmatvec is not the adjoint of its matvec. It must multiply by A.conj().T.")


def _rounding_error(images: Array, norm: float) -> float:
    """A generous bound on the error of a product with a probe. An error too large for rounding is refused."""
    relative = _nonlinearity(images)
    if relative > _LARGEST_NONLINEARITY:
        raise ValueError("A is not linear: A(x - y) differs from Ax - Ay. Check its product.")
    # The root mean square of the four images' norms is half their Frobenius norm.
    return float(3 * max(relative * np.linalg.norm(images) / 2, EPS * norm))


def _nonlinearity(images: Array) -> float:
    """The relative rounding error of products, from the last probe being a combination of the first two."""
    defect = np.linalg.norm(images[:, 3] - (images[:, 0] - images[:, 1]) * 0.5**0.5)
    return max(float(2 * defect / np.linalg.norm(images)), EPS) if defect else EPS
