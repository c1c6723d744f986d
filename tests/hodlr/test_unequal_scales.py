"""Rows that differ in size by many orders. The matrix is D A D, and all errors are measured in A."""

import numpy as np
import pytest
from sample_matrices import KINDS, assert_close, gaussian, is_complex, sample_pair

import hodlrkit as hk
from hodlrkit.hodlr._scaling import Scaling

SIZE = 75
SCALES = {
    "one large": lambda rng: np.where(np.arange(SIZE) == 40, 1e20, 1.0),
    "one small": lambda rng: np.where(np.arange(SIZE) == 40, 1e-20, 1.0),
    "graded": lambda rng: np.geomspace(1e-15, 1e15, SIZE),
    "scattered": lambda rng: 10 ** rng.uniform(-10, 10, SIZE),
}


def scaled(H, left, right):
    slots = H._storage.tree.sources
    return hk.HODLR(Scaling(left[slots], right[slots]).of_storage(H._storage))


@pytest.mark.parametrize("pattern", SCALES)
@pytest.mark.parametrize("kind", KINDS)
def test_every_row_keeps_its_digits(kind, pattern):
    rng = np.random.default_rng(0)
    (plain, A), (other, B), d = sample_pair(kind), sample_pair(kind, seed=1), SCALES[pattern](rng)
    H, G, outer = scaled(plain, d, d), scaled(other, d, d), np.outer(d, d)
    b, u = gaussian(rng, (2, SIZE), is_complex(kind))
    for _ in range(2):
        assert_close(d * H.solve(d * b), np.linalg.solve(A, b))
    sign, logdet = np.linalg.slogdet(A)
    assert H.slogdet() == pytest.approx((sign, logdet + 2 * np.log(d).sum()), rel=1e-13, abs=1e-10)
    assert_close(H.inverse().toarray() * outer, np.linalg.inv(A), 1e-11)
    assert_close((H + G).toarray() / outer, A + B)
    assert_close(H.add_low_rank(d * u).toarray() / outer, A + np.outer(u, u.conj()))
    assert_close(H.recompress(rank=SIZE).toarray() / outer, A)
    smaller = H.recompress(tol=1e-5)
    assert_close(smaller.toarray() / outer, A, 1e-5)
    assert smaller.nbytes < H.nbytes and smaller.symmetric == (H + G).symmetric == H.symmetric
    inverse = np.linalg.inv(A) / outer
    assert np.linalg.norm(H.inverse(tol=1e-5).toarray() - inverse, 2) <= 1e-5 * np.linalg.norm(inverse, 2)


@pytest.mark.parametrize("side", ["rows", "columns"])
def test_one_side_alone_may_be_scaled(side):
    rng = np.random.default_rng(0)
    (plain, A), d, b = sample_pair("general"), SCALES["scattered"](rng), gaussian(rng, SIZE)
    left, right = (d, np.ones(SIZE)) if side == "rows" else (np.ones(SIZE), d)
    H = scaled(plain, left, right)
    assert_close(right * H.solve(left * b), np.linalg.solve(A, b))
    assert H.slogdet()[1] == pytest.approx(np.linalg.slogdet(A)[1] + np.log(d).sum(), rel=1e-13)
    assert_close(H.inverse().toarray() * np.outer(right, left), np.linalg.inv(A), 1e-11)


@pytest.mark.parametrize("noise", [1e-2, 1e-9])
def test_a_huge_noise_switches_an_observation_off(noise):
    x = np.linspace(0, 1, 200)
    A = np.exp(-50 * (x[:, None] - x) ** 2) + noise * np.eye(200)
    H = hk.compress(A, tol=1e-14, leaf_size=16, rng=0).add_diagonal(1e20 * (np.arange(200) == 90))
    rest, y = np.delete(np.delete(A, 90, 0), 90, 1), np.sin(9 * x)
    assert H.logdet() == pytest.approx(np.linalg.slogdet(rest)[1] + np.log(1e20), abs=1e-12 / noise)
    solution = np.delete(H.solve(y), 90)
    residual = np.linalg.norm(rest @ solution - np.delete(y, 90))
    assert residual <= 2e-14 * np.linalg.norm(rest, 2) * np.linalg.norm(solution)


def test_a_zero_on_the_diagonal_does_not_hide_a_huge_one():
    (H, A), shift, b = sample_pair("indefinite"), np.zeros(SIZE), np.ones(SIZE)
    shift[3], shift[40] = -H.diagonal()[3], 1e20
    assert_close(H.add_diagonal(shift).solve(b), np.linalg.solve(A + np.diag(shift), b))


def test_a_tiny_diagonal_entry_in_a_large_row_is_not_taken_for_its_scale():
    A = sample_pair("indefinite")[1]
    A[3, 3] = 1e-30
    H, b = hk.compress(A, leaf_size=10, rng=0), np.ones(SIZE)
    assert_close(H.solve(b), np.linalg.solve(A, b))
    assert_close(H + H, 2 * A)


@pytest.mark.parametrize("pattern", SCALES)
def test_scaling_does_not_hide_that_a_matrix_is_singular(pattern):
    d = SCALES[pattern](np.random.default_rng(0))
    H = scaled(hk.compress(np.ones((SIZE, SIZE)) + 5e-13 * np.eye(SIZE), leaf_size=SIZE), d, d)
    for _ in range(2):
        with pytest.warns(hk.AccuracyWarning, match="hardly a correct digit"):
            H.solve(d * (-1) ** np.arange(SIZE))
    with pytest.warns(hk.AccuracyWarning, match="near singular"):
        H.logdet()


@pytest.mark.parametrize("kind", ["definite", "general"])
def test_a_solution_that_overflows_is_refused(kind):
    with pytest.raises(np.linalg.LinAlgError, match="too large"):
        (1e-100 * sample_pair(kind)[0]).solve(np.full(SIZE, 1e250))
