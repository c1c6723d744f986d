"""Nothing may rely on the form of a block's factors, only on their product."""

import numpy as np
import pytest
from sample_matrices import KINDS, assert_close, assert_identical, gaussian, is_complex, sample_pair

import hodlrkit as hk
from hodlrkit.hodlr._storage import Level


def skewed_pair(kind):
    """A sample matrix whose factors are neither orthogonal nor of unit length."""
    (H, A), rng = sample_pair(kind, 75), np.random.default_rng(0)

    def skew(level):
        same_block = level.owners[:, None] == level.owners
        mixer = np.triu(gaussian(rng, same_block.shape, is_complex(kind)) * same_block, 1) / 4
        mixer = (mixer + np.eye(len(mixer))) * 10.0 ** rng.integers(-8, 8, (len(mixer), 1))
        return Level(level.ranks, mixer @ level.first, np.linalg.inv(mixer).conj().T @ level.second)

    return hk.HODLR(H._storage.map_levels(skew)), H, A


@pytest.mark.parametrize("kind", KINDS)
def test_skewed_factors_give_the_same_results(kind):
    skewed, H, A = skewed_pair(kind)
    assert_close(skewed, A)
    assert_close(skewed.solve(A), np.eye(75))
    assert_close(skewed @ skewed + 2 * skewed, A @ A + 2 * A)
    assert_close(skewed.inverse(), np.linalg.inv(A))
    assert_close(skewed.recompress(rank=2), H.recompress(rank=2).toarray(), 1e-10)
    assert skewed._frobenius_norm() == pytest.approx(np.linalg.norm(A), rel=1e-13)


def test_dropping_the_last_terms_keeps_each_block_within_the_threshold():
    H, A = sample_pair("general", 64, leaf_size=32)
    errors = [
        np.linalg.norm(hk.HODLR(H._storage.truncated(cut)).toarray() - A, 2) / cut for cut in (0.1, 1e-6)
    ]
    assert 0.01 < min(errors) <= max(errors) <= 1


@pytest.mark.parametrize("kind", ["definite", "complex"])
def test_only_factors_in_svd_form_are_saved_as_version_1(kind, tmp_path):
    skewed = skewed_pair(kind)[0]
    svd = skewed.recompress(rank=75)
    reverse = svd._storage.map_levels(
        lambda level: Level(level.ranks, level.first * 1e3 ** level.places[:, None], level.second)
    )
    for H, version in ((svd, 1), (skewed, 2), (hk.HODLR(reverse), 2)):
        hk.save(tmp_path / "H.npz", H)
        assert_identical(hk.load(tmp_path / "H.npz"), H)
        with np.load(tmp_path / "H.npz") as archive:
            assert archive["version"] == version
