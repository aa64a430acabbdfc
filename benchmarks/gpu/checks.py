"""Answers on the device, against mathematics, NumPy and SciPy. Each check is one program."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg
from jax import Array

import jaxcg

# The default holds a dense matrix for the first, and learns a diagonal for the second.
SMALL, LARGE = 20, 5000
MAXITER = 2000
TOLERANCES = {"float32": 1e-3, "float64": 1e-6}  # on the largest error, over the largest entry


class Comparison(NamedTuple):
    found: Array
    expected: np.ndarray
    success: Any = True
    tolerances: dict[str, float] = TOLERANCES


def _weights(n: int) -> np.ndarray:
    return np.geomspace(1, 30, n)


def _centres(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-2, 2, shape)


def bowl(x: Array, centre: Any, tilt: Any = 0.0) -> Array:
    """Convex, coupled and not quadratic. Its gradient at `centre` is `tilt`."""
    r = x - centre
    wells = _weights(x.size) * (r**2 / 2 + r**2 / (1 + jnp.sqrt(1 + r**2)))
    return jnp.sum(wells + tilt * r) + jnp.sum(jnp.diff(r) ** 2) / 2


def _inverse_hessian_times(v: np.ndarray) -> np.ndarray:
    """Of `bowl` at its centre, where it is tridiagonal."""
    diagonal = 2 * _weights(v.size) + np.r_[1, np.full(v.size - 2, 2), 1]
    return scipy.linalg.solveh_banded([np.full(v.size, -1.0), diagonal], v)


def _minimize(centre: Any, tilt: Any = 0.0, **options: Any) -> jaxcg.Result:
    return jaxcg.minimize(bowl, jnp.zeros(centre.shape), (centre, tilt), maxiter=MAXITER, **options)


def minimum(n: int, **options: Any) -> Comparison:
    res = _minimize(_centres(n), **options)
    return Comparison(res.x, _centres(n), res.success)


def preconditioned() -> Comparison:
    return minimum(LARGE, preconditioner=lambda v: v / _weights(LARGE))


def bounded(n: int) -> Comparison:
    # The tilt presses outwards on each variable at a bound, so `corner` meets the KKT conditions.
    corner = _centres(n).clip(-1, 1)
    res = _minimize(corner, corner - _centres(n), bounds=(-1, 1))
    return Comparison(res.x, corner, res.success & (jnp.abs(res.x) <= 1))


def mapped() -> Comparison:
    centres = _centres(300, SMALL)
    res = jax.jit(jax.vmap(_minimize))(centres)
    return Comparison(res.x, centres, res.success)


def derivative(n: int, forward: bool) -> Comparison:
    """The minimum moves against a tilt by the inverse Hessian, which is its own transpose."""

    def solution(tilt: Array) -> Array:
        return _minimize(_centres(n), tilt).x

    def product(v: Array) -> Array:
        if forward:
            return jax.jvp(solution, (jnp.zeros(n),), (v,))[1]
        return jax.vjp(solution, jnp.zeros(n))[1](v)[0]

    v = np.cos(np.arange(n))
    promised = {"float32": 1e-2, "float64": 1e-4}
    return Comparison(jax.jit(product)(v), -_inverse_hessian_times(v), tolerances=promised)


def trained(make: Callable[[], optax.GradientTransformation], steps: int = 200) -> Comparison:
    centre = _centres(LARGE)
    optimiser, loss = make(), partial(bowl, centre=centre)

    def step(_: Array, carry: Any) -> Any:
        x, state = carry
        value, grad = jax.value_and_grad(loss)(x)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(x, updates), state

    train = jax.jit(lambda x: jax.lax.fori_loop(0, steps, step, (x, optimiser.init(x)))[0])
    return Comparison(train(jnp.zeros(LARGE)), centre)


def _links() -> optax.GradientTransformation:
    return optax.chain(jaxcg.scale_by_cg("hfg"), optax.scale(-1), jaxcg.scale_by_line_search())


def called_back() -> Comparison:
    """The host sees every iteration in order, and stops the solve once it is near the minimum."""
    centre, seen = _centres(SMALL), []

    def watch(res: jaxcg.Result) -> bool:
        seen.append(int(res.nit))
        return bool(np.abs(np.asarray(res.x) - centre).max() < 1e-3)

    res = _minimize(centre, callback=watch)
    obeyed = res.status == jaxcg.Status.STOPPED and seen == list(range(1, int(res.nit) + 1))
    return Comparison(res.x, centre, obeyed, dict.fromkeys(TOLERANCES, 1e-3))


def matrix_fit() -> Comparison:
    """Wide enough for tensor cores, whose ten bits fall short of this tolerance."""
    rng = np.random.default_rng(0)
    a = rng.normal(size=(512, 64))
    b = a @ rng.normal(size=(64, 32)) + 0.1 * rng.normal(size=(512, 32))
    res = jaxcg.minimize(
        lambda w, a, b: jnp.mean((a @ w - b) ** 2), jnp.zeros((64, 32)), (a, b), maxiter=MAXITER
    )
    return Comparison(res.x, np.linalg.lstsq(a, b)[0], res.success, TOLERANCES | {"float32": 1e-4})


CHECKS: dict[str, Callable[[], Comparison]] = {
    "dense BFGS": partial(minimum, SMALL),
    "learnt diagonal": partial(minimum, LARGE),
    "matrix products": matrix_fit,
    "vmap": mapped,
    "reverse mode, small": partial(derivative, SMALL, forward=False),
    "forward mode, large": partial(derivative, LARGE, forward=True),
    "optax cg": partial(trained, jaxcg.cg),
    "callback": called_back,
    "bounds, large": partial(bounded, LARGE),
    "L-BFGS pairs": partial(minimum, LARGE, memory=5),
    "no metric": partial(minimum, LARGE, memory=0),
    "preconditioner": preconditioned,
    "strong_wolfe search": partial(minimum, SMALL, beta="hfg", line_search="strong_wolfe"),
    "wolfe search": partial(minimum, SMALL, beta="dy", line_search="wolfe"),
    "armijo search": partial(minimum, SMALL, beta="prp+", line_search="armijo"),
    "modified_armijo search": partial(minimum, SMALL, beta="fr", line_search="modified_armijo"),
    "exact search": partial(minimum, SMALL, beta="hs", line_search="exact"),
    "bounds, small": partial(bounded, SMALL),
    "forward mode, small": partial(derivative, SMALL, forward=True),
    "reverse mode, large": partial(derivative, LARGE, forward=False),
    "optax links": partial(trained, _links),
    "optax, no search": partial(
        trained, partial(jaxcg.cg, 0.01, beta="hus", line_search=None), 999
    ),
}
HEADER = ["Check", "Precision", "Outcome", "Error", "Tolerance"]
RIGHT = "right"


def judge(name: str, dtype: str) -> list[Any]:
    jax.config.update("jax_enable_x64", dtype == "float64")
    found, expected, success, tolerances = CHECKS[name]()
    error = float(np.abs(np.asarray(found) - expected).max() / np.abs(expected).max())
    outcome = RIGHT
    if not np.all(success):
        outcome = "wrong status"
    if found.dtype != dtype:
        outcome = f"wrong dtype, {found.dtype}"
    if not error <= tolerances[dtype]:
        outcome = "wrong answer"
    return [outcome, error, tolerances[dtype]]
