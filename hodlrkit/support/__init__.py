"""Internal: checks, errors, memory, progress, threads and clusters. Knows no mathematics."""
