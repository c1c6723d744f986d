"""Block Lanczos, its quadrature and the intervals, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats

from hodlrkit.estimators._estimate import psd_interval
from hodlrkit.estimators._quadrature import LEFT, RIGHT, Integrand, Quadrature
from hodlrkit.linalg._lanczos import BlockLanczos, LanczosPlan, lanczos, norm_lower_bound, orthonormal_probes
from hodlrkit.linalg._tasks import run_task


def rotated(eigenvalues, seed=0, group=scipy.stats.ortho_group):
    rotation = group.rvs(len(eigenvalues), random_state=np.random.default_rng(seed))
    return (rotation * eigenvalues) @ rotation.conj().T


def dense_forms(matrix, f, probes):
    eigenvalues, vectors = np.linalg.eigh(matrix)
    return np.abs(probes.conj().T @ vectors) ** 2 @ f(eigenvalues)


def run_lanczos(matrix, start, steps, **options):
    run = BlockLanczos(start, LanczosPlan(steps, **options))
    run_task(lanczos(run, steps), matrix.__matmul__)
    return run


def forms_of(run, f):
    return Quadrature(run).forms(Integrand(f), scale=1)


def probes(size, width, seed=1):
    return orthonormal_probes(np.random.default_rng(seed), size, width)


@pytest.mark.parametrize("group", [scipy.stats.ortho_group, scipy.stats.unitary_group])
@pytest.mark.parametrize("width", [1, 3, 7])
@pytest.mark.parametrize("scale", [1e-150, 1.0, 1e150])
def test_full_depth_is_exact(group, width, scale):
    matrix, start = scale * rotated(np.geomspace(1e-4, 1, 40), group=group), probes(40, width)
    run = run_lanczos(matrix, start, 60)
    forms = forms_of(run, np.log)
    assert run.exhausted
    assert forms.error == 0
    np.testing.assert_allclose(forms.samples, dense_forms(matrix, np.log, start), 1e-10)


def test_basis_stays_orthonormal_on_a_steep_spectrum():
    matrix = rotated(np.geomspace(1e-14, 1, 120))
    run, blocks = BlockLanczos(probes(120, 4), LanczosPlan(20)), []
    run_task(lanczos(run, 20), lambda block: blocks.append(block) or matrix @ block)
    basis = np.hstack(blocks)
    np.testing.assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), rtol=0, atol=1e-12)
    np.testing.assert_allclose(basis.T @ matrix @ basis, run.tridiagonal(), rtol=0, atol=1e-13)


@pytest.mark.parametrize("keep_basis", [True, False])
def test_a_low_rank_part_deflates(keep_basis):
    matrix, start = rotated(np.r_[5.0, 3.0, np.ones(58)]), probes(60, 6)
    run = run_lanczos(matrix, start, 2, keep_basis=keep_basis)
    assert [len(block) for block in run.diagonal_blocks] == [6, 2]
    np.testing.assert_allclose(forms_of(run, np.log).samples, dense_forms(matrix, np.log, start))


@pytest.mark.parametrize("steps", [1, 2, 4])
def test_rules_have_their_degree(steps):
    matrix, start = rotated(np.linspace(0.1, 2, 50)), probes(50, 3)
    quadrature = Quadrature(run_lanczos(matrix, start, steps))
    bordered = [quadrature.best(Integrand(np.log)), quadrature.radau(0.0), quadrature.radau(3.0)]
    assert [bordered[1].nodes[0], bordered[2].nodes[-1]] == pytest.approx([0, 3])
    for rule, degree in [(quadrature.gauss, 2 * steps - 1), *((rule, 2 * steps) for rule in bordered)]:
        for power in (degree, degree + 1):
            exact = np.diag(start.T @ np.linalg.matrix_power(matrix, power) @ start)
            assert np.allclose(rule.weights @ rule.nodes**power, exact, 1e-11, 0) == (power == degree)


def test_a_polynomial_shows_no_error_once_the_rules_are_exact():
    for seed in range(20):
        run = run_lanczos(np.diag(np.linspace(1, 2, 50)), probes(50, 2, seed), 2)
        assert forms_of(run, np.square).error < 1e-13


@pytest.mark.parametrize("eigenvalues", [np.linspace(0.01, 1, 300), np.geomspace(1e-5, 1, 300)])
@pytest.mark.parametrize("f", [np.log, np.sqrt])
@pytest.mark.parametrize("keep_basis", [True, False])
def test_error_estimate_is_not_below_the_error(eigenvalues, f, keep_basis):
    matrix, start = np.diag(eigenvalues), probes(300, 4)
    exact = dense_forms(matrix, f, start).mean()
    for steps in (3, 5, 10, 25):
        forms = forms_of(run_lanczos(matrix, start, steps, keep_basis=keep_basis), f)
        assert abs(forms.samples.mean() - exact) <= forms.error


@pytest.mark.parametrize("width", [1, 4, 16])
def test_the_logarithms_error_is_a_bound_and_the_reach_holds_the_spectrum(width):
    rng = np.random.default_rng(width)
    for seed in range(15):
        bulk = np.geomspace(10 ** rng.uniform(-3, -0.01), 1, 400)
        lone = np.r_[10 ** rng.uniform(-12, -3, rng.integers(3)), 10 ** rng.uniform(0, 0.5, rng.integers(2))]
        eigenvalues = np.r_[bulk, lone]
        start = probes(len(eigenvalues), width, seed)
        exact = np.log(eigenvalues) @ np.square(start).mean(axis=1)
        for steps in (1, 2, 4, 9):
            quadrature = Quadrature(run_lanczos(scipy.sparse.diags_array(eigenvalues), start, steps))
            forms = quadrature.forms(Integrand(np.log), scale=1)
            assert abs(forms.samples.mean() - exact) <= forms.error + forms.rounding
            assert quadrature.reach(LEFT) <= eigenvalues.min() + 1e-14
            assert quadrature.reach(RIGHT) >= eigenvalues.max() - 1e-14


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


@pytest.mark.parametrize("scale", [0, 1e-250, 1, 1e250])
def test_the_power_method_takes_its_two_rounds_at_any_scale(scale):
    matrix, start = np.triu(np.ones((30, 30))), probes(30, 1)
    last = matrix.T @ matrix @ matrix.T @ start
    expected = scale * np.linalg.norm(matrix @ last) / np.linalg.norm(last)
    bound = norm_lower_bound((scale * matrix).__matmul__, (scale * matrix.T).__matmul__, start)
    assert bound == pytest.approx(expected, rel=1e-12, abs=0)
