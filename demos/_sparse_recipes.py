"""Two sparse approximations of a ``KernelMatrix`` A. The tests use them too."""

import numpy as np
import scipy.sparse
import scipy.spatial


def tapered(A, radius):
    """An isotropic kernel times Wendland's function, which is zero beyond the radius."""
    tree = scipy.spatial.KDTree(A.points)
    pairs = tree.sparse_distance_matrix(tree, radius, output_type="ndarray")
    r, rows, columns = pairs["v"], pairs["i"], pairs["j"]
    values = A.kernel(r[:, None], [[0.0]])[:, 0] * (1 - r / radius) ** 4 * (1 + 4 * r / radius)
    return scipy.sparse.csr_array((np.where(rows == columns, A.diagonal()[rows], values), (rows, columns)))


def vecchia_factor(A, neighbours):
    """L with H⁻¹ = L Lᵀ. Each point is regressed on the nearest of those before it, in a random order."""
    order = np.random.default_rng(0).permutation(A.shape[0])
    L = scipy.sparse.lil_array(A.shape)
    for place, point in enumerate(order):
        distances = np.linalg.norm(A.points[order[:place]] - A.points[point], axis=1)
        rows = np.r_[order[np.argsort(distances)[:neighbours]], point]
        column = np.linalg.inv(A.entries(rows, rows))[-1]
        L[rows, point] = column / np.sqrt(column[-1])
    return L
