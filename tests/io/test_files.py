import io
import os
import pickle
import resource
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from sample_matrices import KINDS, assert_close, assert_identical, sample_pair
from sklearn.gaussian_process.kernels import RBF

import hodlrkit as hk

FIXTURES = Path(__file__).parents[1] / "fixtures"


def released_matrix(kind):
    """What the fixtures hold. Neither they nor this function may ever change."""
    x = np.arange(21) * 8 % 21 / 21
    gaps = x[:, None] - x
    phase = np.exp(3j * gaps) if kind in ("hermitian", "complex") else 1
    skew = 1 + x if kind in ("general", "complex") else 1
    return phase * skew / (1 + 9 * gaps**2) + np.eye(21)


@pytest.mark.parametrize("kind", ["symmetric", "general", "hermitian", "complex"])
def test_version_1_files_open(kind):
    H, dense = hk.load(FIXTURES / f"v1_{kind}.npz"), released_matrix(kind)
    assert_close(H, dense)
    assert_close(H.solve(dense[:, 0]), np.eye(21)[0])
    assert H.symmetric == (kind in ("symmetric", "hermitian"))
    assert len(H.ranks) == 2


def test_version_1_keeps_what_the_constructor_knew():
    H = hk.load(FIXTURES / "v1_budget.npz")
    assert 1e-4 < H.kl < 1e-3
    assert H.matvecs > 0
    assert_close(H, released_matrix("symmetric"), 0.05)


def test_version_1_pickles_open():
    H, A, estimate = pickle.loads((FIXTURES / "v1.pickle").read_bytes())
    assert_identical(H, hk.load(FIXTURES / "v1_budget.npz"))
    assert_close(A.toarray(), RBF(0.5)(np.arange(3.0)[:, None]) + 0.1 * np.eye(3))
    assert estimate == hk.Estimate(1.0, 0.1, 0.8, 1.2, 32)


@pytest.mark.parametrize("kind", ["symmetric", "complex"])
def test_version_2_files_and_pickles_open(kind):
    """Their factors are not in SVD form."""
    H, dense = hk.load(FIXTURES / f"v2_{kind}.npz"), released_matrix(kind)
    assert not any(level.is_in_svd_form() for level in H._storage.upper)
    assert H.symmetric == (kind == "symmetric")
    assert_close(H, dense)
    assert_close(H.solve(dense), np.eye(21))
    assert_close(H.recompress(tol=1e-13), dense)
    assert_identical(pickle.loads((FIXTURES / "v2_hodlr.pickle").read_bytes())[kind], H)


@pytest.mark.parametrize(
    "name",
    ["v1_symmetric", "v1_general", "v1_hermitian", "v1_complex", "v1_budget", "v2_symmetric", "v2_complex"],
)
def test_a_file_is_saved_again_as_it_was(name, tmp_path):
    hk.save(tmp_path / "H.npz", hk.load(FIXTURES / f"{name}.npz"))
    with np.load(tmp_path / "H.npz") as new, np.load(FIXTURES / f"{name}.npz") as old:
        assert sorted(new) == sorted(old)
        assert [key for key in old if new[key].tobytes() != old[key].tobytes()] == []


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"kind": np.frombuffer(b"Other", np.uint8)}, "'Other'"),
        ({"kind": None}, "lacks the array 'kind'"),
        ({"version": np.array(1)}, "'kind' that does not belong"),
    ],
)
def test_version_2_must_name_its_kind(change, cause, tmp_path):
    with np.load(FIXTURES / "v2_symmetric.npz") as archive:
        arrays = {key: array for key, array in {**archive, **change}.items() if array is not None}
    np.savez(tmp_path / "H.npz", **arrays)
    with pytest.raises(ValueError, match=cause):
        hk.load(tmp_path / "H.npz")


@pytest.fixture
def saved(tmp_path):
    return Path(shutil.copy(FIXTURES / "v1_general.npz", tmp_path / "H.npz"))


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_is_a_plain_archive_and_keeps_every_bit(kind, saved):
    H = sample_pair(kind)[0]
    hk.save(saved, H)
    assert_identical(hk.load(saved), H)
    with np.load(saved, allow_pickle=False) as archive:
        assert {array.dtype.kind for array in archive.values()} <= set("fciu")
        assert archive["version"] in (1, 2)


def test_any_cut_is_refused(saved):
    data = saved.read_bytes()
    for length in [*range(0, len(data), 97), len(data) - 1]:
        saved.write_bytes(data[:length])
        with pytest.raises(ValueError, match=r"empty|cut short"):
            hk.load(saved)


def test_any_changed_byte_is_refused_or_is_no_part_of_the_matrix(saved):
    data, original, rng, refused = saved.read_bytes(), hk.load(saved), np.random.default_rng(0), 0
    for place in rng.choice(len(data), 1500, replace=False):
        damaged = bytearray(data)
        damaged[place] ^= int(rng.integers(1, 256))
        saved.write_bytes(damaged)
        try:
            H = hk.load(saved)
        except ValueError:
            refused += 1
        else:
            assert_identical(H, original)
    assert refused > 1200


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("version", lambda _: np.array(5), "version 5.*Upgrade"),
        ("order", lambda order: order + 1, "'order'.*outside"),
        ("order", np.zeros_like, "repeats"),
        ("upper_0_ranks", lambda ranks: ranks + 2**40, "ranks'.*outside"),
        ("upper_1_ranks", lambda ranks: ranks - 1, "shape"),
        ("leaves", lambda leaves: leaves[:3], "3 leaves"),
        ("leaves", lambda leaves: leaves * np.nan, "NaN"),
        ("leaves", lambda leaves: 2 * leaves, "checksum"),
        ("leaves", lambda leaves: leaves.astype(object), "plain array"),
        ("format", lambda mark: mark[1:], "not one that hodlrkit.save wrote"),
    ],
)
def test_an_edited_archive_is_refused_with_its_cause(name, change, cause, saved):
    with np.load(saved) as archive:
        arrays = dict(archive)
    np.savez(saved, **{**arrays, name: change(arrays[name])})
    with pytest.raises(ValueError, match=cause):
        hk.load(saved)


def test_a_stated_size_is_checked_before_it_is_allocated(saved):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**15,)})
    with zipfile.ZipFile(saved, "a") as archive:
        archive.writestr("huge.npy", header.getvalue())
    with pytest.raises(ValueError, match="does not match its 0 bytes"):
        hk.load(saved)


def test_a_foreign_file_is_named(saved):
    saved.write_bytes(pickle.dumps([1]))
    with pytest.raises(ValueError, match=r"not an \.npz"):
        hk.load(saved)


def test_a_full_disk_leaves_the_earlier_file(saved):
    before, H, limits = (
        saved.read_bytes(),
        sample_pair("complex")[0],
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            hk.save(saved, H)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (saved.read_bytes(), os.listdir(saved.parent)) == (before, [saved.name])


def test_an_interruption_leaves_the_earlier_file(saved, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        hk.save(saved, sample_pair("definite")[0])
    assert (saved.read_bytes(), os.listdir(saved.parent)) == (before, [saved.name])


@pytest.mark.parametrize("ending", ["new/", "new/.", "new/..", "H.npz/", ""])
def test_the_name_of_a_folder_is_refused(saved, ending):
    H, before = hk.load(saved), saved.read_bytes()
    with pytest.raises(ValueError, match="is a folder"):
        hk.save(os.path.join(saved.parent, ending), H)
    assert (saved.read_bytes(), os.listdir(saved.parent)) == (before, [saved.name])
