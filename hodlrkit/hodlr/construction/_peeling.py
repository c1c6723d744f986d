"""Peeling: build from products alone, level by level, subtracting the levels already found.

All blocks of a level share the same probes. Nothing is truncated before the end, because what a level
lacks leaks into all the finer ones (Chen et al., arXiv:2407.04686).
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hodlrkit.hodlr._apply import add_levels
from hodlrkit.hodlr._matrix import HODLR
from hodlrkit.hodlr._storage import Level, Storage, clear_leaf_pads
from hodlrkit.hodlr.construction._accuracy import Accuracy, Scale
from hodlrkit.hodlr.construction._builder import (
    Builder,
    Built,
    Options,
    symmetrize,
    truncate_levels,
)
from hodlrkit.hodlr.construction._from_entries import kernel_geometry
from hodlrkit.hodlr.construction._limits import Limits
from hodlrkit.hodlr.construction._sketch import BlockProducts, Sketcher, random_rows
from hodlrkit.operators._checked import CheckedOperator, require_symmetric
from hodlrkit.operators._kernel_matrix import KernelMatrix
from hodlrkit.operators._power_method import norm_lower_bound
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._threads import serial_blas

# Each level may miss this much more than the one before, so that it does not chase what leaks from it.
_GROWTH = 1.5
_LARGEST_NONLINEARITY = 1e-3
_LEAF_PROBE_ITEMS = 2**21


class FromProducts(Builder):
    operator: CheckedOperator

    def __init__(self, A: Any, options: Options) -> None:
        self.operator = operator = CheckedOperator(A)
        self.options, self.hermitian = options, options.symmetric is not False
        self._dtype = np.dtype(np.complex128 if operator.is_complex else np.float64)
        self._adjoint = operator if self.hermitian else operator.adjoint
        points, kernel = options.checked_points(operator.size), operator.source
        is_kernel = isinstance(kernel, KernelMatrix)
        self.tree = options.tree(
            operator.size, kernel_geometry(kernel) if is_kernel and points is None else points
        )
        self.limits = Limits(self.tree, self._dtype.itemsize, options.max_bytes)

        probes = random_rows(options.rng, 4, operator.size).T.astype(self._dtype)
        probes[:, 3] = (probes[:, 0] - probes[:, 1]) * 0.5**0.5
        images = operator(probes)
        self._require_consistent(probes, images)
        norm = norm_lower_bound(operator, self._adjoint, images[:, :1])
        self.scale = Scale(norm)
        if is_kernel:
            self.scale = Scale(
                norm, max(float(kernel._nugget.min()), 0.0), float(np.abs(kernel.diagonal()).max())
            )
        # How far products are from linear shows their rounding error, be it of single precision.
        typical = np.linalg.norm(images) / 2
        defect = np.linalg.norm(images[:, 3] - (images[:, 0] - images[:, 1]) * 0.5**0.5)
        if defect > _LARGEST_NONLINEARITY * typical:
            raise ValueError("A is not linear: A(x − y) differs from Ax − Ay. Check its product.")
        self._noise = float(3 * max(defect, EPS * typical, EPS * norm))

    def build(self, accuracy: Accuracy) -> Built:
        tree, options = self.tree, self.options
        thresholds = accuracy.thresholds(tree.depth, self.scale)
        sketcher = Sketcher(tree, accuracy, options.rng, self.limits)
        lengths = [tree.node_length(level + 1) for level in range(tree.depth)]
        empty = [Level.zero(2**level, length, self._dtype) for level, length in enumerate(lengths)]
        sides = [list(empty) for _ in range(1 if self.hermitian else 2)]
        no_leaves, missed, noise = np.empty((0, 0, 0), self._dtype), np.zeros(tree.depth), self._noise
        # The finest level's threshold binds all: coarser errors end up in it, and in the leaves.
        allowed = thresholds[-1:] * _GROWTH ** np.arange(1.0 - tree.depth, 1.0)
        for level in range(tree.depth):
            known = Storage.from_sides(tree, no_leaves, sides)
            for side, levels in enumerate(sides):
                products = self._block_products(known, level, side)
                levels[level], residual = sketcher.sketch(products, level, allowed[level], noise)
                missed[level] = max(missed[level], residual)
            if missed[level] > allowed[level]:
                noise = max(noise, 1.2 * missed[level])
            options.report("peel: levels", level + 1, tree.depth + 1)
        leaves = self._leaves(Storage.from_sides(tree, no_leaves, sides))
        options.report("peel: levels", tree.depth + 1, tree.depth + 1)
        dropped, capped = truncate_levels(sides, thresholds, accuracy.cap(tree.size))
        storage = Storage.from_sides(tree, leaves, sides)
        total = self._measured_error(storage) if accuracy.tol is not None else None
        return Built(storage, np.hypot(missed, dropped), capped, self.operator.matvecs, total)

    def _measured_error(self, storage: Storage) -> float:
        """A lower bound on ‖A − H‖₂ from products that the construction has not seen."""
        H, probe = HODLR(storage), random_rows(self.options.rng, 1, self.tree.size).T

        def error(block: Array) -> Array:
            return self.operator(block) - H.matmat(block)

        return norm_lower_bound(error, lambda block: self._adjoint(block) - H.rmatmat(block), error(probe), 1)

    def _block_products(self, known: Storage, level: int, side: int) -> BlockProducts:
        """Side 1 holds the blocks of the adjoint."""
        tree, count = self.tree, 2**level
        directions: list[tuple[Any, Storage]] = [(self.operator, known), (self._adjoint, known.adjoint())]

        def from_child(
            child: int, multiply: Callable[[Array], Array], found: Storage
        ) -> Callable[[Array], Array]:
            def product(rows: Array) -> Array:
                probes = np.zeros((len(rows), count, 2, tree.node_length(level + 1)), self._dtype)
                probes[:, :, child] = rows.reshape(len(rows), count, -1)
                images = self._unexplained(multiply, found, level, probes.reshape(len(rows), -1))
                return np.ascontiguousarray(images.reshape(probes.shape)[:, :, 1 - child]).reshape(rows.shape)

            return product

        return BlockProducts(
            from_child(1, *directions[side]), from_child(0, *directions[1 - side]), self._dtype
        )

    def _leaves(self, known: Storage) -> Array:
        tree = self.tree
        leaves = np.empty((tree.leaf_count, tree.width, tree.width), self._dtype)
        batch = max(16, _LEAF_PROBE_ITEMS // tree.slot_count)
        for start in range(0, tree.width, batch):
            places = np.arange(start, min(start + batch, tree.width))
            # Random signs keep the errors of the other blocks from adding up.
            signs = self.options.rng.integers(2, size=(len(places), tree.leaf_count)) * 2.0 - 1.0
            probes = np.zeros((len(places), tree.leaf_count, tree.width), self._dtype)
            probes[places - start, :, places] = signs
            images = self._unexplained(self.operator, known, tree.depth, probes.reshape(len(places), -1))
            columns = leaves[:, :, start : start + batch]
            np.multiply(images.reshape(probes.shape).transpose(1, 2, 0), signs.T[:, None, :], out=columns)
        clear_leaf_pads(tree, leaves)
        if self.hermitian:
            symmetrize(leaves)
        return leaves

    def _unexplained(
        self, multiply: Callable[[Array], Array], known: Storage, levels: int, probes: Array
    ) -> Array:
        """The product with the matrix less its first levels, for rows in slot order."""
        images = self.tree.to_rows(multiply(self.tree.to_columns(probes, "F")))
        with serial_blas():
            add_levels(known, range(levels), np.negative(probes, out=probes), images)
        return images

    def _require_consistent(self, probes: Array, images: Array) -> None:
        if self.hermitian:
            require_symmetric(probes[:, :3], images[:, :3], "A", "Pass symmetric=False.")
            return
        peak = np.abs(images).max() or 1.0
        forward = probes[:, :2].conj().T @ (images / peak)
        backward = (self._adjoint(probes[:, :2]) / peak).conj().T @ probes
        if np.linalg.norm(forward - backward) > 1e-5 * np.linalg.norm(images / peak):
            raise ValueError("A's rmatvec is not the adjoint of its matvec. It must multiply by A.conj().T.")
