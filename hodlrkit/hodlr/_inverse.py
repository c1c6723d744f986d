"""The inverse as a HODLR matrix.

With M a node's block and D its children's blocks, M⁻¹ − D⁻¹ has low rank: its columns lie in the span of
D⁻¹ times those of the coupling. Projecting on an orthonormal basis of that span keeps every term as small
as the inverses themselves, which the Woodbury formula does not. Steps of the Newton–Schulz iteration follow
if the result is less accurate than rounding explains. Cost, for rank r: 4 r solves at each level.
"""

import numpy as np

from hodlrkit.hodlr import _algebra
from hodlrkit.hodlr._algebra import Terms, assemble, coupling
from hodlrkit.hodlr._apply import apply_rows, power_norm, require_in_range, spectral_norm
from hodlrkit.hodlr._scaling import Scaling
from hodlrkit.hodlr._storage import Storage, by_node, clear_leaf_pads, level_thresholds
from hodlrkit.hodlr.factorization._solver import AnyFactorization, Solver
from hodlrkit.support._checks import EPS, Array
from hodlrkit.support._errors import warn

# Each step squares the error, so four take 0.1 to rounding.
_NEWTON_STEPS = 4
# The relative error that rounding explains, per unit of the condition number.
_ROUNDING = 100 * EPS
# An inverse without one correct digit is refused.
_USELESS_ERROR = 0.1


def invert(solver: Solver, tol: float | None) -> Storage:
    """Return the inverse of the solver's matrix."""
    if not (scaling := solver.scaling):
        return _checked_inverse(solver, tol)
    scaled_inverse = _checked_inverse(Solver(solver.scaled, may_scale=False), tol, scaling)
    return scaling.swapped().of_storage(scaled_inverse)


def _checked_inverse(solver: Solver, tol: float | None, scaling: Scaling | None = None) -> Storage:
    """Invert, compare with refined solves, and try harder if they differ. ``tol`` is meant unscaled."""
    storage = solver.storage
    tree, dtype = storage.tree, storage.dtype
    adjoint_solver = solver if storage.hermitian else Solver(storage.adjoint(), may_scale=False)
    norm = power_norm(tree, dtype, solver.solve, adjoint_solver.solve)
    require_in_range(norm)
    rounding = _ROUNDING * norm * spectral_norm(storage)
    if scaling:
        unscaled = power_norm(
            tree, dtype, scaling.swapped().of_map(solver.solve), scaling.of_map(adjoint_solver.solve)
        )
        require_in_range(unscaled)
        # Undoing the scaling can magnify an error by the largest scales.
        tol = tol and tol * min(1.0, unscaled / (norm * scaling.left.max() * scaling.right.max()))

    def error_of(inverse: Storage) -> float:
        adjoint = inverse.adjoint()
        difference = power_norm(
            tree,
            dtype,
            lambda rows: apply_rows(inverse, rows) - solver.solve(rows),
            lambda rows: apply_rows(adjoint, rows) - adjoint_solver.solve(rows),
        )
        return difference / norm

    # A level is truncated twice, in its coupling and in what it passes down, so each gets half of tol.
    thresholds = level_thresholds(tree.depth, norm, norm * (tol or 0.0) / 2)
    goal = max(tol or 0.0, rounding)
    inverse = _by_levels(storage, solver.factorization(), adjoint_solver.factorization(), thresholds)
    if not (error := error_of(inverse)) <= goal:
        stable = solver.stable_factorization(), adjoint_solver.stable_factorization()
        inverse = _by_levels(storage, *stable, thresholds)
        error = error_of(inverse)
    for _ in range(_NEWTON_STEPS):
        if not goal < error < 1:
            break
        trial = _newton_step(storage, inverse, max((tol or 0.0) / 2, EPS))
        if not (trial_error := error_of(trial)) < error:
            break
        inverse, error = trial, trial_error
    _report_error(error, tol, rounding)
    return inverse


def _by_levels(
    storage: Storage, factors: AnyFactorization, adjoint_factors: AnyFactorization, thresholds: Array
) -> Storage:
    """Add up M⁻¹ − D⁻¹ over all inner nodes, and the inverses of the leaves."""
    tree, solve, solve_adjoint = storage.tree, factors.solve, adjoint_factors.solve

    def terms(level: int) -> tuple[list[Terms], list[Terms]]:
        below = level + 1
        basis = solve(coupling(storage, level).left, below)
        children = by_node(basis, below)
        children[...] = np.linalg.qr(children.swapaxes(1, 2))[0].swapaxes(1, 2)
        basis[:, tree.pads] = 0
        on_first = np.arange(tree.slot_count) // tree.node_length(below) % 2 == 0
        from_first, from_second = (solve_adjoint(basis * mask, level) for mask in (on_first, ~on_first))
        own = np.where(on_first, from_first, from_second) - solve_adjoint(basis.copy(), below)
        return [Terms(basis, np.where(on_first, from_second, from_first))], [Terms(basis, own)]

    identities = np.tile(np.eye(tree.width, dtype=storage.dtype), tree.leaf_count)
    leaves = np.ascontiguousarray(by_node(solve(identities, tree.depth), tree.depth).swapaxes(1, 2))
    inverse = assemble(tree, leaves, terms, thresholds, storage.hermitian)
    clear_leaf_pads(tree, inverse.leaves)
    return inverse


def _newton_step(storage: Storage, inverse: Storage, tol: float) -> Storage:
    """X + X(I − HX) wins back the digits that a nearly singular block on the diagonal cost."""
    residual = _algebra.scale(_algebra.multiply(storage, inverse), -1.0).shifted(np.array(2.0))
    improved = _algebra.multiply(inverse, residual)
    if storage.hermitian and not improved.hermitian:
        improved = _algebra.scale(_algebra.add(improved, improved.adjoint()), 0.5)
    return _algebra.recompress(improved, 2 * tol, None)[0]


def _report_error(error: float, tol: float | None, rounding: float) -> None:
    if error <= (tol or min(rounding, _USELESS_ERROR)):
        return
    cause = (
        f"H has a condition number of about {rounding / _ROUNDING:.0e}, and rounding allows no better"
        if error <= rounding
        else "a block on the diagonal of H is nearly singular"
    )
    message = f"The explicit inverse has a relative error of about {error:.1e}: {cause}. Use solve or inv"
    if not error <= _USELESS_ERROR:
        raise np.linalg.LinAlgError(f"{message}.")
    warn(f"{message}, or pass a tol above that.")
