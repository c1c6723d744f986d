"""Internal: the multiscale factor, a sparse inverse Cholesky factor in a basis of local averages.

Vecchia's approximation regresses each point on its nearest earlier points. Noise defeats it: a few noisy
neighbours say little, and the averages over larger areas, which would say more, are missing. This factor
regresses on those too.

1. ``_hierarchy`` builds the basis, which ``_basis`` describes, on the boxes of a k-d tree.
2. ``_covariances`` gives those of two boxes' variables, through ``_skeletons`` if they are far apart.
3. ``_conditionals`` regresses each group of boxes on its pattern.
4. ``_pricing`` and ``_selection`` choose the patterns that share a budget in the least time.
5. ``_dense_level`` factorizes the upper levels as one, as far down as no pattern is cheaper.
6. ``_sparsify`` has ``_confirmation`` measure the KL, and widens the groups that it comes from.
"""
