"""What the algebra promises beyond agreeing with dense, which test_properties.py checks."""

import tracemalloc

import numpy as np
import pytest
from sample_matrices import EPS, KINDS, assert_close, gaussian, is_complex, is_symmetric, sample_pair
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import hodlrkit as hk


def largest_rank(H):
    return max(ranks.max() for ranks in H.ranks)


def relative_error(H, dense):
    return np.linalg.norm(H.toarray() - dense, 2) / np.linalg.norm(dense, 2)


@pytest.mark.parametrize("kind", KINDS)
def test_symmetry_is_kept_exactly_where_the_result_has_it(kind):
    (H, _), (G, _) = sample_pair(kind), sample_pair(kind, seed=1)
    U, V = gaussian(np.random.default_rng(0), (2, 75, 2), is_complex(kind))
    like_H = [H + G, H - G, -H, 2 * H, H / 3, H @ H, H.add_diagonal(U[:, 0].real), H.inverse(), H.T]
    like_H += [H.recompress(rank=2), H.add_low_rank(U), H.add_low_rank(U, U * [-1, 3])]
    like_H += [H.add_low_rank(np.c_[U, V], np.c_[V, U])]
    assert [result.symmetric for result in like_H] == [is_symmetric(kind)] * len(like_H)
    always = [H + H.H, H.H @ H, H @ H.H]
    assert all(result.symmetric for result in always)
    never = [H @ G, 1j * H, H.add_diagonal(1j), H.add_low_rank(U, V), H.add_low_rank(U, U + 1e-11 * V)]
    never += [H @ H.add_diagonal(U[:, 0].real)]
    assert not any(result.symmetric for result in never)


def test_normal_equations_have_a_symmetric_factor():
    H, A = sample_pair("complex")
    assert (H.H @ H).logdet() == pytest.approx(2 * np.linalg.slogdet(A)[1], rel=1e-12)


@pytest.mark.parametrize("kind", ["definite", "complex"])
def test_terms_that_repeat_or_cancel_add_no_rank(kind):
    H, _ = sample_pair(kind, 300)
    assert largest_rank(H - H) == largest_rank(0 * H) == 0
    assert all((double <= single).all() for double, single in zip((H + H).ranks, H.ranks, strict=True))
    assert largest_rank((H @ H.inverse()).recompress(tol=1e-12)) == 0


def test_the_inverse_of_a_markov_covariance_is_tridiagonal():
    size, rho = 500, 0.9
    H = hk.compress(rho ** np.abs(np.arange(size)[:, None] - np.arange(size)), leaf_size=16, rng=0)
    exact = (1 + rho**2) * np.eye(size) - rho * (np.eye(size, k=1) + np.eye(size, k=-1))
    exact[0, 0] = exact[-1, -1] = 1
    inverse = H.inverse(tol=1e-10)
    assert_close(inverse, exact / (1 - rho**2), 1e-10)
    assert largest_rank(inverse) == 1


@pytest.mark.parametrize("kind", KINDS)
def test_tolerances_are_met_and_save_memory(kind):
    H, A = sample_pair(kind, 160)
    for method, exact in ((H.recompress, A), (H.inverse, np.linalg.inv(A))):
        results = {tol: method(tol=tol) for tol in (1e-2, 1e-6, 1e-10)}
        assert all(relative_error(result, exact) <= tol for tol, result in results.items())
        assert results[1e-2].nbytes < results[1e-6].nbytes < results[1e-10].nbytes


def test_a_rank_cap_keeps_the_best_terms():
    H, A = sample_pair("general", 64, leaf_size=32)
    order = np.argsort(np.random.default_rng(64).random(64))
    blocks = A[np.ix_(order[:32], order[32:])], A[np.ix_(order[32:], order[:32])]
    best = max(np.linalg.svd(block)[1][3] for block in blocks)
    assert np.linalg.norm(H.recompress(rank=3).toarray() - A, 2) == pytest.approx(best, rel=1e-8)


def test_a_tolerance_that_is_missed_warns():
    H, _ = sample_pair("definite")
    with pytest.warns(hk.AccuracyWarning, match="rank=1 allows no better"):
        assert largest_rank(H.recompress(tol=1e-8, rank=1)) == 1
    with pytest.warns(hk.AccuracyWarning, match="condition number .* rounding allows no better"):
        H.inverse(tol=1e-18)


def test_a_recompression_that_loses_definiteness_is_named():
    x = np.linspace(0, 1, 100)
    H = hk.compress(np.exp(-30 * (x[:, None] - x) ** 2) + 1e-6 * np.eye(100), leaf_size=16, rng=0)
    with pytest.raises(hk.NotPositiveDefiniteError, match="Recompression discarded"):
        H.recompress(rank=1).logdet()


def test_different_trees_are_refused_with_remedies_that_work():
    (H, A), (G, B) = sample_pair("definite"), sample_pair("general")
    for other in (sample_pair("general", leaf_size=30)[0], hk.compress(B, leaf_size=10, rng=0)):
        for operation in (H.__add__, H.__sub__, H.__matmul__):
            with pytest.raises(ValueError, match=r"different trees.*like=H"):
                operation(other)
        assert_close(H + hk.peel(other, like=H, symmetric=other.symmetric, rng=0), A + B)
    assert_close(H @ hk.compress(B, like=H, rng=0), A @ B)
    with pytest.raises(ValueError, match="75 and 20 rows"):
        G + sample_pair("general", 20)[0]


def test_other_operators_stay_lazy():
    (H, A), (_, B) = sample_pair("complex"), sample_pair("general")
    other = aslinearoperator(B)
    results = [H + other, other + H, H - other, other - H, H @ other, other @ H, H**2, H.inv() @ H]
    for result, dense in zip(
        results, [A + B, A + B, A - B, B - A, A @ B, B @ A, A @ A, np.eye(75)], strict=True
    ):
        assert isinstance(result, LinearOperator) and not isinstance(result, hk.HODLR)
        assert_close(result @ np.eye(75), dense)
    assert_close(B @ H, B @ A)


@pytest.mark.parametrize("factor", [2, True, np.float32(0.5), np.int8(-3), np.complex64(2j), 1 + 0j])
def test_any_type_of_number_scales(factor):
    H, A = sample_pair("definite")
    for result in (factor * H, H * factor, H.dot(factor)):
        assert isinstance(result, hk.HODLR)
        assert_close(result, complex(factor) * A)


def test_updates_take_lists_empty_blocks_and_unbalanced_factors():
    H, A = sample_pair("general")
    u, v = gaussian(np.random.default_rng(0), (2, 75))
    assert_close(H.add_low_rank(list(u), v[:, None]), A + np.outer(u, v))
    assert_close(H.add_low_rank(1e-200 * u, 1e200 * v), A + np.outer(u, v))
    assert_close(H.add_low_rank(1e-200 * u, 1e-200 * v), A)
    assert_close(H.add_low_rank(np.zeros((75, 0))), A)
    assert_close(H.add_low_rank(np.zeros((75, 2))), A)
    assert_close(H.add_diagonal(u[:, None]), A + np.diag(u))
    wide = gaussian(np.random.default_rng(1), (75, 100))
    assert_close(H.add_low_rank(wide), A + wide @ wide.T)


def test_the_scale_of_one_operand_may_undo_the_other():
    (H, A), (G, B) = sample_pair("complex"), sample_pair("definite")
    assert_close((1e100 * H) @ (1e-100 * G), A @ B)
    assert_close((1e-100 * H) @ (1e100 * G), A @ B)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda H: H * np.nan, ValueError, "factor must be finite"),
        (lambda H: "2" * H, TypeError, "text"),
        (lambda H: H / 0, ZeroDivisionError, "zero"),
        (lambda H: H / H, TypeError, "divided by a number"),
        (lambda H: H + 1, TypeError, "add_diagonal"),
        (lambda H: H - 1, TypeError, "add_diagonal"),
        (lambda H: H @ 2, ValueError, "Scalar"),
        (lambda H: 1e200 * H, ValueError, "Rescale"),
        (lambda H: (1e100 * H) @ (1e100 * H), ValueError, "Rescale"),
        (lambda H: (1e-100 * H) @ (1e-100 * H), ValueError, "Rescale"),
        (lambda H: H.add_diagonal(1e200), ValueError, "Rescale"),
        (lambda H: H.add_diagonal([1.0, 2.0]), ValueError, r"shift must .* \(75,\)"),
        (lambda H: H.add_diagonal(np.inf), ValueError, "shift has a NaN or an infinity"),
        (lambda H: H.add_low_rank(np.full(75, 1e200)), ValueError, "Rescale"),
        (lambda H: H.add_low_rank(np.ones((2, 75))), ValueError, "U must have shape"),
        (lambda H: H.add_low_rank(np.ones((75, 2)), np.ones(75)), ValueError, "2 columns and V has 1"),
        (lambda H: H.recompress(), TypeError, "Pass tol, rank"),
        (lambda H: H.recompress(tol=2), ValueError, "tol must"),
        (lambda H: H.recompress(rank=-1), ValueError, "rank must"),
        (lambda H: H.inverse(tol=0), ValueError, "tol must"),
        (lambda H: (H - H).inverse(), np.linalg.LinAlgError, "singular"),
    ],
)
def test_bad_operands_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call(sample_pair("definite")[0])


@pytest.mark.parametrize("skew", [0.0, 1.0])
@pytest.mark.parametrize("condition", [1e6, 1e12])
def test_an_ill_conditioned_inverse_is_as_good_as_rounding_allows(condition, skew):
    x = np.sort(np.random.default_rng(0).random(150))
    kernel = np.exp(-25 * (x[:, None] - x) ** 2) * (1 + skew * x[:, None] * (1 - x))
    H = hk.compress(kernel + np.linalg.norm(kernel, 2) / condition * np.eye(150), leaf_size=10, rng=0)
    A = H.toarray()
    assert relative_error(H.inverse(), np.linalg.inv(A)) <= 100 * EPS * np.linalg.cond(A)


def test_algebra_on_a_large_matrix_needs_no_square_array():
    size = 20_000
    x, vector = np.linspace(0, 1, size), np.random.default_rng(0).standard_normal(size)
    kernels = [hk.kernels.OscillatoryExponential(0.1, frequency) for frequency in (3, 7)]
    H, G = (hk.compress(hk.KernelMatrix(kernel, x, noise=1.0), tol=1e-12, rng=0) for kernel in kernels)
    tracemalloc.start()
    try:
        assert_close((H + G) @ vector, H @ vector + G @ vector)
        assert_close((H @ G) @ vector, H @ (G @ vector))
        assert_close(H.add_low_rank(x) @ vector, H @ vector + x * (x @ vector))
        assert_close(H.inverse() @ vector, H.solve(vector), 1e-10)
        assert tracemalloc.get_traced_memory()[1] < size**2 * 8 / 20
    finally:
        tracemalloc.stop()


def test_a_sum_with_an_array_says_what_to_do():
    H = hk.compress(np.eye(4))
    for attempt in (lambda: H + np.eye(4), lambda: np.eye(4) + H, lambda: np.eye(4) - H):
        with pytest.raises(TypeError, match="like=H"):
            attempt()
