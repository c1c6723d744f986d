"""Preconditioned conjugate gradients on many columns at once, which share each product.

SciPy's ``cg`` takes one column at a time, while a product with a kernel matrix costs little more for many.
Cost: one product and one preconditioner solve a step.

Hestenes and Stiefel, "Methods of conjugate gradients for solving linear systems" (1952).
"""

from collections.abc import Callable

import numpy as np

from hodlrkit.support._checks import Array
from hodlrkit.support._errors import NotPositiveDefiniteError

_MAX_STEPS = 500


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    columns: Array,
    row_scales: Array,
    tolerances: Array,
) -> Array:
    """Solve until each column's residual, divided by ``row_scales``, has a norm within its tolerance.

    It gives up after a few hundred steps, so the caller checks the residual.
    """
    solution, active = np.zeros(columns.shape), np.arange(columns.shape[1])
    residual, direction, previous = columns, np.zeros(columns.shape), np.ones(len(active))
    for _ in range(_MAX_STEPS):
        goes_on = np.linalg.norm(residual / row_scales[:, None], axis=0) > tolerances[active]
        if not goes_on.all():
            active, previous = active[goes_on], previous[goes_on]
            residual, direction = residual[:, goes_on], direction[:, goes_on]
        if not len(active):
            break
        preconditioned = precondition(residual)
        energy = np.einsum("ij,ij->j", residual, preconditioned)
        direction = preconditioned + energy / previous * direction
        product = multiply(direction)
        curvature = np.einsum("ij,ij->j", direction, product)
        if not (curvature > 0).all():
            raise NotPositiveDefiniteError(
                "The covariance of the observations is indefinite, or singular to rounding. Check that the "
                "kernel is positive definite, and raise the noise (alpha)."
            )
        solution[:, active] += energy / curvature * direction
        residual, previous = residual - energy / curvature * product, energy
    return solution
