"""The classifier against scikit-learn's, which is a dense Laplace approximation too."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from laplace_problems import KERNEL, simulate
from scipy.special import expit
from sklearn import gaussian_process
from sklearn.gaussian_process.kernels import RBF, WhiteKernel
from sklearn.utils.estimator_checks import parametrize_with_checks

import hodlrkit as hk

RNG = np.random.default_rng(0)
X, NEW = RNG.random((120, 2)), RNG.random((30, 2))
SCORE = 3 * np.sin(5 * X[:, 0]) * np.cos(3 * X[:, 1]) + RNG.logistic(size=120)
TWO, THREE = np.where(SCORE > 0, "yes", "no"), np.digitize(SCORE, [-1, 1])


def both(kernel, y, **options):
    kinds = hk.GaussianProcessClassifier, gaussian_process.GaussianProcessClassifier
    return [kind(kernel, **options).fit(X, y) for kind in kinds]


@pytest.mark.parametrize(
    ("y", "multi_class"), [(TWO, "one_vs_rest"), (THREE, "one_vs_rest"), (THREE, "one_vs_one")]
)
def test_the_fit_is_that_of_scikit_learn(y, multi_class):
    ours, theirs = both(1.0 * RBF(0.3), y, multi_class=multi_class)
    assert ours.log_marginal_likelihood_value_ == pytest.approx(
        theirs.log_marginal_likelihood_value_, abs=1e-4
    )
    assert np.array_equal(ours.predict(NEW), theirs.predict(NEW))
    assert np.array_equal(ours.classes_, theirs.classes_)
    if multi_class == "one_vs_rest":
        assert ours.kernel_.theta == pytest.approx(theirs.kernel_.theta, abs=0.01)
        # scikit-learn approximates the sigmoid by five error functions.
        assert ours.predict_proba(NEW) == pytest.approx(theirs.predict_proba(NEW), abs=1e-3)
    assert np.size(ours.posterior_) == (1 if y is TWO else 3)


def test_the_likelihood_and_the_field_are_those_of_scikit_learn():
    kernel = 4.0 * RBF([0.3, 0.4]) + WhiteKernel(0.3)
    ours, theirs = both(kernel, TWO, optimizer=None)
    found, expected = (
        np.append(*each.log_marginal_likelihood(kernel.theta + 0.5, True)) for each in (ours, theirs)
    )
    assert found == pytest.approx(expected, abs=1e-6)
    assert ours.base_estimator_.pi_ == pytest.approx(theirs.base_estimator_.pi_, abs=1e-6)
    assert ours.posterior_.predict(NEW, part="observation") == pytest.approx(ours.predict_proba(NEW)[:, 1])
    copy = pickle.loads(pickle.dumps(ours))
    assert np.array_equal(copy.predict_proba(NEW), ours.predict_proba(NEW))


def test_an_own_optimizer_gets_every_start():
    starts = []

    def optimizer(objective, start, bounds):
        starts.append(start)
        return start, objective(start, eval_gradient=False)

    model = hk.GaussianProcessClassifier(RBF(0.3, (0.01, 9)), optimizer=optimizer, n_restarts_optimizer=2)
    best = model.set_params(random_state=0).fit(X, TWO).log_marginal_likelihood_value_
    assert len(starts) == 3 and best == pytest.approx(max(map(model.log_marginal_likelihood, starts)))


def test_a_start_in_the_wrong_units_and_named_columns_work():
    table = pd.DataFrame({"other": SCORE[::-1], "x": 1e3 * X[:, 0], "y": 1e3 * X[:, 1]})
    model = hk.GaussianProcessClassifier(hk.kernels.OnColumns(1.0 * RBF(), ["x", "y"])).fit(table, TWO)
    expected = both(1.0 * RBF(0.3), TWO)[1].log_marginal_likelihood_value_
    assert model.log_marginal_likelihood_value_ == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("method", ["hodlr", "multiscale"])
def test_the_fast_formats_give_the_dense_probabilities(method):
    points, counts, options = simulate("binomial", 400)
    y = 2 * counts > options["trials"]
    model = hk.GaussianProcessClassifier(KERNEL, method=method).fit(points, y)
    dense = gaussian_process.GaussianProcessClassifier(model.kernel_, optimizer=None).fit(points, y)
    assert model.predict_proba(NEW) == pytest.approx(dense.predict_proba(NEW), abs=3e-3)
    assert np.abs(dense.log_marginal_likelihood(model.kernel_.theta, True)[1]).max() < 1
    assert model.base_estimator_.pi_ == pytest.approx(expit(dense.base_estimator_.f_cached), abs=1e-3)


@parametrize_with_checks([hk.GaussianProcessClassifier()])
def test_the_estimator_checks(estimator, check):
    check(estimator)


def test_a_small_problem_compiles_nothing():
    script = """
import sys, numpy as np, hodlrkit as hk
from sklearn.gaussian_process.kernels import RBF
X = np.random.default_rng(0).random((60, 2))
y = X[:, 0] + 0.3 * np.sin(99 * X[:, 1]) > 0.5
model = hk.GaussianProcessClassifier(1.0 * RBF()).fit(X, y)
model.predict_proba(X), model.posterior_.summary(), model.posterior_.cross_validate()
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_reordered_columns_are_refused_whatever_their_labels():
    table = pd.DataFrame(X)
    model = hk.GaussianProcessClassifier().fit(table, TWO)
    for method in (model.predict, model.predict_proba, model.posterior_.predict):
        with pytest.raises(ValueError, match="has the columns"):
            method(table[[1, 0]])
