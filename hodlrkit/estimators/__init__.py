"""Internal: probes, Lanczos, quadrature and trace estimators. Knows no matrix format."""
