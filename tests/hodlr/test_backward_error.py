"""LAPACK's measure of a solver, ‖Hx − b‖ / (n ε ‖H‖ ‖x‖) < 30, on matrices that strain low-rank updates."""

import numpy as np
import pytest
from sample_matrices import EPS, KINDS, assert_close, gaussian, is_complex, is_symmetric, sample_pair

import hodlrkit as hk
from hodlrkit.hodlr.factorization._general import ULV


def signs(kind, size, rng):
    return rng.choice([-1, 1], size) if "indefinite" in kind else np.ones(size)


def smooth_kernel(kind, size, condition, rng):
    """Its blocks on the diagonal are as ill-conditioned as the whole."""
    x = np.sort(rng.random(size))
    gaps = x[:, None] - x
    kernel = np.exp(-25 * gaps**2 + (7j * gaps if is_complex(kind) else 0))
    kernel = kernel if is_symmetric(kind) else kernel * (1 + gaps) * (1 + x)
    return kernel + np.diag(signs(kind, size, rng) * np.linalg.norm(kernel, 2) / condition)


def with_spectrum(values):
    def family(kind, size, condition, rng):
        left, right = np.linalg.qr(gaussian(rng, (2, size, size), is_complex(kind)))[0]
        right = left if is_symmetric(kind) else right
        return (left * values(size, 1 / condition) * signs(kind, size, rng)) @ right.conj().T

    return family


FAMILIES = {
    "kernel": smooth_kernel,
    "geometric": with_spectrum(lambda size, least: np.geomspace(1, least, size)),
    "one small": with_spectrum(lambda size, least: np.r_[np.ones(size - 1), least]),
    "one large": with_spectrum(lambda size, least: np.r_[1, np.full(size - 1, least)]),
}


def backward_ratio(H, scale, rng):
    """The worst over large and small solutions, and over the first solve and the later, quicker ones."""
    A = H.toarray() / scale
    noise, norm = gaussian(rng, (len(A), 2), A.dtype.kind == "c"), np.linalg.norm(A, 2)
    b, ratios = np.c_[noise, A @ noise, A @ (A.conj().T @ noise)], []
    for unit in (1.0, scale):
        x = H.solve(unit * b) * (scale / unit)
        ratios.append(np.linalg.norm(A @ x - b, axis=0) / (len(A) * EPS * norm * np.linalg.norm(x, axis=0)))
    return np.max(ratios)


@pytest.mark.parametrize("condition", [1e2, 1e7, 1e12])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("family", FAMILIES)
def test_solve_is_backward_stable(family, kind, condition):
    rng = np.random.default_rng([list(FAMILIES).index(family), KINDS.index(kind), int(np.log10(condition))])
    for scale in (1e-100, 1.0, 1e100):
        for size, leaf_size in ((3, 1), (21, 2), (130 if family == "kernel" else 60, 9)):
            A = scale * FAMILIES[family](kind, size, condition, rng)
            H = hk.compress(A, symmetric=is_symmetric(kind), leaf_size=leaf_size, rng=rng)
            assert backward_ratio(H, scale, rng) < 30


@pytest.mark.parametrize("condition", [1e7, 1e12])
@pytest.mark.parametrize("kind", ["indefinite", "general", "hermitian indefinite", "complex"])
@pytest.mark.parametrize("family", FAMILIES)
def test_an_ill_conditioned_determinant_is_as_good_as_rounding_allows(family, kind, condition):
    A = FAMILIES[family](kind, 90, condition, np.random.default_rng(0))
    H = hk.compress(A, symmetric=is_symmetric(kind), leaf_size=9, rng=0)
    allowed = max(1e-5, 30 * EPS * np.linalg.cond(A))
    assert H.slogdet() == pytest.approx(tuple(np.linalg.slogdet(H.toarray())), abs=allowed)


@pytest.mark.parametrize("gap", [1e-6, 1e-12, 1e-17, 1e-40])
@pytest.mark.parametrize("complex_entries", [False, True])
def test_tiny_blocks_on_the_diagonal_of_a_regular_matrix_do_no_harm(gap, complex_entries):
    rng = np.random.default_rng(0)
    above, below, first, second = np.linalg.qr(gaussian(rng, (4, 20, 20), complex_entries))[0]
    A = np.block([[gap * first, above], [below, gap * second]])
    H = hk.compress(A, leaf_size=20, rng=0)
    assert backward_ratio(H, 1.0, rng) < 30
    assert H.slogdet() == pytest.approx(tuple(np.linalg.slogdet(A)), abs=1e-6)


def test_a_large_block_that_the_norm_estimate_misses_is_no_failure():
    rng = np.random.default_rng(0)
    A = np.eye(64) + 0.01 * rng.standard_normal((64, 64))
    A[48:56, 56:] += 1e8 * np.outer(*rng.standard_normal((2, 8)))
    A[56:, 48:56] += 1e8 * np.outer(*rng.standard_normal((2, 8)))
    assert backward_ratio(hk.compress(A, leaf_size=8, rng=0), 1.0, rng) < 30


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("size", "rank"), [(1, 1), (11, 9), (75, 0), (75, 1), (150, 4)])
def test_the_stable_factorization_is_right_without_refinement(kind, size, rank):
    H = 1e50 * sample_pair(kind, size)[0].recompress(rank=rank)
    A, tree, factors = H.toarray(), H._storage.tree, ULV(H._storage)
    assert factors.slogdet == pytest.approx(tuple(np.linalg.slogdet(A)), rel=1e-13, abs=1e-11)
    b = gaussian(np.random.default_rng(0), (size, 2), is_complex(kind))
    for level in range(tree.depth + 1):
        nodes = tree.slots // tree.node_length(level)
        expected = np.linalg.solve(A * (nodes[:, None] == nodes), b)
        assert_close(tree.to_columns(factors.solve(tree.to_rows(b), level)), expected)
