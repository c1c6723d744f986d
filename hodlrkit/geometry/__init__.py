"""Internal: where points lie: the k-d tree, its boxes, and grids."""
