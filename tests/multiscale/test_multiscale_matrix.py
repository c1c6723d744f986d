import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse.linalg
from sample_matrices import assert_close
from sklearn.gaussian_process.kernels import Matern
from spatial_problems import dense_kl, spatial_problem

import hodlrkit as hk
from hodlrkit.support import _memory

FIXTURES = Path(__file__).parents[1] / "fixtures"
SIZE = 601


@pytest.fixture(scope="module")
def A():
    return spatial_problem("anisotropic", SIZE)


@pytest.fixture(scope="module")
def H(A):
    return hk.sparsify(A, max_kl=0.1, rng=0)


@pytest.mark.parametrize("shape", [(SIZE,), (SIZE, 0), (SIZE, 1), (SIZE, 3), (SIZE, 70)])
@pytest.mark.parametrize("unit", [1, 1j])
def test_every_operation_agrees_with_the_dense_matrix(H, shape, unit):
    dense, W = H.toarray(), H.factor()
    x = np.random.default_rng(0).standard_normal(shape) * unit
    pairs = [
        (H @ x, dense @ x),
        (x.T @ H, x.T @ dense),
        (H.solve(x), np.linalg.solve(dense, x)),
        (H.inv() @ x, np.linalg.solve(dense, x)),
        (W @ (W.T @ x), dense @ x),
        (W.solve(W @ x), x),
        (W.T.solve(W.T @ x), x),
    ]
    for result, expected in pairs:
        assert result.shape == expected.shape
        np.testing.assert_allclose(result, expected, rtol=0, atol=1e-9)


def test_the_determinant_exceeds_the_true_one_by_twice_the_kl(A, H):
    assert H.slogdet() == (1.0, H.logdet())
    assert H.logdet() == pytest.approx(np.linalg.slogdet(H.toarray())[1], abs=1e-8)
    assert H.logdet() - np.linalg.slogdet(A.toarray())[1] == pytest.approx(2 * dense_kl(A, H), rel=0.02)


def test_samples_are_white_under_the_dense_factor(H):
    draws = H.sample(3000, rng=0)
    white = np.linalg.solve(np.linalg.cholesky(H.toarray()), draws.T)
    # Six standard errors, which 180,000 independent entries exceed once in 3,000 runs.
    assert np.abs(np.triu(white @ white.T / 3000, 1)).max() < 6 / np.sqrt(3000)
    assert white.var() == pytest.approx(1, abs=0.005)
    assert H.sample(0).shape == (0, SIZE)


def test_the_inverse_preconditions_conjugate_gradients(A, H):
    b = np.random.default_rng(0).standard_normal(SIZE)
    x, failed = scipy.sparse.linalg.cg(A, b, M=H.inv(), rtol=1e-10, maxiter=12)
    assert not failed
    assert_close(x, np.linalg.solve(A.toarray(), b), 1e-8)


def test_threads_give_the_same_products(H, request):
    x = np.random.default_rng(0).standard_normal((SIZE, 20))
    expected = H @ x, H.solve(x)
    request.getfixturevalue("threads")
    assert_close(H @ x, expected[0])
    assert_close(H.solve(x), expected[1])


def test_bad_vectors_are_refused(H):
    for vector in (np.ones(SIZE + 1), np.full(SIZE, np.nan), np.ma.masked_less(np.arange(SIZE), 1)):
        with pytest.raises(ValueError, match="b"):
            H.solve(vector)
    with pytest.raises(MemoryError, match="max_bytes"):
        H.toarray(max_bytes=1000)


def test_files_pickles_and_copies_keep_every_bit(H, tmp_path):
    hk.save(tmp_path / "H.npz", H)
    for other in (hk.load(tmp_path / "H.npz"), pickle.loads(pickle.dumps(H)), copy.deepcopy(H)):
        assert isinstance(other, hk.Multiscale)
        assert (other.kl, other.nbytes) == (H.kl, H.nbytes)
        assert np.array_equal(other @ np.eye(SIZE, 5), H @ np.eye(SIZE, 5))


def stored_matrix():
    """What the fixtures approximate. Neither they nor this function may ever change."""
    points = np.arange(200)[:, None] * [0.7548776662466927, 0.5698402909980532] % 1
    return hk.KernelMatrix(Matern(0.3, nu=0.5), points, noise=0.05)


def test_version_2_files_and_pickles_open():
    H = hk.load(FIXTURES / "v2_multiscale.npz")
    pickled, factor, inverse = pickle.loads((FIXTURES / "v2_multiscale.pickle").read_bytes())
    assert 0.01 < H.kl < 5
    assert dense_kl(stored_matrix(), H) == pytest.approx(H.kl, rel=0.5)
    dense, root = H.toarray(), factor @ np.eye(200)
    assert np.array_equal(pickled.toarray(), dense)
    assert_close(root @ root.T, dense)
    assert_close(inverse @ dense, np.eye(200), 1e-10)


def test_a_version_4_file_opens():
    H = hk.load(FIXTURES / "v4_multiscale.npz")
    assert H.__getstate__()["version"] == 4
    assert 0.01 < H.kl < 5
    assert dense_kl(stored_matrix(), H) == pytest.approx(H.kl, rel=0.5)


def test_a_dense_level_is_not_unpacked_without_room_for_it(monkeypatch):
    stored = pickle.dumps(hk.load(FIXTURES / "v4_multiscale.npz"))
    monkeypatch.setattr(_memory, "available_bytes", lambda: 1000)
    monkeypatch.setattr(_memory, "_ALWAYS_FITS", 0)
    with pytest.raises(MemoryError, match="Unpacking the dense factor"):
        pickle.loads(stored)


def test_no_damaged_array_reaches_the_compiled_loops(H):
    state = H.__getstate__()
    name = f"level_{int(state['depth'])}_"
    changes = [
        {name + "indices": state[name + "indices"] + 10**6},
        {name + "indices": state[name + "indices"][::-1]},
        {name + "widths": state[name + "widths"] + 1},
        {name + "heights": -state[name + "heights"]},
        {name + "values": -state[name + "values"]},
        {name + "values": np.nan * state[name + "values"]},
        {name + "rotations": state[name + "rotations"][1:]},
        {"order": 0 * state["order"]},
        {"scales": 0 * state["scales"]},
        {"depth": state["depth"] - 1},
        {"version": np.array(99)},
    ]
    for change in changes:
        with pytest.raises(ValueError, match="Cannot unpickle"):
            hk.Multiscale.__new__(hk.Multiscale).__setstate__(state | change)
