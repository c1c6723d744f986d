"""The likelihood as a JAX function, against a dense one that is written in JAX and differentiated by it."""

import functools
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from sklearn.gaussian_process.kernels import RBF, Matern, WhiteKernel

import hodlrkit as hk

METHODS = ["dense", "hodlr", "multiscale"]
KERNEL = 1.5 * Matern(0.2, nu=1.5) + WhiteKernel(0.1)
THETA = KERNEL.theta + np.array([0.2, -0.1, 0.15])


@pytest.fixture(autouse=True)
def double_precision():
    jax.config.update("jax_enable_x64", True)


@functools.cache
def problem(method, trend=None):
    rng = np.random.default_rng(0)
    X = rng.random({"dense": (60, 2), "hodlr": (400, 1), "multiscale": (600, 2)}[method])
    y = np.linalg.cholesky(KERNEL(X)) @ rng.standard_normal(len(X)) + X[:, 0]
    return hk.GaussianProcess(KERNEL, X, method=method, trend=trend, max_kl=0.01), X, y


def dense_log_likelihood(X, theta, y, trend=None):
    variance, length, noise = jnp.exp(theta)
    r = 3**0.5 * np.linalg.norm(X[:, None] - X, axis=2) / length
    L = jnp.linalg.cholesky(variance * (1 + r) * jnp.exp(-r) + noise * jnp.eye(len(X)))
    whitened = jax.scipy.linalg.solve_triangular(L, y, lower=True)
    if trend:
        design = jax.scipy.linalg.solve_triangular(L, np.c_[np.ones(len(X)), X], lower=True)
        whitened -= design @ jnp.linalg.solve(design.T @ design, design.T @ whitened)
    return -(whitened @ whitened + len(X) * np.log(2 * np.pi)) / 2 - jnp.log(L.diagonal()).sum()


def with_gradients(function):
    return jax.jit(jax.value_and_grad(function, argnums=(0, 1)))


def ours(gp):
    return functools.partial(hk.jax.log_likelihood, gp)


@pytest.mark.parametrize(
    ("method", "trend"), [("dense", "linear"), ("hodlr", None), ("multiscale", "linear")]
)
def test_the_value_and_both_gradients_are_those_of_dense_jax(method, trend):
    gp, X, y = problem(method, trend)
    value, (in_theta, in_y) = with_gradients(ours(gp))(THETA, y)
    exact, gradients = with_gradients(functools.partial(dense_log_likelihood, X, trend=trend))(THETA, y)
    # A KL of 0.01 moves the log-likelihood by about √(2 KL), and the whitened residuals by twice that.
    nats = 0.3 if method == "multiscale" else 1e-6
    assert abs(value - exact) < nats
    assert np.abs(in_theta - gradients[0]).max() < 2 * nats
    assert np.linalg.norm(in_y - gradients[1]) < nats / 10 * np.linalg.norm(in_y)


@pytest.mark.parametrize("method", METHODS)
def test_the_gradients_are_those_of_the_approximate_value(method):
    """A sampler conserves energy only then."""
    gp, X, y = problem(method, "linear")
    in_theta, in_y = map(np.asarray, with_gradients(ours(gp))(THETA, y)[1])
    rng = np.random.default_rng(1)

    def value(theta, y):
        return float(hk.jax.log_likelihood(gp, theta, y))

    step, move = 1e-4 * rng.standard_normal(3), rng.standard_normal(len(X))
    assert (value(THETA + step, y) - value(THETA - step, y)) / 2 == pytest.approx(in_theta @ step, rel=1e-4)
    assert (value(THETA, y + move) - value(THETA, y - move)) / 2 == pytest.approx(in_y @ move, rel=1e-7)


def test_a_batch_of_mean_models_is_differentiated():
    gp, X, y = problem("dense")

    def batch(likelihood):
        def loss(theta, rate):
            return -3 * likelihood(theta, y - jnp.sin(rate * X[:, 0]))

        thetas, rates = THETA + np.array([[0.0], [0.5]]), np.array([1.0, 2.0])
        inside = jax.vmap(jax.value_and_grad(loss, (0, 1)))
        outside = jax.grad(lambda rates: jax.vmap(loss, (None, 0))(THETA, rates).sum())
        return jax.tree.leaves(jax.jit(lambda: (inside(thetas, rates), outside(rates)))())

    for got, exact in zip(batch(ours(gp)), batch(functools.partial(dense_log_likelihood, X)), strict=True):
        np.testing.assert_allclose(got, exact, rtol=1e-9)


def test_each_evaluation_is_one_call_that_does_only_what_is_needed(monkeypatch):
    gp, _, y = problem("multiscale", "linear")
    backend, calls = type(gp._held), []
    sums, matrix = backend.sums, backend.matrix
    monkeypatch.setattr(backend, "sums", lambda *given: (calls.append(given[-1]), sums(*given))[1])
    monkeypatch.setattr(backend, "matrix", lambda *given: (calls.append("factor"), matrix(*given))[1])
    for function in (ours(gp), jax.value_and_grad(ours(gp)), with_gradients(ours(gp))):
        jax.block_until_ready(function(THETA, y))
    assert calls == [False, True, True, "factor"]


def test_one_compiled_function_is_differentiated_in_each_argument_in_turn():
    gp, _, y = problem("dense")
    exact, function = with_gradients(ours(gp))(THETA, y)[1], jax.jit(ours(gp))
    for arguments in [(0,), (0, 1), (1,), (0,)]:
        for argument, gradient in zip(arguments, jax.grad(function, arguments)(THETA, y), strict=True):
            np.testing.assert_allclose(gradient, exact[argument], rtol=1e-12)


def test_a_kernel_without_free_hyperparameters_has_a_gradient_in_y():
    x, y = np.linspace(0, 1, 20), np.arange(20.0)
    gp = hk.GaussianProcess(RBF(0.1, "fixed"), x, noise=0.5, offset=2.0)
    exact = -np.linalg.solve(RBF(0.1)(x[:, None]) + 0.5 * np.eye(20), y - 2)
    np.testing.assert_allclose(jax.grad(ours(gp), argnums=1)([], y), exact, rtol=1e-10)


def test_counts_have_a_gradient_in_theta_only():
    x = np.linspace(0, 1, 40)
    counts = np.random.default_rng(0).poisson(np.exp(1 + np.sin(6 * x))).astype(float)
    gp = hk.GaussianProcess(1.0 * RBF(0.2), x, likelihood="poisson")
    function, theta = jax.jit(jax.value_and_grad(ours(gp))), gp.kernel.theta + 0.3
    value, gradient = function(theta, counts)
    differences = [
        (gp.log_likelihood(counts, theta + step) - gp.log_likelihood(counts, theta - step)) / 2e-4
        for step in 1e-4 * np.eye(2)
    ]
    assert float(value) == pytest.approx(gp.log_likelihood(counts, theta), abs=1e-8)
    np.testing.assert_allclose(gradient, differences, rtol=1e-4)
    for wild in ([800.0, 0.0], [0.0, -800.0], [400.0, 0.0], [np.nan, 0.0]):
        value, gradient = function(np.array(wild), counts)
        assert value < -1000 and np.isfinite(gradient).all()
    with pytest.raises(ValueError, match='Only likelihood="gaussian" has a gradient in y'):
        with_gradients(ours(gp))(theta, counts)
    with pytest.raises(ValueError, match="y "):
        ours(gp)(theta, -counts)


@pytest.mark.parametrize("method", METHODS)
def test_wild_steps_are_refused_quietly(method):
    gp, _, y = problem(method, "linear")
    function = with_gradients(ours(gp))
    singular, overflowing = [0.0, 40.0, -90.0], [800.0, 0.0, 0.0]
    cases = [(theta, y) for theta in (singular, overflowing, [0, np.nan, 0], [0, 0, np.inf])]
    for theta, values in [*cases, (THETA, y * np.nan), (THETA, y * 1e200)]:
        value, (in_theta, in_y) = function(np.array(theta), values)
        assert value == -np.inf and not in_theta.any() and not in_y.any()
    for theta in THETA + np.vstack([size * np.eye(3) for size in (-800, -400, 400)]):
        value, gradients = function(theta, y)
        assert value < function(THETA, y)[0] and np.isfinite(np.concatenate(gradients)).all()


def test_a_failure_is_named_once():
    class Fussy(RBF):
        def __call__(self, X, Y=None, eval_gradient=False):
            if self.length_scale > 2:
                raise ValueError(f"{self.length_scale} is too long.")
            return super().__call__(X, Y, eval_gradient)

    gp = hk.GaussianProcess(Fussy(), np.arange(5.0), noise=0.1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        values = np.asarray(jax.vmap(ours(gp), (0, None))(np.arange(4.0), np.ones(5)))
    assert np.isfinite(values).tolist() == [True, False, False, False]
    (warning,) = caught
    assert "is too long. This was at theta = [1]" in str(warning.message)


def test_bad_arguments_are_refused_before_anything_runs():
    gp, _, y = problem("dense")
    for error, message, arguments in [
        (TypeError, "must be a hodlrkit.GaussianProcess", (KERNEL, THETA, y)),
        (ValueError, "each of the 3 entries of kernel.theta", (gp, y, y)),
        (ValueError, "use jax.vmap", (gp, np.tile(THETA, (2, 1)), y)),
        (TypeError, "theta must be real", (gp, THETA * 1j, y)),
        (ValueError, "NaN", (gp, THETA, y * np.nan)),
    ]:
        with pytest.raises(error, match=message):
            hk.jax.log_likelihood(*arguments)
    with pytest.raises(ValueError, match="each of the 60 points"):
        jax.jit(ours(gp))(THETA, y[1:])


def test_second_derivatives_and_forward_mode_are_refused():
    gp, _, y = problem("dense")
    for function in (ours(gp), jax.jit(ours(gp))):
        for second in (jax.hessian(function), jax.jacrev(jax.grad(function)), jax.hessian(function, 1)):
            with pytest.raises(TypeError, match="no second derivatives"):
                second(THETA, y)
    with pytest.raises(TypeError, match="forward-mode"):
        jax.jacfwd(ours(gp))(THETA, y)


def test_single_precision_is_refused_with_the_remedy():
    gp, _, y = problem("dense")
    jax.config.update("jax_enable_x64", False)
    with pytest.raises(ValueError, match='"jax_enable_x64", True'):
        hk.jax.log_likelihood(gp, THETA, y)


def test_no_digit_is_lost_on_a_thread_that_is_set_to_single_precision():
    """As under ``with jax.enable_x64()``, whenever JAX runs the callback on a thread of its own."""
    gp, _, y = problem("dense")
    compiled = jax.jit(ours(gp)).lower(THETA, y).compile()
    theta, values = jnp.asarray(THETA), jnp.asarray(y)
    jax.config.update("jax_enable_x64", False)
    with ThreadPoolExecutor(1) as pool:
        value = pool.submit(lambda: float(compiled(theta, values))).result()
    assert value == pytest.approx(gp.log_likelihood(y, THETA), rel=1e-13)


def test_jax_is_imported_on_first_need_and_its_absence_is_explained():
    code = """
import sys
from hodlrkit import *
import hodlrkit as hk
assert "jax" not in sys.modules
sys.modules["jax"] = None
hk.jax
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stderr.strip().endswith('pip install "hodlrkit[jax]"')


def test_nuts_finds_the_posterior_of_dense_quadrature():
    """The unknowns are the length scale and a constant mean, so both gradients steer."""
    rng = np.random.default_rng(0)
    X = rng.random((300, 1))
    y = np.linalg.cholesky(KERNEL(X)) @ rng.standard_normal(len(X)) + 1
    kernel = Matern(0.2, nu=1.5)
    gp = hk.GaussianProcess(kernel, X, noise=0.1, method="hodlr")
    assert gp._held.tree.depth > 0

    def model():
        theta = numpyro.sample("theta", numpyro.distributions.Normal(-1.0, 1.0))
        mean = numpyro.sample("mean", numpyro.distributions.Normal(0.0, 1.0))
        numpyro.factor("y", hk.jax.log_likelihood(gp, theta, y - mean))

    sampler = MCMC(NUTS(model, max_tree_depth=3), num_warmup=30, num_samples=200, progress_bar=False)
    sampler.run(jax.random.key(0))

    thetas, means = np.linspace(-4, 1, 60), np.linspace(-4, 5, 60)
    densities, residuals = [], y[:, None] - means
    for theta in thetas:
        A = kernel.clone_with_theta([theta])(X) + 0.1 * np.eye(len(X))
        misfit = (residuals * np.linalg.solve(A, residuals)).sum(axis=0) + np.linalg.slogdet(A)[1]
        densities.append(-(misfit + (theta + 1) ** 2 + means**2) / 2)
    weights = np.exp(densities - np.max(densities))
    for name, grid, marginal in [("theta", thetas, weights.sum(1)), ("mean", means, weights.sum(0))]:
        center = np.average(grid, weights=marginal)
        deviation = np.average((grid - center) ** 2, weights=marginal) ** 0.5
        scores = (np.asarray(sampler.get_samples()[name]) - center) / deviation
        # Each moment is within four of its Monte Carlo errors.
        for values, expected in [(scores, 0.0), (scores**2, 1.0)]:
            count = effective_sample_size(values[None])
            assert count > 40
            assert abs(values.mean() - expected) < 4 * values.std() / count**0.5
