"""The derivative of a scikit-learn kernel in one entry of its ``theta``."""

from typing import Any

from hodlrkit.operators._embedding import Embedding
from hodlrkit.operators._evaluators import Evaluator, derivative_evaluator
from hodlrkit.support._checks import Array


def derivative(kernel: Any, index: int, points: Array) -> tuple[Evaluator, Array]:
    """The derivative's evaluator for the user's points, and what it has on the diagonal only."""
    embedding = Embedding(kernel, points)
    coordinates = embedding(points)
    evaluator = derivative_evaluator(kernel, index, embedding, coordinates)
    return evaluator, evaluator.white_noise(coordinates)
