"""What a pass of the likelihood adds up."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from hodlrkit.support._checks import Array


class LikelihoodSums(NamedTuple):
    """log det H and Zᵀ H⁻¹ Z, their derivatives in each direction, and the Fisher information."""

    logdet: Any
    gram: Array
    logdet_gradient: Array
    gram_gradient: Array
    fisher: Array


def total(parts: Iterable[LikelihoodSums], columns: int, directions: int) -> LikelihoodSums:
    """Add in the order given, so that the result does not depend on who computed which part."""
    square = columns, columns
    shapes = (1,), square, (directions,), (directions, *square), (directions, directions)
    totals: list[Any] = [sum(terms) for terms in zip(map(np.zeros, shapes), *parts, strict=True)]
    return LikelihoodSums(*totals)
