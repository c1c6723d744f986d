"""Small matrices of every kind, and their comparison with dense ones."""

import numpy as np

import hodlrkit as hk

EPS = np.finfo(float).eps
KINDS = ["definite", "indefinite", "general", "hermitian", "hermitian indefinite", "complex"]


def is_complex(kind):
    return kind.startswith(("hermitian", "complex"))


def is_symmetric(kind):
    return kind not in ("general", "complex")


def gaussian(rng, shape, complex_entries=False):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if complex_entries else values


def smooth_matrix(kind, points, rng):
    """A well-conditioned matrix whose blocks between separate points have falling singular values."""
    size, gaps = len(points), points[:, None] - points
    matrix = 1 / (1 + (gaps / rng.uniform(0.05, 0.3)) ** 2)
    if is_complex(kind):
        matrix = matrix * np.exp(1j * rng.uniform(2, 9) * gaps)
    if not is_symmetric(kind):
        matrix = matrix * (1 + np.tanh(3 * gaps)) * rng.uniform(0.5, 1, size)
    diagonal = rng.uniform(1.2, 2, size) * np.linalg.norm(matrix, 2)
    if kind not in ("definite", "hermitian"):
        diagonal *= np.where(np.arange(size) % 3, 1, -1)
    return matrix + np.diag(diagonal * (np.exp(1j * points) if kind == "complex" else 1))


def sample_pair(kind, size=75, seed=0, leaf_size=10):
    """A matrix on shuffled points that depend on the size alone, as HODLR and dense."""
    points = np.random.default_rng(size).random(size)
    dense = smooth_matrix(kind, points, np.random.default_rng(seed))
    return hk.compress(dense, points=points, leaf_size=leaf_size, rng=seed), dense


def assert_close(actual, expected, rtol=1e-12):
    """Compare in the Frobenius norm. Of a HODLR matrix both the entries and the products count."""
    if isinstance(actual, hk.HODLR):
        assert_close(actual @ np.eye(len(expected)), expected, rtol)
        actual = actual.toarray()
    assert actual.shape == expected.shape
    unit = np.abs(expected).max(initial=0.0) or 1.0
    assert np.linalg.norm((actual - expected) / unit) <= rtol * np.linalg.norm(expected / unit)


def assert_identical(actual, expected):
    for name in ("shape", "dtype", "symmetric", "nbytes", "matvecs", "kl", "_origin"):
        assert getattr(actual, name) == getattr(expected, name)
    assert [ranks.tolist() for ranks in actual.ranks] == [ranks.tolist() for ranks in expected.ranks]
    assert actual.toarray().tobytes() == expected.toarray().tobytes()
