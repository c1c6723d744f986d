"""Internal: divergences between Gaussians, and the report."""
