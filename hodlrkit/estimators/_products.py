"""Counted products with a matrix that a matrix function needs to be Hermitian."""

import copy

import numpy as np

from hodlrkit.operators._checked import CheckedOperator, require_symmetric
from hodlrkit.support._checks import Array

SYMMETRY_REMEDY = "A matrix function needs a symmetric or Hermitian matrix."


class Products:
    """The products of one batch. With ``verify``, the first two columns also serve to check symmetry."""

    def __init__(self, operator: CheckedOperator, verify: bool) -> None:
        self._operator = copy.copy(operator)
        self._verify = verify
        self._first: tuple[Array, Array] | None = None
        self.matvecs = 0

    def __call__(self, block: Array) -> Array:
        product = self._operator(block)
        self.matvecs += block.shape[1]
        if self._verify:
            self._check(block, product)
        return product

    def _check(self, block: Array, product: Array) -> None:
        if self._first is not None:
            block, product = np.hstack([self._first[0], block]), np.hstack([self._first[1], product])
        self._verify = block.shape[1] < 2
        self._first = (block, product) if self._verify else None
        if not self._verify:
            require_symmetric(block, product, self._operator.name, SYMMETRY_REMEDY)


def check_symmetry(operator: CheckedOperator) -> int:
    """Raise unless the operator is Hermitian, and return the number of products that this took."""
    multiply = Products(operator, verify=True)
    # Probes of its own leave the caller's seed to choose the same samples with or without this check.
    multiply(np.random.default_rng(0).standard_normal((operator.size, 2)))
    return multiply.matvecs
