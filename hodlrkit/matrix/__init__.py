"""Internal: the tree, the storage, products, factorizations and algebra."""
