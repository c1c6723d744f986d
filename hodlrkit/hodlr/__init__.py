"""Internal: the HODLR format."""
