"""Turn what a user passes as a kernel into an evaluator: compiled if it has a formula, otherwise called.

``embed(points)`` maps the user's points to (n, D) coordinates. All the other methods take coordinates:

- ``cross(left, right)``: the kernel between two sets, without white noise. ``batch`` does the same for each
  pair in two stacks of sets, and ``multiply`` applies it to vectors without storing it.
- ``diagonal(points)``: the diagonal of ``cross(points, points)``.
- ``white_noise(points)``: what the matrix of these points has on its diagonal besides.
- ``is_stationary_on(points)``: whether ``at_offsets(x − y)`` gives the kernel for any two of these points.
- ``axis_scales()``: factors that make the kernel vary about equally fast along each axis, 0 if unused.

These are False, 0 or empty unless a formula shows otherwise:

- ``is_definite``: every matrix of the kernel is positive semidefinite.
- ``is_zero``: there is nothing but white noise.
- ``decays_with_distance``: large entries lie only between points that are near, on the scaled axes.
- ``shortest_range``: on those axes, the distance over which the kernel's quickest part falls to about 1/e.
- ``periodic_factors``: where else large entries lie.
"""

from typing import Any

import numpy as np

from hodlrkit.kernels._called_kernel import CalledKernel
from hodlrkit.kernels._compiled_kernel import CompiledKernel
from hodlrkit.kernels._custom_kernels import is_sklearn_kernel, spread
from hodlrkit.kernels._embedding import Embedding
from hodlrkit.kernels._expressions import called_parts, derivative_expression, expression
from hodlrkit.support._checks import Array

Evaluator = CompiledKernel | CalledKernel


def as_evaluator(kernel: Any, points: Array, stationary: bool | None = None) -> Evaluator:
    """The evaluator for the user's (n, d) points. Later changes to a scikit-learn kernel do not reach it."""
    if isinstance(kernel, Evaluator):
        return kernel
    if not callable(kernel) or isinstance(kernel, type):
        raise TypeError(f"kernel must be a scikit-learn kernel object or a function k(X, Y), not {kernel!r}.")
    embedding = Embedding(kernel, points)
    whole = expression(kernel, embedding.user_axes, embedding)
    if isinstance(whole, CompiledKernel):
        return whole
    coordinates = embedding(points)
    for part in called_parts(whole):
        part.require_pairwise(coordinates)
    evaluator = CalledKernel(whole, embedding, coordinates, stationary is None and _claims_stationary(kernel))
    if stationary:
        evaluator.assume_stationary()
    if is_sklearn_kernel(kernel):
        sample = spread(coordinates, 32)
        block = evaluator.cross(sample, sample)
        evaluator.symmetric = bool(np.abs(block - block.conj().T).max() <= 1e-6 * np.abs(block).max()) or None
    return evaluator


def derivative_evaluator(kernel: Any, index: int, embedding: Embedding, coordinates: Array) -> Evaluator:
    """The derivative of a scikit-learn kernel in ``theta[index]``, on the coordinates of the kernel."""
    whole = derivative_expression(kernel, index, embedding.user_axes, embedding)
    if isinstance(whole, CompiledKernel):
        return whole
    evaluator = CalledKernel(whole, embedding, coordinates, _claims_stationary(kernel))
    evaluator.symmetric = True
    return evaluator


def _claims_stationary(kernel: Any) -> bool:
    return is_sklearn_kernel(kernel) and bool(kernel.is_stationary())
