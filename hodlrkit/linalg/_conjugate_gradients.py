"""Preconditioned conjugate gradients on many columns at once, which share each product.

SciPy's ``cg`` takes one column at a time, while a product with a kernel matrix costs little more for many.
The iterates start from zero and minimize the energy ½ xᵀA x − bᵀx, so the error of bᵀx is of second order.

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
) -> tuple[Array, bool]:
    """Solve until each column's residual, divided by ``row_scales``, has a norm within its tolerance.

    Also return whether all got there. These residuals come from a recurrence, which rounding can lead astray.
    """
    solution = np.zeros(columns.shape)
    active = np.arange(columns.shape[1])
    residual = columns
    direction = np.zeros(columns.shape)
    last_energy = np.ones(len(active))
    for _ in range(_MAX_STEPS):
        goes_on = np.linalg.norm(residual / row_scales[:, None], axis=0) > tolerances[active]
        if not goes_on.any():
            return solution, True
        if not goes_on.all():
            active, last_energy = active[goes_on], last_energy[goes_on]
            residual, direction = residual[:, goes_on], direction[:, goes_on]
        preconditioned = precondition(residual)
        energy = np.einsum("ij,ij->j", residual, preconditioned)
        direction = preconditioned + energy / last_energy * direction
        product = multiply(direction)
        curvature = np.einsum("ij,ij->j", direction, product)
        if not (curvature > 0).all():
            raise NotPositiveDefiniteError(
                "The covariance of the observations is indefinite, or singular to rounding. Check that the "
                "kernel is positive definite, and raise the noise (alpha)."
            )
        solution[:, active] += energy / curvature * direction
        residual = residual - energy / curvature * product
        last_energy = energy
    return solution, False
