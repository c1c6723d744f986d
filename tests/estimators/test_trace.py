"""Every trace method: exact twins, bias, variance, coverage, budgets and bad input."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from test_lanczos import rotated

import hodlrkit as hk
from hodlrkit.estimators._xtrace import hutch_plus_plus, xnystrace, xtrace

METHODS = ["bolt", "slq", "hutchinson", "hutch++", "xtrace", "xnystrace"]
SKETCHES = METHODS[3:]
SPECTRA = {
    "flat": np.linspace(1, 2, 120),
    "decaying": 0.01 + 0.7 ** np.arange(120),
    "nearly rank one": np.r_[1, np.linspace(1e-5, 2e-5, 119)],
}


def over_seeds(count, *arguments, **options):
    return [hk.trace(*arguments, rng=seed, **options) for seed in range(count)]


def assert_calibrated(estimates, exact):
    """No bias beyond four standard errors, and no fewer hits than a true 95% gives 999 times in 1,000."""
    values, count = np.array([estimate.value for estimate in estimates]), len(estimates)
    assert abs(values.mean() - exact) <= 4 * values.std() / np.sqrt(count)
    hits = sum(estimate.low <= exact <= estimate.high for estimate in estimates)
    assert hits >= scipy.stats.binom.ppf(0.001, count, 0.95)
    assert np.median([estimate.high - estimate.low for estimate in estimates]) < 8 * values.std()


@pytest.mark.parametrize(
    ("width", "blocks", "f"), [(1, 1, None), (5, 3, None), (24, 1, None), (6, 1, np.log)]
)
def test_bolt_has_the_variance_of_its_theorem(width, blocks, f):
    size, eigenvalues = 30, np.linspace(1, 4, 30)
    terms = eigenvalues if f is None else f(eigenvalues)
    variance = 2 * size / (width * (size + 2)) * (1 - (width - 1) / (size - 1)) * size * terms.var() / blocks
    estimates = over_seeds(300, np.diag(eigenvalues), f, block_size=width, blocks=blocks, steps=5)
    values = np.array([estimate.value for estimate in estimates])
    assert abs(values.mean() - terms.sum()) < 4 * np.sqrt(variance / 300)
    assert values.var(ddof=1) == pytest.approx(variance, rel=4 * np.sqrt(2 / 300))
    if width > 1:
        assert np.mean([estimate.stderr**2 for estimate in estimates]) == pytest.approx(variance, rel=0.1)


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("method", METHODS)
def test_intervals_cover_the_trace(method, spectrum):
    eigenvalues = SPECTRA[spectrum]
    assert_calibrated(over_seeds(50, np.diag(eigenvalues), method=method, block_size=16), eigenvalues.sum())


@pytest.mark.parametrize(("method", "spectrum"), list(zip(METHODS, 2 * list(SPECTRA), strict=True)))
def test_intervals_cover_the_trace_of_a_function(method, spectrum):
    eigenvalues = SPECTRA[spectrum]
    estimates = over_seeds(
        20, np.diag(eigenvalues), np.expm1, method=method, block_size=12, blocks=1, steps=5
    )
    assert_calibrated(estimates, np.expm1(eigenvalues).sum())


@pytest.mark.parametrize("method", METHODS)
def test_intervals_cover_with_random_signs(method):
    matrix = rotated(SPECTRA["decaying"])
    estimates = over_seeds(40, matrix, method=method, block_size=16, distribution="rademacher")
    assert_calibrated(estimates, np.trace(matrix))


@pytest.mark.parametrize("spectrum", SPECTRA)
def test_control_variates_cover_and_scatter_less(spectrum):
    matrix, exact = np.diag(SPECTRA[spectrum]), np.sqrt(SPECTRA[spectrum]).sum()
    estimates = over_seeds(25, matrix, np.sqrt, block_size=24, blocks=1, control_variates=True)
    assert_calibrated(estimates, exact)
    plain = hk.trace(matrix, np.sqrt, block_size=24, blocks=1, rng=0)
    assert np.std([estimate.value for estimate in estimates]) < plain.stderr / 2


def test_control_variates_make_a_quadratic_exact_despite_repeated_entries():
    halves = np.repeat(np.arange(1.0, 51), 2) / 2
    matrix = scipy.sparse.csr_array((halves, np.repeat(np.arange(50), 2), np.arange(0, 101, 2)))
    estimate = hk.trace(matrix, np.square, block_size=4, control_variates=True, rng=0)
    assert estimate.value == pytest.approx((np.arange(1, 51) ** 2).sum(), rel=1e-12)
    assert matrix.nnz == 100


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("block_size", [20, 10**9])
@pytest.mark.parametrize("distribution", ["gaussian", "rademacher"])
def test_a_full_block_is_exact(method, block_size, distribution):
    eigenvalues = np.linspace(-1, 2, 20)
    options = {"method": method, "block_size": block_size, "distribution": distribution}
    estimate = hk.trace(rotated(eigenvalues), np.exp, **options)
    assert estimate.low <= np.exp(eigenvalues).sum() <= estimate.high < estimate.low + 1e-11
    assert (estimate.stderr, estimate.matvecs, estimate.converged) == (0, 20, True)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("group", [scipy.stats.ortho_group, scipy.stats.unitary_group])
def test_at_full_depth_a_function_is_as_its_dense_matrix(method, group):
    eigenvalues, options = np.linspace(1, 9, 36), {"method": method, "block_size": 4, "blocks": 2, "rng": 3}
    by_lanczos = hk.trace(rotated(eigenvalues, group=group), np.sqrt, steps=36, **options)
    direct = hk.trace(rotated(np.sqrt(eigenvalues), group=group), **options)
    assert by_lanczos.value == pytest.approx(direct.value, rel=1e-10)


@pytest.mark.parametrize("rescale", [False, True])
def test_sketches_match_their_definitions(rescale):
    size, count = 30, 6
    psd, probes = rotated(0.8 ** np.arange(size)), np.random.default_rng(0).standard_normal((size, count))
    general = psd + np.triu(psd)
    expected = {xtrace: [], xnystrace: []}
    for index, probe in enumerate(probes.T):
        others = np.delete(probes, index, axis=1)
        basis, sketch = np.linalg.qr(general @ others)[0], psd @ others
        rest = probe - basis @ (basis.T @ probe)
        factor = (size - count + 1) / (rest @ rest) if rescale else 1
        expected[xtrace].append(np.trace(basis.T @ general @ basis) + factor * rest @ general @ rest)
        nystrom = sketch @ np.linalg.solve(others.T @ sketch, sketch.T)
        factor = (size - count + 1) / np.linalg.lstsq(others, probe)[1][0] if rescale else 1
        expected[xnystrace].append(np.trace(nystrom) + factor * probe @ (psd - nystrom) @ probe)
    basis = np.linalg.qr(general @ probes[:, :3])[0]
    rest = probes[:, 3:] - basis @ basis.T @ probes[:, 3:]
    expected[hutch_plus_plus] = np.trace(basis.T @ general @ basis) + np.diag(rest.T @ general @ rest)
    for method, samples in expected.items():
        multiply = (psd if method is xnystrace else general).__matmul__
        np.testing.assert_allclose(method(multiply, probes, size, rescale)[0], samples, rtol=1e-10)


@pytest.mark.parametrize("method", SKETCHES)
@pytest.mark.parametrize("scale", [0, 1e-100, 1, 1e100])
@pytest.mark.parametrize("f", [None, np.sqrt])
def test_sketches_are_exact_at_low_rank(method, scale, f):
    eigenvalues = scale * np.r_[9.0, 4, 1, np.zeros(97)]
    exact = (eigenvalues if f is None else f(eigenvalues)).sum()
    estimate = hk.trace(rotated(eigenvalues), f, method=method, block_size=8, rng=0)
    assert estimate.value == pytest.approx(exact, rel=1e-9, abs=0)
    assert estimate.low <= exact <= estimate.high


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("f", [None, np.log])
def test_every_kind_of_input_agrees_and_products_are_counted(method, f):
    matrix, calls = rotated(np.linspace(1, 3, 50)), []

    def multiply(vector):
        calls.append(vector.shape)
        return matrix @ vector

    options = {"method": method, "block_size": 4, "blocks": 2, "rng": 0}
    expected = hk.trace(multiply, f, size=50, **options)
    assert calls == [(50,)] * expected.matvecs
    for same in (matrix, matrix.tolist(), scipy.sparse.coo_matrix(matrix), aslinearoperator(matrix)):
        assert hk.trace(same, f, **options).value == pytest.approx(expected.value, rel=1e-10)


@pytest.mark.parametrize("method", METHODS[:-1])
def test_a_plain_trace_needs_no_symmetry(method):
    matrix = np.triu(np.random.default_rng(0).random((40, 40)))
    assert_calibrated(over_seeds(60, matrix, method=method, block_size=12, blocks=1), np.trace(matrix))


@pytest.mark.parametrize("method", METHODS)
def test_rtol_is_met(method):
    eigenvalues = np.linspace(1, 30, 200)
    # These two do not rescale their probes, and would need a thousand for the tighter value.
    rtol = 0.03 if method in ("hutchinson", "hutch++") else 0.008
    estimate = hk.trace(np.diag(eigenvalues), np.log, method=method, rtol=rtol, rng=0)
    assert estimate.converged
    assert max(estimate.high - estimate.value, estimate.value - estimate.low) <= rtol * estimate.value
    assert estimate.value == pytest.approx(np.log(eigenvalues).sum(), rel=2 * rtol)


def test_stopping_by_rtol_keeps_the_coverage():
    eigenvalues = SPECTRA["nearly rank one"]
    estimates = over_seeds(150, np.diag(eigenvalues), rtol=0.2)
    assert_calibrated(estimates, eigenvalues.sum())
    assert 32 < np.median([estimate.matvecs for estimate in estimates]) < 1000


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rtol": 1e-4, "blocks": 3}, "after blocks=3, the sampling error"),
        ({"rtol": 1e-2, "steps": 3}, "Lanczos steps ran out"),
        ({"steps": 3}, "Lanczos steps ran out"),
        ({"steps": 1}, "Lanczos steps ran out"),
        ({"rtol": 1e-17, "block_size": 100}, "rounding"),
    ],
)
def test_a_spent_budget_warns_and_says_why(options, cause):
    eigenvalues = np.geomspace(1e-4, 1, 100)
    with pytest.warns(hk.AccuracyWarning, match=cause) as caught:
        estimate = hk.trace(np.diag(eigenvalues), np.log, **{"block_size": 8, "rng": 0, **options})
    assert caught[0].filename == __file__
    assert not estimate.converged
    assert estimate.low <= np.log(eigenvalues).sum() <= estimate.high


def test_confidence_sets_the_level():
    estimates = over_seeds(300, np.diag(SPECTRA["flat"]), confidence=0.5)
    hits = np.mean([estimate.low <= SPECTRA["flat"].sum() <= estimate.high for estimate in estimates])
    assert hits == pytest.approx(0.5, abs=0.1)


def test_progress_shows_the_steps_of_one_block_and_the_blocks_of_many():
    matrix, seen = np.diag(SPECTRA["flat"]), []
    hk.trace(matrix, np.log, steps=3, rng=0, progress=lambda *event: seen.append(event))
    assert seen == [*(("Lanczos steps", step, 3) for step in (1, 2, 3)), ("blocks", 1, 1)]
    hk.trace(matrix, blocks=2, rng=0, progress=lambda *event: seen.append(event))
    assert seen[4:] == [("blocks", 1, 2), ("blocks", 2, 2)]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "options", [{"block_size": 10**6}, {"block_size": 10**8}, {"steps": 10**7}, {"max_bytes": 1e6}]
)
def test_an_absurd_request_is_refused_before_any_product(method, options):
    untouched = LinearOperator((10**7, 10**7), lambda _: pytest.fail("multiplied"), dtype=float)
    with pytest.raises(MemoryError, match=r"needs about .* Lower block_size or steps, or raise max_bytes"):
        hk.trace(untouched, np.log, method=method, **options)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "lanczos"}, ValueError, "method must be one of 'bolt'"),
        ({"distribution": "uniform"}, ValueError, "distribution must be one of"),
        ({"block_size": 0}, ValueError, "block_size must be at least 1"),
        ({"block_size": 1, "method": "xtrace"}, ValueError, "block_size must be at least 2"),
        ({"blocks": 2.5}, TypeError, "blocks must be an integer"),
        ({"steps": -1}, ValueError, "steps must be at least 1"),
        ({"rtol": 0}, ValueError, "rtol must be positive"),
        ({"confidence": 95}, ValueError, "confidence must be positive and below 1"),
        ({"client": "cluster"}, TypeError, "client must be a distributed.Client"),
        ({"f": "log"}, TypeError, "f must be a vectorized function"),
        ({"f": np.sum}, ValueError, "must act on each entry"),
        ({"f": lambda x: 1j * x}, TypeError, "result of f is complex"),
        ({"f": np.arcsin}, ValueError, "f is nan at 1"),
        ({"A": lambda v: v}, TypeError, "Pass size=n"),
        ({"A": np.ones((3, 4))}, ValueError, "square"),
        ({"A": lambda v: np.nan * v, "size": 50}, ValueError, "returned a NaN"),
        ({"A": np.tri(50), "f": np.exp}, ValueError, "not symmetric"),
        ({"A": np.tri(50), "f": np.exp, "block_size": 1}, ValueError, "not symmetric"),
        ({"A": np.tri(5), "f": np.exp}, ValueError, "not symmetric"),
        ({"A": 1j * np.eye(50)}, ValueError, "not symmetric"),
        ({"A": -np.eye(50), "method": "xnystrace"}, hk.NotPositiveDefiniteError, "xtrace"),
        ({"control_variates": True}, ValueError, "needs f"),
        ({"control_variates": True, "method": "xtrace"}, ValueError, "does not go with"),
        ({"control_variates": True, "f": np.exp, "A": lambda v: v, "size": 50}, TypeError, "the entries"),
    ],
)
def test_bad_input_is_named(options, error, message):
    with pytest.raises(error, match=message):
        hk.trace(**{"A": np.diag(SPECTRA["flat"]), "rng": 0, **options})


@pytest.mark.filterwarnings("ignore::hodlrkit.AccuracyWarning")
@pytest.mark.parametrize(
    ("f", "method"),
    [
        (lambda x: np.exp(-1e4 * x), "bolt"),
        (lambda x: 1.0 * (x < 0.1), "slq"),
        (lambda x: x + 100 * np.maximum(x - 3.9, 0), "xtrace"),
    ],
    ids=["heat", "step", "hinge"],
)
def test_a_function_that_is_flat_at_the_first_nodes_is_not_taken_for_exact(f, method):
    eigenvalues = 2 - 2 * np.cos(np.linspace(0.001, np.pi, 3000))
    options = {"method": method, "block_size": 2, "blocks": 1, "confidence": 0.999, "rng": 0}
    estimate = hk.trace(scipy.sparse.diags_array(eigenvalues), f, **options)
    assert estimate.low <= f(eigenvalues).sum() <= estimate.high and estimate.matvecs > 20
