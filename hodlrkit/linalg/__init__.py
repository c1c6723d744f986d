"""Internal: matrix tools that know no kernel and no format."""
