"""Block Lanczos, its quadrature and the intervals, against dense algebra."""

import numpy as np
import pytest
import scipy.linalg
import scipy.stats

from hodlrkit.estimators._intervals import psd_interval
from hodlrkit.estimators._lanczos import BlockLanczos, advance_together
from hodlrkit.estimators._probes import orthonormal_probes
from hodlrkit.estimators._quadrature import Quadrature


def rotated(eigenvalues, seed=0, group=scipy.stats.ortho_group):
    rotation = group.rvs(len(eigenvalues), random_state=np.random.default_rng(seed))
    return (rotation * eigenvalues) @ rotation.conj().T


def dense_forms(matrix, f, probes):
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return np.abs(probes.conj().T @ vectors) ** 2 @ f(eigenvalues)


def run_lanczos(matrix, start, steps, **options):
    run = BlockLanczos(start, **options)
    for _ in range(steps):
        advance_together([run], matrix.__matmul__)
    return run


def probes(size, width, seed=1):
    return orthonormal_probes(np.random.default_rng(seed), size, width)


@pytest.mark.parametrize("group", [scipy.stats.ortho_group, scipy.stats.unitary_group])
@pytest.mark.parametrize("width", [1, 3, 7])
@pytest.mark.parametrize("scale", [1e-150, 1.0, 1e150])
def test_full_depth_is_exact(group, width, scale):
    matrix, start = scale * rotated(np.geomspace(1e-4, 1, 40), group=group), probes(40, width)
    run = run_lanczos(matrix, start, 60)
    quadrature = Quadrature(run)
    assert run.exhausted
    assert quadrature.error(np.log) == 0
    np.testing.assert_allclose(quadrature.gauss.per_probe(np.log), dense_forms(matrix, np.log, start), 1e-10)


def test_basis_stays_orthonormal_on_a_steep_spectrum():
    matrix = rotated(np.geomspace(1e-14, 1, 120))
    run = run_lanczos(matrix, probes(120, 4), 20)
    basis = run.combine(np.eye(len(run.tridiagonal())))
    np.testing.assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), rtol=0, atol=1e-12)
    np.testing.assert_allclose(basis.T @ matrix @ basis, run.tridiagonal(), rtol=0, atol=1e-13)


@pytest.mark.parametrize("keep_basis", [True, False])
def test_a_low_rank_part_deflates(keep_basis):
    matrix, start = rotated(np.r_[5.0, 3.0, np.ones(58)]), probes(60, 6)
    run = run_lanczos(matrix, start, 2, keep_basis=keep_basis)
    assert [len(block) for block in run.diagonal_blocks] == [6, 2]
    np.testing.assert_allclose(Quadrature(run).gauss.per_probe(np.log), dense_forms(matrix, np.log, start))


@pytest.mark.parametrize("steps", [1, 2, 4])
def test_rules_have_their_degree(steps):
    matrix, start = rotated(np.linspace(0.1, 2, 50)), probes(50, 3)
    quadrature = Quadrature(run_lanczos(matrix, start, steps))
    for rule, degree in ((quadrature.gauss, 2 * steps - 1), (quadrature.extended, 2 * steps)):
        for power in (degree, degree + 1):
            exact = np.diag(start.T @ np.linalg.matrix_power(matrix, power) @ start)
            assert np.allclose(rule.weights @ rule.nodes**power, exact, 1e-11, 0) == (power == degree)


def test_a_polynomial_shows_no_error_once_the_rules_are_exact():
    for seed in range(20):
        run = run_lanczos(np.diag(np.linspace(1, 2, 50)), probes(50, 2, seed), 2)
        assert Quadrature(run).error(np.square) < 1e-13


@pytest.mark.parametrize("eigenvalues", [np.linspace(0.01, 1, 300), np.geomspace(1e-5, 1, 300)])
@pytest.mark.parametrize("f", [np.log, np.sqrt])
@pytest.mark.parametrize("keep_basis", [True, False])
def test_error_estimate_is_not_below_the_error(eigenvalues, f, keep_basis):
    matrix, start = np.diag(eigenvalues), probes(300, 4)
    exact = dense_forms(matrix, f, start).mean()
    for steps in (3, 5, 10, 25):
        quadrature = Quadrature(run_lanczos(matrix, start, steps, keep_basis=keep_basis))
        assert abs(quadrature.best(f).mean(f) - exact) <= quadrature.error(f)


def test_a_metric_stands_for_its_square_root_on_both_sides():
    matrix, metric = rotated(np.linspace(-1, 2, 30)), rotated(np.geomspace(0.01, 1, 30), seed=2)
    root, start = scipy.linalg.sqrtm(metric), probes(30, 3)
    run = run_lanczos(matrix, start, 30, metric=metric.__matmul__)
    exact = dense_forms(root @ matrix @ root, np.exp, np.linalg.qr(root @ start)[0]).mean()
    assert Quadrature(run).gauss.mean(np.exp) == pytest.approx(exact, rel=1e-11)


@pytest.mark.parametrize("distribution", ["gaussian", "rademacher"])
def test_short_blocks_are_orthonormal_and_isotropic(distribution):
    rng = np.random.default_rng(0)
    blocks = np.array([orthonormal_probes(rng, 4, 3, distribution) for _ in range(2000)])
    assert np.abs(blocks.mT @ blocks - np.eye(3)).max() < 1e-12
    np.testing.assert_allclose((blocks @ blocks.mT).mean(axis=0), 0.75 * np.eye(4), rtol=0, atol=0.025)


@pytest.mark.parametrize("count", [1, 8, 100])
def test_semidefinite_interval_covers_the_worst_case_of_rank_one(count):
    low, high = psd_interval(1.0, count, 0.9)
    assert 0.9 <= np.diff(scipy.stats.chi2.cdf([count / high, count / low], count)) < 0.995
