"""What a sampler pays for one likelihood on a line: against dense JAX, tinygp and george.

Dense JAX runs once, in a process of its own, since it takes many gigabytes. --quick checks the script.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from _job import NOISE, line, rough_line
from _measure import in_child, medians, timed
from sklearn.gaussian_process.kernels import WhiteKernel

import hodlrkit as hk

jax.config.update("jax_enable_x64", True)


def process_and_data(problem):
    """The process with a free variance, length scale and noise; its points; and a draw from it."""
    points = problem.data()[0]
    gp = hk.GaussianProcess(1.0 * problem.kernel + WhiteKernel(NOISE), points, method="hodlr")
    return gp, points[:, 0], gp.sample(rng=0)[0]


def dense_jax(theta, x, y):
    variance, length, noise = jnp.exp(theta)
    r = 3**0.5 * jnp.abs(x[:, None] - x) / length
    L = jnp.linalg.cholesky(variance * (1 + r) * jnp.exp(-r) + noise * jnp.eye(len(x)))
    whitened = jax.scipy.linalg.solve_triangular(L, y, lower=True)
    return -(whitened @ whitened + len(x) * np.log(2 * np.pi)) / 2 - jnp.log(L.diagonal()).sum()


def quasiseparable(theta, x, y):
    import tinygp

    variance, length, noise = jnp.exp(theta)
    kernel = tinygp.kernels.quasisep.Matern32(length, jnp.sqrt(variance))
    return tinygp.GaussianProcess(kernel, x, diag=noise, assume_sorted=True).log_probability(y)


def compiled_gradient(function, *arguments):
    """A call that returns the value and its gradient in the first argument, with JAX's compilation done."""
    arrays = [jnp.asarray(each) for each in arguments]
    compiled = jax.jit(jax.value_and_grad(function)).lower(*arrays).compile()
    return lambda: jax.device_get(compiled(*arrays))


def dense_once(theta, x, y):
    return timed(compiled_gradient(dense_jax, theta, x, y))


def gradients(problem):
    gp, x, y = process_and_data(problem)
    theta = gp.kernel.theta + 0.1
    calls = {
        "gp.log_likelihood": lambda: gp.log_likelihood(y, theta, gradient=True),
        "hodlrkit.jax": compiled_gradient(lambda theta, y: hk.jax.log_likelihood(gp, theta, y), theta, y),
        "tinygp, quasiseparable": compiled_gradient(quasiseparable, theta, x, y),
    }
    answers = {name: call() for name, call in calls.items()}
    seconds = dict(zip(calls, medians(*calls.values(), rounds=9, repeats=7), strict=True))
    try:
        (seconds["dense JAX"], answers["dense JAX"]), _ = in_child(dense_once, theta, x, y, seconds=600)
    except ChildProcessError as error:
        print(f"Dense JAX {error}.\n")
    # tinygp is exact for this kernel.
    exact_value, exact_gradient = answers["tinygp, quasiseparable"]
    print(f"Value and gradient in three hyperparameters, {problem.name}\n")
    print("| By | Time (ms) | Over hodlrkit.jax | Value, from tinygp's | Gradient, from tinygp's |")
    print("|---|---|---|---|---|")
    for name, (value, gradient) in answers.items():
        times = f"{1e3 * seconds[name]:,.1f} | {seconds[name] / seconds['hodlrkit.jax']:,.2f}"
        gaps = f"{abs(value - exact_value):.0e} | {np.abs(gradient - exact_gradient).max():.0e}"
        print(f"| {name} | {times} | {gaps} |", flush=True)


def values(problem):
    import george

    gp, x, y = process_and_data(problem)
    theta = gp.kernel.theta + 0.1
    kernel = 1.0 * george.kernels.ExpSquaredKernel(1.0)
    solver = {"solver": george.HODLRSolver, "min_size": 50, "tol": problem.tol}
    peer = george.GP(kernel, white_noise=0.0, fit_white_noise=True, **solver)

    def by_george():
        # Its parameters are the logarithms of the noise, the variance and the squared length scale.
        peer.set_parameter_vector([theta[2], theta[0], 2 * theta[1]])
        peer.compute(x)
        return peer.log_likelihood(y)

    calls = {"gp.log_likelihood": lambda: gp.log_likelihood(y, theta), "george, HODLR": by_george}
    answers = [call() for call in calls.values()]
    # A sampler calls back to back. On a virtual machine, our first call after a pause can take twice as long.
    seconds = medians(*calls.values(), repeats=3)
    print(f"\nValue at new hyperparameters, {problem.name}\n")
    print("| By | Time (ms) | Over ours | Log-likelihood |\n|---|---|---|---|")
    for name, spent, value in zip(calls, seconds, answers, strict=True):
        print(f"| {name} | {1e3 * spent:,.1f} | {spent / seconds[0]:.1f} | {value:,.5f} |")


if __name__ == "__main__":
    is_quick = "--quick" in sys.argv
    gradients(rough_line(2000 if is_quick else 10_000))
    values(line(5000 if is_quick else 10**5))
