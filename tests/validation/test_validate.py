"""validate: its measures against dense answers, and what it spends."""

import functools
import signal
import tracemalloc

import numpy as np
import pytest
from gaussian_pairs import (
    compressed,
    covers,
    dense_kl,
    dense_w2,
    opaque,
    rbf,
    relative_eigenvalues,
    statistics,
    stretched,
)
from sklearn.gaussian_process.kernels import Matern

import hodlrkit as hk

ESTIMATES = ["kl", "proxy_kl", "w2_squared", "proxy_w2_squared", "relative_error"]


def dense_answers(A, H):
    B = H.toarray()
    return {
        "kl": dense_kl(A, B),
        "w2_squared": dense_w2(A, B),
        "relative_error": np.linalg.norm(A - B) / np.linalg.norm(A),
    }


@pytest.mark.parametrize(
    "build",
    [functools.partial(hk.compress, rank=16, leaf_size=64), functools.partial(hk.sparsify, max_kl=3)],
    ids=["HODLR", "Multiscale"],
)
def test_a_report_on_scattered_points_agrees_with_dense(build):
    A = hk.KernelMatrix(Matern(0.2, nu=1.5), np.random.default_rng(0).random((450, 2)), noise=0.01)
    H = build(A, rng=0)
    report, truths = hk.validate(A, H, rng=0), dense_answers(A.toarray(), H)
    assert report.positive_definite
    for name, truth in truths.items():
        assert covers(getattr(report, name), truth) and getattr(report, name).converged
    assert (
        0 < report.proxy_kl.value < truths["kl"] and 0 < report.proxy_w2_squared.value < truths["w2_squared"]
    )
    ends = relative_eigenvalues(A.toarray(), H.toarray())[[0, -1]]
    np.testing.assert_allclose(np.array(report.spectrum) - 1, ends, rtol=0.05)


@pytest.mark.parametrize("size", [1, 2, 7, 96, 200])
def test_as_many_probes_as_rows_are_exact(size):
    A = rbf(size, 0.1, 0.2)
    H = hk.compress(rbf(size, 0.11, 0.3), leaf_size=16, rng=0)
    report = hk.validate(A, H, probes=max(size, 96), rng=0)
    for name, truth in dense_answers(A, H).items():
        assert getattr(report, name).value == pytest.approx(truth, rel=1e-9)
        assert getattr(report, name).stderr == 0
    np.testing.assert_allclose(report.spectrum, 1 + relative_eigenvalues(A, H.toarray())[[0, -1]])


@pytest.mark.parametrize("factor", [None, 500.0])
def test_the_relative_error_is_accurate_and_covered(factor):
    A, H = compressed(9)
    A = A if factor is None else stretched(H, factor)
    truth = np.linalg.norm(A - H.toarray()) / np.linalg.norm(A)
    estimates = [hk.validate(A, H, measures=["relative_error"], rng=s).relative_error for s in range(100)]
    bias, deviation, coverage, _ = statistics(estimates, truth)
    assert abs(bias) < 0.03 and deviation < 0.13 and coverage >= 0.9


def test_passes_are_few_shared_counted_and_shown():
    (A, H), calls, shown = compressed(14), [], []
    report = hk.validate(opaque(A, calls), H, rng=0, progress=lambda *step: shown.append(step))
    assert (report.passes, report.matvecs) == (len(calls), sum(calls))
    assert report.passes <= 4 and report.kl.matvecs == 96
    assert [done for _, done, _ in shown] == list(range(report.passes + 1)) and shown[-1][2] == report.passes


def test_one_measure_alone_is_the_same_as_among_all():
    whole, names = hk.validate(*compressed(9), probes=24, rng=1), [*ESTIMATES, "spectrum"]
    for name in names:
        alone = hk.validate(*compressed(9), measures=[name], probes=24, rng=1)
        assert alone.matvecs < whole.matvecs
        assert [other for other in names if getattr(alone, other) is not None] == [name]
        values = [getattr(getattr(report, name), "value", report.spectrum) for report in (whole, alone)]
        assert values[0] == pytest.approx(values[1], rel=1e-6)


def test_an_indefinite_matrix_gives_a_report_that_says_so():
    A, H = compressed(4)
    report = hk.validate(A, H, rng=0)
    assert not report.positive_definite and "not positive definite" in str(report)
    assert report.kl.low == np.inf and report.w2_squared is None and report.spectrum is None
    assert covers(report.relative_error, np.linalg.norm(A - H.toarray()) / np.linalg.norm(A))


def test_a_singular_truth_has_an_infinite_kl_and_a_finite_w2():
    A = rbf(200, 0.3, 0.0)
    values = np.linalg.eigvalsh(A).clip(0)
    report = hk.validate(A, hk.compress(A + 1e-3 * np.eye(200), leaf_size=32, rng=0), rng=0)
    assert report.positive_definite and report.kl.value == np.inf and report.spectrum[0] == 0
    assert covers(report.w2_squared, np.square(np.sqrt(values + 1e-3) - np.sqrt(values)).sum())
    assert "singular" in str(report)


def test_an_indefinite_truth_is_an_error():
    H = compressed(18)[1]
    with pytest.raises(hk.NotPositiveDefiniteError, match="A has a negative eigenvalue"):
        hk.validate(stretched(H, -1.0), H, rng=0)


def test_a_matrix_against_itself():
    H = compressed(9)[1]
    report = hk.validate(H, H, rng=0)
    for name in ESTIMATES:
        assert getattr(report, name).low == 0 and getattr(report, name).value < 1e-15
    assert report.spectrum == pytest.approx((1, 1), abs=1e-12)


def test_against_a_tighter_hodlr_the_report_warns_of_shared_errors():
    (A, H), tight = compressed(9), compressed(18)[1]
    report = hk.validate(tight, H, rng=0)
    assert report.kl.value == pytest.approx(hk.validate(A, H, rng=0).kl.value, rel=1e-3)
    assert "both share" in " ".join(str(report).split())


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_scale_changes_only_w2(scale):
    A, B = rbf(150, 0.1, 0.2), rbf(150, 0.101, 0.2)
    plain, scaled = (hk.validate(c * A, hk.compress(c * B, tol=1e-12, rng=0), rng=0) for c in (1, scale))
    for name in ESTIMATES:
        unit = scale if "w2" in name else 1
        assert getattr(scaled, name).value / unit == pytest.approx(getattr(plain, name).value, rel=1e-4)


def test_complex_and_non_symmetric_matrices_get_a_relative_error():
    K, phases = rbf(90, 0.1, 0.2), np.exp(1j * np.arange(90))
    general, hermitian = K + np.triu(K), phases[:, None] * K * phases.conj()
    report = hk.validate(2 * general, hk.peel(general, symmetric=False, leaf_size=16, rng=0))
    assert not report.positive_definite and report.relative_error.value == pytest.approx(0.5)
    H = hk.compress(hermitian, leaf_size=16, rng=0)
    assert hk.validate(2 * hermitian, H, measures="relative_error").relative_error.value == pytest.approx(0.5)
    with pytest.raises(TypeError, match=r"complex.*relative_error"):
        hk.validate(hermitian, H)


def test_bad_arguments_are_named():
    A, H = compressed(9)
    with pytest.raises(TypeError, match="true matrix first"):
        hk.validate(H, hk.KernelMatrix(Matern(), np.arange(512.0)))
    with pytest.raises(ValueError, match="A has 3 rows but H has 512"):
        hk.validate(np.eye(3), H)
    with pytest.raises(ValueError, match="measures must name"):
        hk.validate(A, H, measures=["kl", "w2"])
    with pytest.raises(ValueError, match="A is not symmetric"):
        hk.validate(opaque(np.triu(A)), H)


def test_probes_go_in_batches_that_fit_the_limit():
    size, limit, calls = 4000, 8e6, []
    A = hk.KernelMatrix(Matern(0.002, nu=0.5), np.linspace(0, 1, size))
    H, c = hk.compress(A, rng=0), 1.02
    hk.validate(
        A, H, probes=8, subblocks=1, subblock_size=4, rng=0
    )  # Loading compiled code takes memory too.
    tracemalloc.start()
    try:
        report = hk.validate(opaque(c * H, calls), H, max_bytes=limit, rng=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < limit and max(calls) < 24 and report.kl.matvecs == 96
    assert covers(report.kl, size / 2 * (c - 1 - np.log(c)))
    assert covers(report.w2_squared, size * (1 - np.sqrt(c)) ** 2)
    with pytest.raises(MemoryError, match="Raise max_bytes"):
        hk.validate(A, H, max_bytes=1e5)


def test_ctrl_c_ends_the_run_at_once_and_spoils_nothing():
    (A, H), calls = compressed(9), []

    def interrupt(stage, done, total):
        if done == 1:
            signal.raise_signal(signal.SIGINT)

    before = hk.validate(A, H, probes=8, rng=0)
    with pytest.raises(KeyboardInterrupt):
        hk.validate(opaque(A, calls), H, progress=interrupt)
    assert len(calls) == 1 and hk.validate(A, H, probes=8, rng=0) == before
