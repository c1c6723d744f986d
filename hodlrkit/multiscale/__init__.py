"""Internal: the multiscale factor, a sparse inverse Cholesky factor in a basis of local averages."""
