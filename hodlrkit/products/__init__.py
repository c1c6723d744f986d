"""Internal: the true matrix, as products and entries."""
