"""Internal: the factorizations of a HODLR matrix."""
