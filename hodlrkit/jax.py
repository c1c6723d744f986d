"""The log-likelihood of a ``GaussianProcess`` as a JAX function, for NumPyro and other samplers.

JAX sees one opaque call, a ``pure_callback``, which runs the process's own code on the CPU. Under
differentiation that call returns the gradients with the value, and a ``custom_vjp`` only scales them.

A callback runs on one of JAX's threads. It must not use JAX, which can deadlock there, and JAX leaves the
effect of an exception undefined. So whatever can be checked is checked before, while JAX traces the call.
"""

import functools
import math
import weakref
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from hodlrkit.gp._process import GaussianProcess, is_absurd
from hodlrkit.kernels._known_kernels import theta_size
from hodlrkit.support._checks import Array
from hodlrkit.support._errors import NotPositiveDefiniteError, each_warning_once, warn

try:
    import jax
    import jax.numpy as jnp
except ImportError as error:
    raise ImportError('hodlrkit.jax needs JAX. Run: pip install "hodlrkit[jax]"') from error

__all__ = ["log_likelihood"]

#: The warnings that each process has given.
_warned: weakref.WeakKeyDictionary[GaussianProcess, set[str]] = weakref.WeakKeyDictionary()


def log_likelihood(gp: GaussianProcess, theta: Any, y: Any) -> jax.Array:
    """Return ``gp.log_likelihood(y, theta)`` as a JAX scalar.

    It works under ``jit``, ``grad`` and ``vmap``, which evaluates a batch one member after another. There
    are no second derivatives, and no forward mode. JAX must be set to 64 bits.

    Parameters
    ----------
    gp : GaussianProcess
        The model. Under ``jit``, close over it or make it a static argument.
    theta : array of shape (p,)
        The logarithms of the free hyperparameters, as in ``gp.kernel.theta``. Their bounds play no part.
    y : array of shape (n,)
        The observations. Subtract a mean that is written in JAX, and the gradient reaches its parameters.
        Only the Gaussian likelihood has a gradient in y.

    Returns
    -------
    scalar
        −∞, with gradients of zero, where the covariance is not positive definite, and where ``theta`` or
        a traced y has overflowed or is NaN. A sampler then steps back.

    Examples
    --------
    >>> import jax, numpy as np, hodlrkit as hk
    >>> from sklearn.gaussian_process.kernels import RBF, WhiteKernel
    >>> jax.config.update("jax_enable_x64", True)
    >>> x = np.linspace(0, 10, 200)
    >>> gp = hk.GaussianProcess(RBF() + WhiteKernel(), x)
    >>> gradient = jax.grad(lambda theta: hk.jax.log_likelihood(gp, theta, np.sin(x)))(gp.kernel.theta)
    >>> np.allclose(gradient, gp.log_likelihood(np.sin(x), gradient=True)[1])
    True
    """
    if not isinstance(gp, GaussianProcess):
        raise TypeError(f"gp must be a hodlrkit.GaussianProcess, not {type(gp).__name__}.")
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise ValueError(
            "JAX is set to single precision, which is too coarse for a log-likelihood. Call "
            'jax.config.update("jax_enable_x64", True) or numpyro.enable_x64() before making any array, or '
            "set JAX_ENABLE_X64=1."
        )
    model = gp._setting.model
    theta = _as_vector(theta, theta_size(model.kernel), "theta", "entries of kernel.theta")
    is_y_known = not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(y))
    # The tree or the pattern is found here, where a failure may raise.
    if is_y_known:
        y = gp._checked(y)
        gp._held_for(y)
    elif gp._setting.family is None:
        gp._held  # noqa: B018
    return _differentiable(gp, theta, _as_vector(y, len(model.points), "y", "points"))


def _as_vector(values: Any, size: int, name: str, counted: str) -> jax.Array:
    array = jnp.atleast_1d(jnp.asarray(values))
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, not {array.dtype}.")
    if array.shape not in ((size,), (size, 1)):
        raise ValueError(
            f"{name} must have one value for each of the {size} {counted}, not the shape {array.shape}. "
            "For a batch, use jax.vmap."
        )
    # Without the copy, JAX 0.12 fails on jit(vmap(grad(...))) of a constant NumPy array.
    return array.astype(float).ravel().copy()


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _differentiable(gp: GaussianProcess, theta: jax.Array, y: jax.Array) -> jax.Array:
    return _call_back(_Evaluation(gp, gradients=0), theta, y)[0]


def _forward(gp: GaussianProcess, theta: Any, y: Any) -> tuple[jax.Array, list[jax.Array]]:
    """Each argument has a ``value``, and is ``perturbed`` if a derivative in it is wanted."""
    if y.perturbed and gp._setting.family is not None:
        raise ValueError(
            'Only likelihood="gaussian" has a gradient in y. Pass the observations as they are, and give the '
            "GaussianProcess the mean as its trend or offset."
        )
    value, *gradients = _call_back(_Evaluation(gp, gradients=2 if y.perturbed else 1), theta.value, y.value)
    # JAX mixes up the results if one compiled function returns now two gradients, and now one.
    return value, gradients if y.perturbed else [*gradients, jnp.zeros_like(y.value)]


def _backward(gp: GaussianProcess, gradients: list[jax.Array], cotangent: Any) -> tuple[Any, Any]:
    if isinstance(cotangent, jax.custom_derivatives.SymbolicZero):
        return None, None
    return cotangent * gradients[0], cotangent * gradients[1]


_differentiable.defvjp(_forward, _backward, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _call_back(evaluation: "_Evaluation", theta: jax.Array, y: jax.Array) -> list[jax.Array]:
    """Each float travels as two 32-bit words.

    ``with jax.enable_x64()`` holds for one thread only, so the callback's thread would round floats.
    """
    words = [jax.lax.bitcast_convert_type(each, np.uint32) for each in (theta, y)]
    shapes = [jax.ShapeDtypeStruct((*shape, 2), np.uint32) for shape in evaluation.shapes(theta, y)]
    results = jax.pure_callback(evaluation, shapes, *words, vmap_method="sequential")
    return [jax.lax.bitcast_convert_type(each, np.float64) for each in results]


def _refuse_second_derivatives(evaluation: "_Evaluation", primals: Any, tangents: Any) -> NoReturn:
    """JAX would take the words for constants, and so return a Hessian of zero."""
    raise TypeError("hodlrkit.jax.log_likelihood has no second derivatives. Take differences of jax.grad.")


_call_back.defjvp(_refuse_second_derivatives)


@dataclass(frozen=True)
class _Evaluation:
    """The callback. Equal ones share their compiled code, so a call outside ``jit`` compiles only once."""

    gp: GaussianProcess
    #: How many follow the value: none, that in theta, or those in theta and in y.
    gradients: int

    def shapes(self, theta: Any, y: Any) -> list[tuple[int, ...]]:
        return [(), theta.shape, y.shape][: 1 + self.gradients]

    def __call__(self, *words: Any) -> list[Array]:
        theta, y = (np.asarray(each).ravel().view(np.float64) for each in words)
        place = ", ".join(f"{entry:.3g}" for entry in theta)
        note = f"This was at theta = [{place}], and will not be repeated for this GaussianProcess."
        with each_warning_once(_warned.setdefault(self.gp, set()), note), np.errstate(all="ignore"):
            results = self._unless_impossible(theta, y)
        if results is None or not all(np.isfinite(each).all() for each in results):
            results = (-math.inf, *map(np.zeros, self.shapes(theta, y)[1:]))
        return [np.asarray(each, np.float64)[..., None].view(np.uint32) for each in results]

    def _unless_impossible(self, theta: Array, y: Array) -> tuple[Any, ...] | None:
        if not (np.isfinite(theta).all() and np.isfinite(y).all()):
            return None
        try:
            if self.gradients == 2:
                return self.gp._score_in_theta_and_y(y, theta)
            if self.gradients == 1:
                return self.gp.log_likelihood(y, theta, gradient=True)
            return (self.gp.log_likelihood(y, theta),)
        except NotPositiveDefiniteError:
            return None
        except (ValueError, ArithmeticError, MemoryError) as error:
            if not is_absurd(theta):
                warn(f"The log-likelihood failed, and counts as −∞. {type(error).__name__}: {error}")
            return None
