"""Presence, counts and amounts, against a dense Laplace approximation that shares no code with ours."""

import functools
import itertools
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from fixtures import record_laplace_models as recorded
from laplace_problems import (
    KERNEL,
    LIKELIHOODS,
    at_estimates,
    dense_laplace,
    dense_prediction,
    distribution,
    gain_nearby,
    nuisance_of,
    simulate,
)
from scipy import integrate, stats
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel

import hodlrkit as hk
from hodlrkit.gp._families import FAMILIES, Binomial, log_predictive_density

FIXTURES = Path(__file__).parents[1] / "fixtures"
METHODS = ["dense", "hodlr", "multiscale"]
NEW = np.random.default_rng(9).random((12, 2))


@functools.cache
def conditioned(name, method="dense", size=100):
    X, y, options = simulate(name, size)
    posterior = hk.GaussianProcess(KERNEL, X, trend="constant", method=method, **options).condition(y)
    return posterior, X, y, options


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_posterior_is_that_of_the_exact_mode(name, method):
    posterior, X, y, options = conditioned(name, method, 300)
    mode, estimate = at_estimates(posterior, X, y, options), posterior.log_likelihood
    assert abs(estimate.value - mode.value) < 2 * (estimate.high - estimate.value) + 1e-6 < 0.5
    expected, covariance = dense_prediction(KERNEL, X, NEW, mode, posterior.trend_coef[0])
    means, deviations = posterior.predict(NEW, return_std=True)
    tolerance = 0.01 if method == "multiscale" else 1e-6
    assert np.abs((means - expected) / deviations).max() < tolerance
    assert deviations == pytest.approx(np.sqrt(covariance.diagonal()), rel=tolerance)
    assert posterior.average(NEW) == pytest.approx((expected.mean(), covariance.mean() ** 0.5), abs=tolerance)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_trend_and_the_dispersion_maximize_the_approximation(name):
    posterior, X, y, options = conditioned(name)
    best = nuisance_of(posterior)
    for step in 1e-3 * np.eye(len(best)):
        up, down = (at_estimates(posterior, X, y, options, best + each).value for each in (step, -step))
        assert abs(up - down) / 2e-3 < 1e-3
    process = hk.GaussianProcess(KERNEL, X, trend="constant", **options)
    assert process.log_likelihood(y) == pytest.approx(posterior.log_likelihood.value, abs=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_gradient_is_that_of_the_value_whatever_came_before(name, method):
    X, y, options = simulate(name, 250)
    kernel = KERNEL + WhiteKernel(0.1)
    process = hk.GaussianProcess(kernel, X, noise=0.02, trend="linear", method=method, **options)
    theta, direction = kernel.theta + 0.2, np.array([0.7, -1.0, 1.3])
    value, gradient = process.log_likelihood(y, theta, gradient=True)
    up, down = (process.log_likelihood(y, theta + step * direction) for step in (1e-3, -1e-3))
    assert gradient @ direction == pytest.approx((up - down) / 2e-3, abs=1e-3)
    assert process.log_likelihood(y, theta) == value


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_fit_from_the_wrong_units_reaches_the_maximum(name):
    X, y, options = simulate(name, 120)
    posterior = hk.GaussianProcess(1.0 * Matern(nu=1.5), 1000 * X, trend="constant", **options).fit(y)
    kernel = posterior.kernel

    def value(x):
        return at_estimates(posterior, 1000 * X, y, options, x[2:], kernel.clone_with_theta(x[:2])).value

    at_truth = hk.GaussianProcess(KERNEL, X, trend="constant", **options).log_likelihood(y)
    assert posterior.log_likelihood.value > at_truth
    assert gain_nearby(value, np.append(kernel.theta, nuisance_of(posterior))) < 0.05


@pytest.mark.parametrize(("method", "dimension"), [("hodlr", 1), ("multiscale", 2)])
def test_the_fast_formats_find_the_dense_estimates(method, dimension):
    X, y, options = simulate("negative_binomial", 500, dimension=dimension)
    dense, fast = (
        hk.GaussianProcess(1.0 * Matern(nu=1.5), X, trend="constant", method=each, **options).fit(y).summary()
        for each in ("dense", method)
    )
    for name, row in (dense.hyperparameters | dense.trend).items():
        found = (fast.hyperparameters | fast.trend)[name]
        assert abs(found.value - row.value) < 0.25 * row.standard_error
        assert found.standard_error == pytest.approx(row.standard_error, rel=0.15)


@pytest.mark.parametrize("name", ["binomial", "gamma"])
def test_standard_errors_come_from_the_observed_information(name):
    X, y, options = simulate(name, 100)
    posterior = hk.GaussianProcess(KERNEL, X, trend="constant", **options).fit(y)
    best = np.append(posterior.kernel.theta, nuisance_of(posterior))

    def value(x):
        return at_estimates(posterior, X, y, options, x[2:], KERNEL.clone_with_theta(x[:2])).value

    steps = 0.01 * np.eye(len(best))
    hessian = [
        [sum(a * b * value(best + a * u + b * v) for a in (1, -1) for b in (1, -1)) / 4e-4 for u in steps]
        for v in steps
    ]
    summary = posterior.summary()
    found = [row.standard_error / row.value for row in summary.hyperparameters.values()]
    found.insert(2, summary.trend["intercept"].standard_error)
    assert found == pytest.approx(np.sqrt(-np.linalg.inv(hessian).diagonal()), rel=0.01)
    assert f"Laplace's approximation of the {name}" in str(summary)
    assert summary.aic == pytest.approx(2 * len(best) - 2 * summary.log_likelihood)


def normal_integral(function, mean, deviation):
    edges = np.union1d(mean + deviation * np.arange(-10, 11), np.arange(-40, 41, 4))
    z = np.concatenate([np.linspace(*ends, 201) for ends in itertools.pairwise(edges)])
    z = np.unique(z[np.abs(z - mean) <= 10 * deviation])
    return integrate.simpson(function(z) * stats.norm.pdf(z, mean, deviation), x=z)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_an_observation_is_integrated_over_the_field(name):
    posterior = conditioned(name)[0]
    given = functools.partial(distribution, name, dispersion=posterior._family.dispersion)
    latent = zip(*posterior.predict(NEW[:3], return_std=True, offset=0.7), strict=True)
    found = zip(*posterior.predict(NEW[:3], return_std=True, part="observation", offset=0.7), strict=True)
    for field, (mean, deviation) in zip(latent, found, strict=True):
        square = normal_integral(lambda eta: given(eta).var() + given(eta).mean() ** 2, *field)
        assert mean == pytest.approx(normal_integral(lambda eta: given(eta).mean(), *field), rel=1e-7)
        assert deviation**2 == pytest.approx(square - mean**2, rel=1e-6)

    draws = posterior.sample(NEW, 40_000, part="observation", rng=0)
    means, deviations = posterior.predict(NEW, return_std=True, part="observation")
    assert np.abs((draws.mean(axis=0) - means) / deviations).max() < 4 / 200
    mean, deviation = posterior.average(NEW, part="observation")
    assert mean == pytest.approx(means.mean())
    assert deviation == pytest.approx(draws.mean(axis=1).std(), rel=0.1)


@pytest.mark.parametrize("deviation", [0.01, 0.99, 1.01, 15.0, 300.0])
def test_probabilities_are_accurate_for_rare_events_and_wide_fields(deviation):
    means = np.array([-14.0, -3.0, 0.0, 2.0])
    expected = [normal_integral(expit, mean, deviation) for mean in means]
    variances = np.full(4, deviation**2)
    assert Binomial().moments(means, variances)[0] == pytest.approx(expected, rel=1e-6)
    found = log_predictive_density(Binomial(), np.ones(4), means, variances)
    assert found == pytest.approx(np.log(expected), abs=1e-3)


def test_the_log_score_resolves_a_likelihood_far_narrower_than_the_field():
    y, means, variances = np.array([3e6]), np.array([12.0]), np.array([4.0])
    found = log_predictive_density(FAMILIES["poisson"](), y, means, variances)
    assert found == pytest.approx(stats.lognorm(2.0, scale=np.exp(12.0)).logpdf(y), abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_folds_are_predicted_from_the_mode_without_them(method):
    posterior, X, y, options = conditioned("binomial", method, 300)
    labels = X[:, 0] < 0.3
    result = posterior.cross_validate(labels)
    rest = {name: value[~labels] for name, value in options.items() if name != "likelihood"}
    refit = hk.GaussianProcess(KERNEL, X[~labels], trend="constant", likelihood="binomial", **rest)
    chances = refit.condition(y[~labels]).predict(
        X[labels], part="observation", offset=options["offset"][labels]
    )
    trials, hits = options["trials"][labels], y[labels]
    assert result.means[labels] == pytest.approx(trials * chances, rel=0.01)
    brier = (hits * (1 - chances) ** 2 + (trials - hits) * chances**2) / trials
    assert result.scores["brier"][labels] == pytest.approx(brier, rel=0.02)
    assert "Brier score" in str(result)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_leaving_out_one_is_close_to_refitting_and_is_calibrated(name):
    posterior, *_, options = conditioned(name, "dense", 300)
    result, rows = posterior.cross_validate(), [0, 1, 2]
    refitted = posterior.cross_validate(np.minimum(np.arange(300), 3))
    assert result.means[rows] == pytest.approx(refitted.means[rows], rel=0.05)
    assert result.trend_alone.means[rows] == pytest.approx(refitted.trend_alone.means[rows], rel=2e-3)
    assert conditioned(name, "multiscale", 300)[0].cross_validate().means == pytest.approx(
        result.means, rel=0.03
    )
    assert result.log_score < result.trend_alone.log_score and result.crps < result.trend_alone.crps
    assert abs(result.coverage - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 300)
    assert (result.brier is None) == ("trials" not in options)
    assert stats.kstest(result.scores["quantile residual"], "norm").pvalue > 0.001


def test_the_variogram_is_of_a_draw_and_follows_the_kernel():
    kernel = 1.5 * Matern(0.04, nu=1.5)
    X, y, options = simulate("binomial", 500, kernel=kernel)
    ax = hk.GaussianProcess(kernel, X, trend="constant", **options).condition(y).plot_variogram()
    (lags, empirical), (_, expected) = (line.get_data() for line in ax.lines)
    plt.close("all")
    assert expected == pytest.approx(1.5 - kernel([[0.0]], lags[:, None])[0], abs=0.05)
    assert empirical[-4:].mean() == pytest.approx(1.5, rel=0.3)


def hard_case(case):
    rng = np.random.default_rng(1)
    X = rng.random((300, 2))
    wave = np.sin(5 * X[:, 0]) * np.cos(4 * X[:, 1])
    return {
        "rare events": (X, rng.random(300) < expit(-5 + 2 * wave), "binomial", KERNEL),
        "millions": (X, rng.poisson(np.exp(15 + wave)), "poisson", KERNEL),
        "empty region": (X, rng.poisson(np.exp(4 + wave)) * (X[:, 0] > 0.5), "poisson", 20 * KERNEL),
        "separated": (X, X[:, 0] > 0.5, "binomial", 1e5 * RBF(0.5)),
    }[case]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", ["rare events", "millions", "empty region", "separated"])
def test_the_mode_is_found_on_hard_data(case, method):
    X, y, name, kernel = hard_case(case)
    posterior = hk.GaussianProcess(kernel, X, likelihood=name, method=method).condition(y)
    mode, estimate = dense_laplace(kernel(X), 1.0 * y, np.zeros(300), name), posterior.log_likelihood
    assert abs(estimate.value - mode.value) < 2 * (estimate.high - estimate.value) + 1e-4 < 0.5
    means, deviations = posterior.predict(NEW, return_std=True)
    assert np.abs((means - kernel(NEW, X) @ mode.a) / deviations).max() < 0.01


@pytest.mark.parametrize(
    ("name", "trend", "y"),
    [
        ("poisson", "constant", lambda X: 0 * X[:, 0]),
        ("binomial", "constant", lambda X: X[:, 0] < 2),
        ("binomial", "linear", lambda X: X[:, 0] > 0.5),
        (
            "negative_binomial",
            lambda X: np.column_stack([X[:, 0] > 0.5, X[:, 0] <= 0.5]),
            lambda X: X[:, 0] > 0.5,
        ),
        ("binomial", None, lambda X: 0 * X[:, 0]),
    ],
)
def test_a_likelihood_without_a_maximum_is_named(name, trend, y):
    X = np.random.default_rng(0).random((60, 2))
    with pytest.warns(Warning) as caught:
        posterior = hk.GaussianProcess(KERNEL, X, likelihood=name, trend=trend).fit(y(X))
    assert any("likelihood has no maximum:" in str(each.message) for each in caught)
    assert np.isfinite(posterior.predict(X)).all()


@pytest.mark.parametrize("name", ["poisson", "negative_binomial"])
@pytest.mark.parametrize("folds", [None, 3])
def test_forecasts_that_overflow_are_infinite_and_say_why(name, folds):
    X = np.random.default_rng(0).random((60, 2))
    with pytest.warns(ConvergenceWarning, match="no maximum"):
        posterior = hk.GaussianProcess(KERNEL, X, likelihood=name, trend="constant").condition(np.zeros(60))
    with pytest.warns(hk.AccuracyWarning, match="infinite.* all 0"):
        assert np.isposinf(posterior.predict(X, return_std=True, part="observation")).all()
    with pytest.warns((hk.AccuracyWarning, ConvergenceWarning), match="infinite.* all 0|no maximum"):
        result = posterior.cross_validate(folds, rng=0)
    assert result.rmse == result.crps == np.inf
    # Such a field is as likely to be far below zero as far above.
    assert result.log_score == pytest.approx(np.log(2), rel=0.05)
    assert "nan" not in str(result)


def test_counts_without_overdispersion_are_sent_to_the_poisson_likelihood():
    X, y = NEW, np.tile([4, 5, 6], 4)
    process = hk.GaussianProcess(RBF(9.0, "fixed"), X, likelihood="negative_binomial", trend="constant")
    with pytest.warns(ConvergenceWarning, match='likelihood="poisson"'):
        posterior = process.fit(y)
    assert posterior.summary().hyperparameters["dispersion"].note == "at its bound"


@pytest.mark.parametrize(
    ("name", "wrong"),
    [("binomial", 2), ("binomial", 0.5), ("poisson", -1), ("negative_binomial", 1.5), ("gamma", 0)],
)
def test_an_impossible_y_is_named_by_its_first_row(name, wrong):
    process, y = hk.GaussianProcess(KERNEL, NEW, likelihood=name), np.ones(12)
    y[[7, 9]] = wrong
    for method in (process.fit, process.condition, process.log_likelihood):
        with pytest.raises(ValueError, match=f"{name}.*row 7 has {wrong}"):
            method(y)


def test_arguments_that_do_not_apply_are_refused():
    process = functools.partial(hk.GaussianProcess, KERNEL, NEW)
    for call, cause in [
        (lambda: process(likelihood="bernoulli"), "must be one of.*binomial"),
        (lambda: process(likelihood="poisson", trials=3), "trials applies to"),
        (lambda: process(likelihood="binomial", trials=np.arange(12)), "row 0 has 0"),
        (lambda: process(likelihood="poisson").fit(np.ones(12), reml=True), "reml applies to"),
        (lambda: process(likelihood="poisson").validate(), "depends on y"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def test_validate_measures_what_the_value_lacks():
    X, y, options = simulate("poisson", 400)
    process = hk.GaussianProcess(KERNEL, X, method="multiscale", max_kl=3, **options)
    missing = dense_laplace(KERNEL(X), y, options["offset"], "poisson").value - process.log_likelihood(y)
    assert 0.01 < missing == pytest.approx(process.validate(rng=0).kl.value, rel=0.3)


def test_a_cluster_and_a_pickle_change_nothing(client):
    posterior, X, y, options = conditioned("gamma", "multiscale", 300)
    local, remote = (
        hk.GaussianProcess(KERNEL, X, trend="constant", method="multiscale", client=each, **options)
        for each in (None, client)
    )
    found, expected = (np.append(*each.log_likelihood(y, gradient=True)) for each in (remote, local))
    assert found == pytest.approx(expected, abs=1e-5)
    copy = pickle.loads(pickle.dumps(remote.condition(y)))
    assert copy.predict(NEW, part="observation") == pytest.approx(posterior.predict(NEW, part="observation"))


@pytest.mark.parametrize("name", recorded.OPTIONS)
def test_a_stored_file_gives_the_dense_answers_and_is_saved_again_as_it_was(name, tmp_path):
    posterior, kernel = hk.load(FIXTURES / f"v3_{name}.npz"), recorded.KERNEL
    mode = at_estimates(posterior, recorded.X, recorded.COUNTS, recorded.OPTIONS[name])
    means, covariance = dense_prediction(kernel, recorded.X, NEW, mode, posterior.trend_coef[0])
    found = posterior.predict(NEW, return_std=True)
    assert np.array(found) == pytest.approx(np.array([means, covariance.diagonal() ** 0.5]), abs=1e-6)
    assert posterior.log_likelihood.value == pytest.approx(mode.value, abs=1e-6)
    hk.save(tmp_path / "again", posterior)
    with np.load(tmp_path / "again") as new, np.load(FIXTURES / f"v3_{name}.npz") as old:
        assert {key: new[key].tobytes() for key in new} == {key: old[key].tobytes() for key in old}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_loaded_model_answers_alike(name, tmp_path):
    saved = conditioned(name)[0]
    hk.save(tmp_path / "model", saved)
    loaded = hk.load(tmp_path / "model")
    assert np.array_equal(*(each.predict(NEW, part="observation") for each in (saved, loaded)))
    assert (loaded.summary(), str(loaded.cross_validate())) == (saved.summary(), str(saved.cross_validate()))


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("y", lambda y: y + 99, "row 0 has 99"),
        ("trials", np.negative, "trials must be"),
        ("mode", lambda mode: mode[1:], "'mode' has shape"),
        (
            "description",
            lambda text: np.frombuffer(text.tobytes().replace(b"binom", b"trinom"), "u1"),
            "Upgrade",
        ),
    ],
)
def test_an_edited_file_is_refused_with_its_cause(name, change, cause, tmp_path):
    with np.load(FIXTURES / "v3_binomial.npz") as archive:
        np.savez(tmp_path / "model.npz", **{**archive, name: change(archive[name])})
    with pytest.raises(ValueError, match=f"Cannot load.*{cause}"):
        hk.load(tmp_path / "model.npz")


def test_rare_events_do_not_lead_to_the_false_maximum():
    """Laplace's value is far higher at a huge uncorrelated field, which would predict 40% everywhere."""
    rng = np.random.default_rng(0)
    X = 1000 * rng.random((700, 2))
    chances = expit(-4.2 + 2.5 * np.sin(X[:, 0] / 200) * np.sin(X[:, 1] / 200))
    y = rng.random(700) < chances
    process = hk.GaussianProcess(1.0 * Matern(nu=1.5), X, likelihood="binomial", trend="constant")
    posterior = process.fit(y)
    assert process.log_likelihood(y, np.log([3000, 0.01])) > posterior.log_likelihood.value
    found = posterior.predict(X + 1, part="observation")
    assert np.abs(found - chances).mean() < np.abs(y.mean() - chances).mean()

    white = hk.GaussianProcess(WhiteKernel(), X[:200], likelihood="binomial", trend="constant")
    with pytest.warns(ConvergenceWarning, match="false maximum"):
        assert white.fit(np.arange(200) < 2).predict(X[:1], part="observation") < 0.03


def test_probabilities_that_are_worse_than_none_get_a_warning():
    X = np.random.default_rng(0).random((200, 2))
    kernel = ConstantKernel(2000.0, "fixed") * RBF(0.07, "fixed")
    process = hk.GaussianProcess(kernel, X, likelihood="binomial", trend="constant")
    with pytest.warns(hk.AccuracyWarning, match="too near 1/2"):
        result = process.fit(np.hypot(*(X - 0.5).T) < 0.12).cross_validate()
    assert result.log_score > result.trend_alone.log_score


def test_a_pattern_for_separated_classes_survives_a_distant_trial():
    X = np.random.default_rng(1).random((600, 2))
    setting = hk.GaussianProcess(5e4 * RBF(1.5), X, likelihood="binomial", method="multiscale")._setting
    likelihood = setting.laplace(1.0 * (X[:, 0] > 0.5))
    backend = likelihood.hold(setting.backend, setting.model, 1.0)
    first = likelihood.value_at(backend, setting.model)
    likelihood.start = likelihood.start._replace(field=np.zeros(600), weights=np.zeros(600))
    assert likelihood.value_at(backend, setting.model) == pytest.approx(first, abs=0.01)
