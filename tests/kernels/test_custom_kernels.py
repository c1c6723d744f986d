"""A kernel of unknown class is what its ``__call__`` returns on all the user's points."""

import pickle
import time

import numpy as np
import pytest
from random_kernels import GrowingNoise, PlainSubclass, Warped
from sklearn.gaussian_process.kernels import (
    RBF,
    DotProduct,
    Hyperparameter,
    Kernel,
    Matern,
    RationalQuadratic,
    WhiteKernel,
)

import hodlrkit as hk


def assert_as_called(kernel, points, with_gradient=True):
    A, vectors = hk.KernelMatrix(kernel, points), np.random.default_rng(0).standard_normal((len(points), 2))
    values, gradient = kernel(points, eval_gradient=True) if with_gradient else (kernel(points), None)
    scale = np.abs(values).max()
    np.testing.assert_allclose(A.diagonal(), values.diagonal(), rtol=1e-14)
    np.testing.assert_allclose(A @ vectors, values @ vectors, rtol=0, atol=1e-11 * scale)
    for index in sorted({0, kernel.n_dims // 2, kernel.n_dims - 1}) if with_gradient else ():
        product = A._derivative(index) @ vectors
        np.testing.assert_allclose(product, gradient[..., index] @ vectors, rtol=0, atol=1e-10 * scale)
    return A


def grid(*axes):
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))


def test_a_subclass_that_maps_its_points_is_not_taken_for_stationary():
    A = hk.KernelMatrix(Warped(300.0), [[60, 10], [60, 15]])
    assert A.toarray()[0, 1] == pytest.approx(0.523, abs=1e-3)
    points = grid(np.linspace(60, 61, 10), np.linspace(10, 15, 12))
    for kernel in (Warped(300.0), 2.0 * Warped(300.0) * RBF(5.0) + WhiteKernel(0.1), Warped(300.0) ** 2):
        assert assert_as_called(kernel, points)._fft_product is None


class Bumped(RBF):
    """Stationary, but for extra covariance among the points within 0.01 of 1000.7."""

    def __call__(self, X, Y=None, eval_gradient=False):
        return super().__call__(X, Y) + np.outer(self._bump(X), self._bump(X if Y is None else Y))

    def diag(self, X):
        return 1 + self._bump(X) ** 2

    def _bump(self, X):
        return 1e-3 * (np.abs(X[:, 0] - 1000.7) < 0.01)


@pytest.mark.parametrize("size", [200, 1600])
def test_a_small_local_departure_from_stationarity_is_seen(size):
    assert_as_called(Bumped(30.0), np.linspace(1000, 1010, size)[:, None], with_gradient=False)


def test_a_departure_that_only_new_points_meet_is_seen():
    known, new = np.linspace(1001, 1010, 50)[:, None], np.array([[1000.7]])
    evaluator = hk.KernelMatrix(Bumped(30.0), known)._evaluator
    assert evaluator.is_stationary_on(known)
    assert not evaluator.is_stationary_on(np.vstack([known, new]))
    assert evaluator.diagonal(evaluator.embed(new)) == pytest.approx(1 + 1e-6, abs=1e-12)


class InLogarithms(RBF):
    def __call__(self, X, Y=None, eval_gradient=False):
        return super().__call__(np.log(X), None if Y is None else np.log(Y), eval_gradient)


def test_a_kernel_need_not_be_defined_at_the_origin():
    assert_as_called(InLogarithms(0.001), np.linspace(1000, 1010, 100)[:, None])


@pytest.mark.parametrize("size", [257, 2049])
@pytest.mark.parametrize("start", [0.0, 500.0, 1.7e9])
def test_a_subclass_that_is_stationary_keeps_the_fft_and_its_digits(start, size):
    centred = np.linspace(0, 1, size)[:, None]
    A = hk.KernelMatrix(PlainSubclass(0.1), start + centred)
    assert A._fft_product is not None
    expected = Matern(0.1)(centred[:1], centred)[0]
    np.testing.assert_allclose(A.entries([0], range(size))[0], expected, rtol=0, atol=1e-14)
    np.testing.assert_allclose(A @ (np.arange(size) == 0), expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize("size", [200, 520])
def test_noise_that_depends_on_the_place(size):
    points = np.linspace(100, 104, size)[:, None]
    assert assert_as_called(RBF(1.0) + GrowingNoise(0.01), points).diagonal()[0] == pytest.approx(101)
    assert_as_called(RBF(1.0) * (GrowingNoise(0.01) + 2.0) ** 2, points[::4])


class NoiseOfEach(Kernel):
    """One noise value for each training point, in the several ways that users write it."""

    def __init__(self, scale, noise, style):
        self.scale, self.noise, self.style = scale, noise, style

    @property
    def hyperparameter_scale(self):
        return Hyperparameter("scale", "numeric", (1e-5, 1e5), np.size(self.scale))

    def __call__(self, X, Y=None, eval_gradient=False):
        if Y is not None and not (self.style == "compares the sets" and np.array_equal(X, Y)):
            return np.zeros((len(X), len(Y)))
        values = np.diag(self.diag(X))
        if not eval_gradient:
            return values
        return values, values[..., None] * (np.eye(len(X)) if np.size(self.scale) > 1 else 1)

    def diag(self, X):
        noise = self.scale * self.noise
        if len(X) == len(noise) or self.style == "ignores X":
            return noise
        if self.style == "raises":
            raise ValueError("Not the training points.")
        return noise[: len(X)] if self.style == "slices" else np.zeros(len(X))

    def is_stationary(self):
        return False


@pytest.mark.parametrize("size", [97, 530])
@pytest.mark.parametrize("style", ["slices", "zero elsewhere", "raises", "ignores X", "compares the sets"])
def test_a_kernel_that_holds_a_noise_for_each_point(style, size):
    rng = np.random.default_rng(0)
    assert_as_called(RBF(0.3) + NoiseOfEach(0.5, rng.random(size), style), rng.random((size, 1)))


def test_a_hyperparameter_for_each_point():
    kernel = RBF(0.3) + NoiseOfEach(np.ones(97), np.ones(97), "slices")
    assert_as_called(kernel, np.random.default_rng(0).random((97, 1)))


class Jittered(RBF):
    def __call__(self, X, Y=None, eval_gradient=False):
        return super().__call__(X, Y) + (1e-9 * np.eye(len(X)) if Y is None else 0)


@pytest.mark.parametrize("size", [50, 600])
def test_a_jitter_that_diag_leaves_out_is_kept(size):
    assert_as_called(Jittered(), np.linspace(0, 1, size)[:, None], with_gradient=False)


class Standardized(RBF):
    def __call__(self, X, Y=None):
        return super().__call__(X / X.std(), None if Y is None else Y / X.std())


class ScaledByPosition(RBF):
    def __call__(self, X, Y=None):
        scales = 1.0 + (np.arange(1000) > 250)
        return super().__call__(X, Y) * np.outer(scales[: len(X)], scales[: len(X if Y is None else Y)])


class CorrelatedOnlyAmongTheData(RBF):
    def __call__(self, X, Y=None):
        return super().__call__(X, Y) + (0.5 if Y is None else 0.0)


def with_median_scale(X, Y):
    return np.exp(-np.abs(X - Y.T) / (0.1 + np.median(np.abs(X - Y.T))))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("size", [300, 700])
@pytest.mark.parametrize(
    "kernel", [Standardized(), ScaledByPosition() + RBF(), CorrelatedOnlyAmongTheData(), with_median_scale]
)
def test_a_kernel_that_cannot_be_taken_in_pieces_is_refused(kernel, size):
    with pytest.raises(ValueError, match="depends on the other points"):
        hk.KernelMatrix(kernel, np.random.default_rng(0).random(size))


class DoubledAtTheEnd(RBF):
    """Inherits a ``diag`` that is no longer true."""

    def __call__(self, X, Y=None):
        return super().__call__(X, Y) * np.outer(1 + (X > 0.9), 1 + ((X if Y is None else Y) > 0.9))


class GrowingNoiseWithoutDiag(WhiteKernel):
    def __call__(self, X, Y=None):
        return super().__call__(X, Y) * X**2


@pytest.mark.parametrize("size", [5, 600])
@pytest.mark.parametrize("kernel", [DoubledAtTheEnd(), RBF() + GrowingNoiseWithoutDiag(0.01)])
def test_the_call_is_believed_over_an_inherited_diag(kernel, size):
    assert_as_called(kernel, np.linspace(0, 1, size)[:, None], with_gradient=False)


@pytest.mark.parametrize("size", [97, 530, 4100])
def test_a_white_kernel_with_a_level_for_each_point(size):
    points, levels = np.random.default_rng(0).random((2, size))
    A = hk.KernelMatrix(2.0 * RBF(0.3) + WhiteKernel(levels, "fixed"), points)
    np.testing.assert_allclose(A.diagonal(), 2 + levels, rtol=1e-15)
    np.testing.assert_allclose(
        A.entries([0], [1]), 2 * RBF(0.3)(points[:1, None], points[1:2, None]), rtol=1e-14
    )


def test_noise_by_position_that_diag_leaves_out_is_refused_if_one_call_is_too_large():
    class ByPosition(RBF):
        def __call__(self, X, Y=None):
            return super().__call__(X, Y) + (np.diag(0.01 * np.arange(len(X))) if Y is None else 0)

    assert_as_called(ByPosition(), np.linspace(0, 1, 100)[:, None], with_gradient=False)
    with pytest.raises(ValueError, match="Correct the kernel's diag"):
        hk.KernelMatrix(ByPosition(), np.linspace(0, 1, 600))


def test_a_kernel_that_takes_its_limit_at_zero_only_on_one_set():
    points = np.linspace(0, 30, 40)[:, None]
    assert_as_called(PlainSubclass(nu=20), points, with_gradient=False)


class GroupsOfTheData(RBF):
    def __init__(self, groups):
        super().__init__()
        self.groups = groups

    def __call__(self, X, Y=None):
        is_the_data = Y is None and len(X) == len(self.groups)
        return super().__call__(X, Y) + (0.5 * np.equal.outer(self.groups, self.groups) if is_the_data else 0)


class ScaledByItsFirstCall(RBF):
    def __call__(self, X, Y=None):
        scale = self.__dict__.setdefault("scale", 1 + X.std())
        return super().__call__(X / scale, None if Y is None else Y / scale)


@pytest.mark.parametrize(
    "kernel", [GroupsOfTheData(np.arange(600) % 7), ScaledByItsFirstCall()], ids=["groups", "first call"]
)
def test_a_kernel_that_remembers_the_data_is_refused(kernel):
    with pytest.raises(ValueError, match="depends on the other points"):
        hk.KernelMatrix(kernel, np.random.default_rng(0).random(600))


class WithScratch(RBF):
    def __call__(self, X, Y=None):
        self.values = super().__call__(X, Y)
        time.sleep(1e-3)
        return self.values


def test_threads_do_not_share_a_kernels_attributes(threads):
    assert_as_called(WithScratch(0.1), np.random.default_rng(0).random((768, 1)), with_gradient=False)


class WithCutOff(RBF):
    def __call__(self, X, Y=None):
        return super().__call__(X, Y) * (np.abs(X - (X if Y is None else Y).T) <= 0.1)


def test_a_jump_that_falls_on_the_grid_is_not_left_to_the_fft():
    assert_as_called(WithCutOff(), np.linspace(0, 1, 101)[:, None], with_gradient=False)


@pytest.mark.parametrize(
    "kernel", [RationalQuadratic(alpha=-1), RationalQuadratic([1, 2]), RBF(0.0)], ids=range(3)
)
def test_a_bad_hyperparameter_is_named(kernel):
    with pytest.raises(ValueError, match="hyperparameter"):
        hk.KernelMatrix(kernel, np.eye(2))


def test_a_claim_in_an_old_pickle_is_checked():
    points = grid(np.linspace(60, 61, 10), np.linspace(10, 15, 12))
    A = hk.KernelMatrix.__new__(hk.KernelMatrix)
    A.__setstate__({"version": 1, "kernel": Warped(300.0), "points": points, "noise": 0, "stationary": True})
    product = pickle.loads(pickle.dumps(A)) @ np.ones(120)
    np.testing.assert_allclose(product, Warped(300.0)(points).sum(axis=1), rtol=1e-13)


@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_the_scales_of_the_axes_are_measured(nu):
    points = np.random.default_rng(0).random((500, 3)) * [1, 100, 1]
    scales = hk.KernelMatrix(PlainSubclass([0.1, 20.0, 1.0], nu=nu), points)._evaluator.axis_scales()
    np.testing.assert_allclose(scales, [1, 0.005, 0.1], rtol=0.5)
    for kernel in (PlainSubclass(0.3, nu=nu), DotProduct() * Matern(0.3, nu=nu)):
        scales = hk.KernelMatrix(kernel, points[:, ::2] * [1, 0.2])._evaluator.axis_scales()
        np.testing.assert_array_equal(scales, [1, 1])
