"""Internal: ``python -m hodlrkit compile``, which fills the cache of compiled loops ahead of time."""
