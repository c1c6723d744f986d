"""Two LAPACK calls that release the GIL, which SciPy's wrappers hold. Fortran sees rows as columns."""

from hodlrkit.compiled._jit import entry_point
from hodlrkit.compiled._rows import LEFT, LOWER, NON_UNIT, PLAIN, TRANSPOSE, potrf, trsm
from hodlrkit.support._checks import Array


@entry_point
def cholesky_in_place(square: Array) -> bool:
    """Overwrite the upper triangle of C with U, where C = Uᵀ U. False if there is none."""
    return bool(potrf((LOWER, len(square), square)) == 0)


@entry_point
def divide_in_place(factor: Array, rows: Array, transposed: bool) -> None:
    """Replace each row x by x U⁻¹, or by x U⁻ᵀ."""
    mode = TRANSPOSE if transposed else PLAIN
    trsm((LEFT, LOWER, mode, NON_UNIT, rows.shape[1], rows.shape[0], 1.0, factor, rows))
