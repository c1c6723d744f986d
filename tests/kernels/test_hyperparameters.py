"""Reading and editing kernel expressions, and columns by name."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from random_kernels import random_kernel
from sklearn.base import clone
from sklearn.gaussian_process import kernels as sk

import hodlrkit as hk
from hodlrkit.kernels import FreeMatern, OnColumns, OnSphere, Rotated
from hodlrkit.kernels import _hyperparameters as hyper
from hodlrkit.kernels._known_kernels import theta_size

FRAME = pd.DataFrame(np.random.default_rng(0).random((6, 3)), columns=["day", "lat", "lon"])
BY_NAME = OnColumns(OnSphere(sk.Matern(90.0)), ["lon", "lat"]) * OnColumns(sk.RBF(), "day")
BY_POSITION = OnColumns(OnSphere(sk.Matern(90.0)), [2, 1]) * OnColumns(sk.RBF(), 0)


def test_random_expressions():
    for seed in range(100):
        rng = np.random.default_rng(seed)
        kernel = random_kernel(rng, 2)
        theta = kernel.theta + 0.1
        hyper.set_theta(kernel, theta)
        assert_allclose(kernel.theta, theta)
        assert len(hyper.roles(kernel)) == len(theta) == theta_size(kernel)
        labels = hyper.labels(kernel, ["x", "y"])
        assert len(set(labels.values())) == sum(each.n_elements for each in kernel.hyperparameters)
        points, signal = rng.random((4, 2)), hyper.without_white_noise(kernel)
        assert_allclose(sum(each(points) for each in hyper.summands(kernel)), kernel(points))
        assert_allclose(0 if signal is None else signal(points, points), kernel(points, points))
        assert "WhiteKernel" not in repr(signal)


def test_roles_and_labels():
    ridges = 2.0 * OnColumns(Rotated(FreeMatern([3.0, 1.0], nu_bounds="fixed"), 30.0), [1, 2])
    kernel = ridges + OnColumns(sk.ExpSineSquared(), [0]) + sk.RBF([1, 1, 1]) + 1.0 + sk.WhiteKernel()
    assert hyper.roles(kernel) == [
        *("variance", "length", "length", "angle", "other", "other"),
        *("length", "length", "length", "variance", "noise"),
    ]
    labels = hyper.labels(kernel, ["t", "x", "y"])
    assert list(labels.values()) == [
        "FreeMatern variance",
        "FreeMatern length scale (along the angle)",
        "FreeMatern length scale (across the angle)",
        "FreeMatern nu",
        "angle (degrees)",
        "ExpSineSquared length scale (t)",
        "ExpSineSquared periodicity (t)",
        *(f"RBF length scale ({name})" for name in "txy"),
        "constant variance",
        "noise variance",
    ]
    assert labels["k1__k1__k2__length_scale[1]"] == "RBF length scale (x)"
    names = list(FRAME.columns)
    assert list(hyper.labels(hyper.with_column_names(BY_NAME, names), names).values()) == [
        "Matern length scale (lon, lat)",
        "RBF length scale (day)",
    ]
    twice = sk.RBF() + sk.RBF()
    assert list(hyper.labels(twice, names).values()) == ["RBF length scale #1", "RBF length scale #2"]


def test_a_summary_names_the_columns_of_a_slice():
    kernel = OnColumns(sk.RBF([1.0, 2.0]), slice(1, None)) + sk.WhiteKernel()
    text = str(hk.GaussianProcess(kernel, FRAME.to_numpy()).condition(FRAME["day"]).summary())
    assert "length scale (column 1)" in text and "length scale (column 2)" in text


def test_a_theta_of_the_wrong_length_changes_nothing():
    kernel = 2.0 * sk.RBF(3.0)
    with pytest.raises(ValueError, match="number of entries"):
        hyper.set_theta(kernel, [0.0])
    assert kernel == 2.0 * sk.RBF(3.0)


@pytest.mark.parametrize(("inner", "angle"), [(sk.RBF([2, 1]), 20), (OnSphere(sk.RBF([900, 90, 9])), 200)])
def test_reducing_an_angle_changes_no_value(inner, angle):
    kernel, points = 1.0 * Rotated(inner, 200.0 - 3600), FRAME.to_numpy()[:, :2]
    before = kernel(points)
    hyper.reduce_angles(kernel)
    assert kernel.k2.angle == pytest.approx(angle)
    assert_allclose(kernel(points), before, rtol=1e-9)


def test_named_columns_work_on_arrays_and_stay_names():
    kernel, points = hyper.with_column_names(BY_NAME, FRAME.columns), FRAME.to_numpy()
    expected = BY_POSITION(points)
    for copy in (
        kernel,
        clone(kernel),
        kernel.clone_with_theta(kernel.theta),
        pickle.loads(pickle.dumps(kernel)),
    ):
        assert_allclose(copy(points), expected)
    assert kernel == BY_NAME and repr(kernel) == repr(BY_NAME)
    assert hyper.longitude_columns(kernel, 3) == [2] and hyper.longitude_columns(sk.RBF(), 3) == []
    for frame in (FRAME, FRAME[["lon", "day", "lat"]]):
        assert_allclose([BY_NAME(frame), kernel(frame)], [expected] * 2)
        A = pickle.loads(pickle.dumps(hk.KernelMatrix(kernel, frame)))
        assert_allclose(A.toarray(), expected)


def test_names_inside_a_choice_of_columns():
    kernel = OnColumns(OnColumns(sk.RBF(), ["day"]), [2, 0])
    assert_allclose(hk.KernelMatrix(kernel, FRAME).toarray(), sk.RBF()(FRAME[["day"]]))


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        (FRAME.to_numpy(), "without column names"),
        (
            FRAME.rename(columns={"lon": "x"}),
            r"'lon', but the points have no columns .* \['day', 'lat', 'x'\]",
        ),
        (FRAME.rename(columns={"day": "lat"}), "'lat', but the points have 2 columns"),
    ],
)
def test_a_name_that_cannot_be_found_is_an_error(points, cause):
    for use in (BY_NAME, lambda X: hk.KernelMatrix(BY_NAME, X)):
        with pytest.raises(ValueError, match=cause):
            use(points)
