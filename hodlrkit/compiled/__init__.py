"""Internal: the tools that compiled loops are written with. Importing these modules loads Numba."""
