"""Internal: peeling and cross approximation."""
