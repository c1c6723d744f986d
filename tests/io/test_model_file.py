import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fixtures import record_model
from sklearn.gaussian_process import kernels as known
from sklearn.gaussian_process.kernels import RBF, Matern, WhiteKernel

import hodlrkit as hk
from hodlrkit.gp import _posterior
from hodlrkit.kernels import FreeMatern, OnColumns, OscillatoryExponential, Rotated

FIXTURE = Path(__file__).parents[1] / "fixtures" / "v3_posterior.npz"
X, Y = record_model.stations()
NEW = X.iloc[::5] + 0.1
PLAIN = X[["u", "v"]].to_numpy()


@pytest.fixture
def path(tmp_path):
    return Path(shutil.copy(FIXTURE, tmp_path / "model.npz"))


def test_a_version_3_file_gives_the_dense_predictions():
    posterior, kernel = hk.load(FIXTURE), record_model.kernel()
    assert posterior.kernel == kernel
    F, new = (np.column_stack([np.ones(len(each)), each["lon"] % 360, each["lat"]]) for each in (X, NEW))
    bordered = np.block([[kernel(X) + np.diag(0.02 + 0.01 * X["u"]), F], [F.T, np.zeros((3, 3))]])
    right = np.vstack([kernel(X, NEW), new.T])
    solved = np.linalg.solve(bordered, right)
    deviations = np.sqrt(3 - (solved * right).sum(axis=0))
    found = posterior.predict(NEW, return_std=True)
    assert np.abs((found[0] - (Y - X["v"]).to_numpy() @ solved[:40]) / deviations).max() < 1e-9
    assert found[1] == pytest.approx(deviations, rel=1e-9)
    assert list(posterior.summary().trend) == ["intercept", "lon", "lat"]


def test_a_file_is_saved_again_as_it_was(path):
    hk.save(path, hk.load(FIXTURE))
    with np.load(path, allow_pickle=False) as new, np.load(FIXTURE) as old:
        assert {key: new[key].tobytes() for key in new} == {key: old[key].tobytes() for key in old}


@pytest.mark.parametrize("method", ["dense", "hodlr", "multiscale"])
def test_a_loaded_model_answers_alike_without_solving_for_the_weights(method, path, monkeypatch):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((300, 3)), columns=["x", "y", "height"])
    y = np.sin(5 * table["x"] + 3 * table["y"]) + table["height"] + 0.2 * rng.standard_normal(300)
    kernel = OnColumns(Rotated(1.0 * Matern([0.3, 0.9]), 20.0), ["x", "y"]) + WhiteKernel(0.04)
    options = {"trend": ["height"], "method": method, "max_kl": 0.3, "accuracy": 0.005}
    saved = hk.GaussianProcess(kernel, table, **options).condition(y)
    hk.save(path, saved)
    monkeypatch.setattr(_posterior, "generalized_least_squares", None)
    loaded, new = hk.load(path), table.iloc[:20] + 0.01
    for part in ("field", "observation", "trend", saved.kernel.k1):
        expected = saved.predict(new, return_std=True, part=part)
        assert np.array_equal(loaded.predict(new, return_std=True, part=part), expected)
    assert loaded.average(new) == saved.average(new)
    assert np.array_equal(loaded.sample(new, rng=0), saved.sample(new, rng=0))
    assert loaded.summary() == saved.summary()
    assert str(loaded.cross_validate()) == str(saved.cross_validate())
    with pytest.raises(ValueError, match="has the columns"):
        loaded.predict(new[["y", "x", "height"]])


@pytest.mark.parametrize(
    "kernel",
    [
        Matern(np.array([0.3, 0.5]), np.array([[0.1, np.inf], [0.2, 3]]), nu=np.inf) ** 2,
        known.RationalQuadratic(np.float32(0.5), np.array(2.0)) * known.DotProduct(0.5, "fixed"),
        OnColumns(known.ExpSineSquared(1.0, 0.7) + OscillatoryExponential(), slice(1, None)),
        OnColumns(FreeMatern(nu=0.8), np.array([True, False])) * OnColumns(RBF(), 1),
        OnColumns(Rotated(RBF((1.0, 0.2)), -400.0, "fixed"), range(2)),
        known.PairwiseKernel(metric="poly", pairwise_kernels_kwargs={"degree": 2}),
    ],
    ids=range(6),
)
def test_each_kernel_is_kept_with_its_bounds(kernel, path):
    hk.save(path, hk.GaussianProcess(kernel, PLAIN, noise=0.1).condition(Y))
    loaded = hk.load(path).kernel
    assert np.array_equal(loaded(PLAIN), kernel(PLAIN))
    assert np.array_equal(loaded.bounds, kernel.bounds)
    with np.load(path) as archive:
        json.loads(archive["description"].tobytes(), parse_constant=pytest.fail)


@pytest.mark.parametrize("trend", [None, "constant"])
def test_a_regressor_keeps_its_targets_units_and_options(trend, path):
    options = {"alpha": 0.1, "normalize_y": True, "trend": trend, "reml": True, "leaf_size": 8, "tol": 1e-3}
    table = pd.DataFrame(PLAIN, columns=[3, 5])
    model = hk.GaussianProcessRegressor(RBF(0.3), optimizer=None, **options)
    model.fit(table, np.column_stack([Y, 5 - 20 * Y**2]))
    hk.save(path, model.posterior_)
    loaded = hk.load(path)
    expected = model.predict(table + 0.1, return_std=True)
    np.testing.assert_allclose(loaded.predict(table + 0.1, return_std=True), expected, rtol=1e-10)
    assert loaded.log_likelihood.value == pytest.approx(model.log_marginal_likelihood_value_, rel=1e-12)
    with pytest.raises(TypeError, match="pass its posterior_"):
        hk.save(path, model)


class Custom(RBF):
    pass


@pytest.mark.parametrize(
    ("kernel", "trend", "cause"),
    [
        (1.0 * OnColumns(Custom(), [0]), None, "custom kernel Custom.*use pickle"),
        (type("RBF", (RBF,), {})(), None, "custom kernel RBF"),
        (known.PairwiseKernel(metric=lambda x, y, gamma: x @ y), None, "lambda.*use pickle"),
        (RBF(), np.square, "trend function.*list them in trend"),
    ],
)
def test_code_is_refused_with_the_remedy_and_the_earlier_file_stays(kernel, trend, cause, path):
    with pytest.raises(TypeError, match=cause):
        hk.save(path, hk.GaussianProcess(kernel, PLAIN, noise=0.1, trend=trend).condition(Y))
    assert path.read_bytes() == FIXTURE.read_bytes()


def test_any_cut_or_changed_byte_is_refused_or_is_no_part_of_the_model(path):
    data, rng, refused = FIXTURE.read_bytes(), np.random.default_rng(0), 0
    for length in range(0, len(data), 197):
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match=r"empty|cut short"):
            hk.load(path)
    for place in rng.choice(len(data), 400, replace=False):
        path.write_bytes(data[:place] + bytes([data[place] ^ int(rng.integers(1, 256))]) + data[place + 1 :])
        try:
            hk.save(path, hk.load(path))
        except ValueError:
            refused += 1
        else:
            with np.load(path) as new, np.load(FIXTURE) as old:
                assert np.array_equal(new["checksum"], old["checksum"])
    assert refused > 280


def replacing(old, new):
    return lambda text: np.frombuffer(text.tobytes().replace(old.encode(), new.encode()), np.uint8)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("version", lambda _: np.array(2), "version 2, which has no models"),
        ("weights", lambda weights: weights[1:], "'weights' has shape"),
        ("weights", lambda weights: 2 * weights, "checksum"),
        ("y", lambda y: y * np.nan, "'y' has a NaN"),
        ("noise", np.negative, "noise or its scale"),
        ("extra", lambda _: np.zeros(1), "'extra' that does not belong"),
        ("description", lambda text: text[:-1], "description of the model is not valid"),
        ("description", replacing('"RBF"', '"Spline"'), "'Spline' is unknown"),
        ("description", replacing('"angle"', '"turn"'), "unexpected keyword argument 'turn'"),
        ("description", replacing("500.0", "0.0"), "out of range"),
        ("description", replacing("500.0", '"far"'), "not valid"),
        ("description", replacing("500.0", "501.0"), "checksum"),
        ("description", replacing('["v", 3]', '["v", 4]'), "have 4 columns"),
        ("description", replacing('"dense"', '"other"'), "'other' is unknown"),
        ("description", replacing('"linear"', '"constant"'), "1 columns"),
        ("description", replacing('"max_kl": 1.0', '"max_kl": -1'), "max_kl must be positive"),
    ],
)
def test_an_edited_archive_is_refused_with_its_cause(name, change, cause, path):
    with np.load(FIXTURE) as archive:
        np.savez(path, **{**archive, name: change(archive.get(name))})
    with pytest.raises(ValueError, match=f"Cannot load.*{cause}"):
        hk.load(path)
