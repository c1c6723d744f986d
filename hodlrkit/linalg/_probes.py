"""Start vectors for the estimators. Over random draws, their outer product averages a multiple of I."""

import numpy as np
import scipy.linalg

from hodlrkit.support._checks import Array

DISTRIBUTIONS = ("gaussian", "rademacher")


def child_generators(rng: np.random.Generator, count: int) -> list[np.random.Generator]:
    """Independent streams, so that a result does not depend on who evaluates which sample, or when."""
    # Seeding from a draw, unlike rng.spawn, follows the generator's state and suits any bit generator.
    return np.random.default_rng(rng.integers(2**63, size=2)).spawn(count)


def random_probes(rng: np.random.Generator, size: int, count: int, distribution: str = "gaussian") -> Array:
    """A (size, count) array of independent entries with mean 0 and variance 1."""
    if distribution == "gaussian":
        return rng.standard_normal((size, count))
    return rng.integers(2, size=(size, count), dtype=np.int8) * 2.0 - 1.0


def orthonormal_probes(
    rng: np.random.Generator, size: int, count: int, distribution: str = "gaussian"
) -> Array:
    """Orthonormal columns V with E[V Vᵀ] = (count/size)·I; the identity if ``count`` reaches ``size``."""
    if count >= size:
        return np.eye(size)
    while True:
        probes = random_probes(rng, size, count, distribution)
        if size >= 16 * count + 64:
            # So tall a block is well conditioned, and its Gram matrix is the quickest way.
            squares, rotation = np.linalg.eigh(probes.T @ probes)
            return probes @ ((rotation / np.sqrt(squares)) @ rotation.T)
        basis, triangle = scipy.linalg.qr(probes, mode="economic", check_finite=False)
        # A short block of signs can be singular, and QR would complete it with favoured directions.
        if np.abs(np.diag(triangle)).min() > 1e-8:
            return np.ascontiguousarray(basis)


def unit_vectors(size: int, indices: Array) -> Array:
    vectors = np.zeros((size, len(indices)))
    vectors[indices, np.arange(len(indices))] = 1
    return vectors
