"""Each step of the multiscale factor against a few lines of plain NumPy."""

import numpy as np
import pytest
from sample_matrices import assert_close
from spatial_problems import spatial_problem

from hodlrkit.geometry._separation import near_and_far_pairs, nearest_boxes
from hodlrkit.geometry._tree_loops import CENTRE_WEIGHT, MOST_SMALLNESS, SMALL_SHARE
from hodlrkit.multiscale._conditionals import Pattern
from hodlrkit.multiscale._factor import SparseFactor
from hodlrkit.multiscale._hierarchy import build_hierarchy
from hodlrkit.multiscale._pricing import Problem
from hodlrkit.support._checks import as_reporter

SIZE = 700


@pytest.fixture(scope="module", params=["clusters", "function", "line"])
def problem(request):
    A = spatial_problem(request.param, SIZE)
    return Problem(A, *build_hierarchy(A, 1e-12, np.random.default_rng(0), as_reporter(None)))


def to_levels(basis, columns):
    """The variables of every level, root first, for (n, vectors) values at the points."""
    levels = [basis.to_leaves(columns / basis.scales[:, None])]
    for level in range(basis.tree.depth, 0, -1):
        levels.append(basis.to_parents(levels[-1], level))
    return levels[::-1]


def variables_of(problem):
    """For each level, its variables as rows of weights on the points."""
    return [level.reshape(-1, SIZE) for level in to_levels(problem.hierarchy.basis, np.eye(SIZE))]


def rows_of(problem, level, neighbours=6):
    pattern = Pattern.uniform(level, neighbours)
    return problem.rows(pattern, np.arange(len(pattern.neighbours)))


def groups_of(rows):
    values = np.split(rows.values, np.cumsum(rows.heights * rows.widths)[:-1])
    indices = np.split(rows.indices, np.cumsum(rows.widths)[:-1])
    return [(own, block.reshape(-1, len(own))) for own, block in zip(indices, values, strict=True)]


def test_the_fine_variables_of_all_levels_are_an_orthonormal_basis(problem):
    basis = problem.hierarchy.basis
    levels = to_levels(basis, np.diag(basis.scales))
    fine = np.vstack(
        [own[:, basis.coarse_count(level) :].reshape(-1, SIZE) for level, own in enumerate(levels)]
    )
    assert_close(fine.T @ fine, np.eye(SIZE))


def test_each_group_holds_the_last_rows_of_an_inverse_cholesky_factor(problem):
    dense = problem.A.toarray()
    for level, variables in enumerate(variables_of(problem)):
        covariance = variables @ dense @ variables.T
        for indices, block in groups_of(rows_of(problem, level)):
            inverse = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(indices, indices)]))
            assert_close(block, inverse[len(indices) - len(block) :], 1e-5)


def test_the_factor_applies_its_rows(problem):
    variables = variables_of(problem)
    levels = [rows_of(problem, level) for level in range(len(variables))]
    whitening = np.vstack(
        [
            block @ own[indices]
            for rows, own in zip(levels, variables, strict=True)
            for indices, block in groups_of(rows)
        ]
    )
    factor = SparseFactor(problem.hierarchy.basis, [[rows] for rows in levels])
    for x in (np.ones((SIZE, 1)), np.random.default_rng(0).standard_normal((SIZE, 11))):
        for transposed, matrix in enumerate([whitening, whitening.T]):
            assert_close(factor.solve(x, bool(transposed)), matrix @ x, 1e-10)
            assert_close(factor.multiply(x, bool(transposed)), np.linalg.solve(matrix, x), 1e-8)


def test_the_search_finds_the_nearest_boxes(problem):
    boxes, level = problem.hierarchy.views[0], problem.hierarchy.basis.tree.depth
    leaves = np.arange(2**level, 2 ** (level + 1))
    centres, sizes = (boxes.low + boxes.high)[leaves] / 2, (boxes.high - boxes.low)[leaves].max(axis=1)
    distances = boxes.gaps(*np.meshgrid(leaves, leaves)).reshape(len(leaves), -1)
    distances = distances + CENTRE_WEIGHT * np.linalg.norm(centres[:, None] - centres, axis=2)
    distances *= np.sqrt(np.clip(SMALL_SHARE * sizes[:, None] / sizes, 1, MOST_SMALLNESS))
    np.fill_diagonal(distances, np.inf)
    nearest = nearest_boxes(boxes, level, leaves, np.full(len(leaves), 9)).reshape(-1, 9)
    assert_close(np.take_along_axis(distances, nearest, axis=1), np.sort(distances)[:, :9])


def test_the_far_pairs_and_the_near_leaves_cover_each_pair_of_leaves_once(problem):
    levels = list(near_and_far_pairs(problem.hierarchy.views[0]))
    counts = np.zeros((1, 1))
    for level, (near, far) in enumerate(levels):
        counts = np.kron(counts, np.ones((2, 2))) if level else counts
        np.add.at(counts, tuple((np.vstack([near, far]) if level == len(levels) - 1 else far).T), 1)
    assert (counts[np.triu_indices(len(counts))] == 1).all()
