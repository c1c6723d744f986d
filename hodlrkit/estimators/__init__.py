"""Internal: probes, Lanczos, quadrature and trace estimators. Knows nothing of HODLR."""
