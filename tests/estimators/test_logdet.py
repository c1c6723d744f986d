"""Log-determinants: breakdown, ill conditioning, sparse matrices and the HODLR preconditioner."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from gaussian_pairs import compressed, stretched
from sklearn.gaussian_process.kernels import RBF, Matern
from test_trace import METHODS, assert_calibrated
from threadpoolctl import threadpool_limits

import hodlrkit as hk


def dense_logdet(matrix):
    return 2 * np.log(np.linalg.cholesky(matrix).diagonal().real).sum()


def grid_laplacian(side, shift):
    path = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    eigenvalues = 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    matrix = scipy.sparse.kronsum(path, path) + shift * scipy.sparse.eye_array(side**2)
    return scipy.sparse.csr_array(matrix), (eigenvalues[:, None] + eigenvalues + shift).ravel()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("block_size", [None, 5, 64])
def test_more_steps_and_probes_than_rows(method, block_size):
    estimate = hk.logdet(np.diag([1, 2, 3, 4, 5]), method=method, block_size=block_size, steps=50)
    assert estimate.value == pytest.approx(np.log(120), rel=1e-14)


@pytest.mark.parametrize("method", ["bolt", "slq", "hutchinson"])
def test_scalar_lanczos_stops_at_breakdown(method):
    options = {"block_size": 1, "blocks": 2, "steps": 50, "distribution": "rademacher", "rng": 0}
    estimate = hk.logdet(np.diag([1, 2, 3, 4, 5]), method=method, **options)
    assert estimate.value == pytest.approx(np.log(120), rel=1e-13)
    assert estimate.matvecs == 10


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("multiple", [1.0, 2.0])
@pytest.mark.parametrize("size", [1, 200, 5000])
def test_a_multiple_of_the_identity(method, multiple, size):
    estimate = hk.logdet(multiple * scipy.sparse.eye_array(size), method=method, steps=50, rng=0)
    # These two do not rescale their probes, so the probes' lengths scatter.
    slack = 4 * estimate.stderr if method in ("hutchinson", "hutch++") else 0
    assert estimate.value == pytest.approx(size * np.log(multiple), abs=1e-8 + slack)
    assert estimate.converged
    assert estimate.matvecs <= 64


def test_an_ill_conditioned_kernel_is_covered():
    kernel = RBF(0.2)(np.random.default_rng(0).random((1000, 1)))
    for seed, noise in enumerate(10.0 ** -np.arange(1, 9)):
        matrix = kernel + noise * np.eye(1000)
        estimate = hk.logdet(matrix, confidence=0.999, rng=seed)
        assert estimate.converged and estimate.low <= dense_logdet(matrix) <= estimate.high


def test_too_few_steps_for_a_rough_kernel_are_never_passed_off_as_enough():
    matrix = Matern(0.2, nu=1.5)(np.random.default_rng(0).random((400, 1))) + 1e-8 * np.eye(400)
    exact = dense_logdet(matrix)
    for steps in (1, 2, 3, 6, 12, 25, 50, 100):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", hk.AccuracyWarning)
            estimate = hk.logdet(matrix, block_size=4, blocks=1, steps=steps, confidence=0.999, rng=steps)
        assert estimate.converged == (not caught)
        assert not estimate.converged or estimate.low <= exact <= estimate.high
    assert estimate.converged


def test_a_large_sparse_matrix_gets_control_variates_and_is_covered():
    matrix, eigenvalues = grid_laplacian(65, 0.1)
    estimates = [hk.logdet(matrix, blocks=2, rng=seed) for seed in range(20)]
    assert_calibrated(estimates, np.log(eigenvalues).sum())
    assert 3 * estimates[0].stderr < hk.logdet(matrix, blocks=2, control_variates=False, rng=0).stderr


def test_threads_do_not_change_the_answer():
    matrix, _ = grid_laplacian(70, 0.1)
    with threadpool_limits(1):
        serial = hk.logdet(matrix, rng=0)
    with threadpool_limits(2):
        assert hk.logdet(matrix, rng=0) == serial


@pytest.mark.parametrize("lowest", [0.0, -0.5])
@pytest.mark.parametrize("block_size", [8, 100])
def test_a_matrix_that_is_not_positive_definite_raises(lowest, block_size):
    with pytest.raises(hk.NotPositiveDefiniteError, match="A is not positive definite"):
        hk.logdet(np.diag(np.r_[np.full(10, lowest), np.linspace(1, 2, 90)]), block_size=block_size, rng=0)


@pytest.fixture(scope="module")
def rough():
    A = hk.KernelMatrix(Matern(0.2, nu=1.5), np.random.default_rng(0).random((400, 2)), noise=1e-4)
    return A, hk.compress(A, tol=3e-6, leaf_size=50, rng=0)


def test_the_preconditioner_saves_products_and_error(rough):
    A, H = rough
    dense = A.toarray()
    estimates = [hk.logdet(dense, preconditioner=H, block_size=16, blocks=1, rng=seed) for seed in range(60)]
    assert_calibrated(estimates, dense_logdet(dense))
    plain = hk.logdet(dense, block_size=16, blocks=1, rng=0)
    assert 3 * estimates[0].matvecs < plain.matvecs
    assert 30 * estimates[0].stderr < plain.stderr


@pytest.mark.parametrize("factor", [0.01, 1.1, 30.0])
def test_a_preconditioner_that_errs_in_one_direction_is_covered(factor):
    H = compressed(18, size=64)[1]
    A = stretched(H, factor)
    estimates = [hk.logdet(A, preconditioner=H, block_size=8, blocks=1, rng=seed) for seed in range(120)]
    assert_calibrated(estimates, H.logdet() + np.log(factor))


def test_a_multiscale_preconditioner_gives_the_exact_models_value(rough):
    A, H = rough[0], hk.sparsify(rough[0], max_kl=3, rng=0)
    dense = A.toarray()
    exact = dense_logdet(dense)
    estimates = [hk.logdet(dense, preconditioner=H, rng=seed) for seed in range(20)]
    assert_calibrated(estimates, exact)
    assert estimates[0].stderr < (H.logdet() - exact) / 2
    assert hk.logdet(A, preconditioner=H, block_size=400).value == pytest.approx(exact, abs=1e-7)


def test_the_remainder_is_exact_with_a_full_block(rough):
    # The errors of compression alone may cancel in the log-determinant, and leave no remainder to find.
    A, H = rough[0], 1.01 * rough[1]
    exact = dense_logdet(A.toarray())
    estimate = hk.logdet(A, preconditioner=H, block_size=400)
    assert abs(H.logdet() - exact) > 1e-4
    assert estimate.value == pytest.approx(exact, abs=1e-7)
    assert estimate.matvecs == 400


@pytest.mark.parametrize("method", METHODS)
def test_rtol_is_relative_to_the_whole_and_products_are_counted(rough, method):
    (A, H), calls = rough, []
    dense = A.toarray()
    options = {"size": 400, "preconditioner": H, "method": method, "rtol": 1e-3, "rng": 0}
    estimate = hk.logdet(lambda vector: calls.append(1) or dense @ vector, **options)
    assert estimate.value == pytest.approx(dense_logdet(dense), rel=1e-4)
    assert estimate.matvecs == len(calls) <= 300


@pytest.mark.parametrize("noise", [1e-2, 1e-8])
def test_a_preconditioner_that_is_exact_but_for_rounding(noise):
    A = hk.KernelMatrix(RBF(0.2), np.random.default_rng(0).random(500), noise=noise)
    estimate = hk.logdet(A, preconditioner=hk.compress(A, rng=0), confidence=0.999, rng=0)
    assert estimate.low <= dense_logdet(A.toarray()) <= estimate.high < estimate.low + 0.02
    assert estimate.matvecs <= 128


def test_a_wrong_preconditioner_is_named(rough):
    A, H = rough
    with pytest.raises(TypeError, match="not its inverse"):
        hk.logdet(A, preconditioner=H.inv())
    with pytest.raises(ValueError, match="preconditioner has 400 rows, but A has 3"):
        hk.logdet(np.eye(3), preconditioner=H)
    with pytest.raises(ValueError, match="A is not symmetric"):
        hk.logdet(np.tri(400), preconditioner=H)
    with pytest.raises(hk.NotPositiveDefiniteError, match="H is not positive definite"):
        hk.logdet(A, preconditioner=hk.compress(-np.eye(400)))
