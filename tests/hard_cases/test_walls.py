"""Objectives that are quadratic up to a wall, a hole or the edge of their domain.

They invite `"auto"` to step to a minimiser that it has not evaluated, and that is not there.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import lambertw

import jaxcg
from jaxcg import Status

EDGE = 8.0


def barrier(x, c):
    return jnp.sum((x - c) ** 2 - 0.01 * jnp.log(EDGE - x)), x


def barrier_minimiser(c):
    return (c + EDGE - np.sqrt((c - EDGE) ** 2 + 0.02)) / 2


def wall(x, c):
    return jnp.sum((x - c) ** 2 + jnp.exp(5 * (x - EDGE))), x


def wall_minimiser(c):
    return c - lambertw(12.5 * np.exp(5 * (c - EDGE))).real / 5


def hinge(x, c):
    return jnp.sum((x - c) ** 2 + 1e4 * jnp.maximum(x - EDGE, 0) ** 2), x


def hinge_minimiser(c):
    return np.minimum(c, (c + 1e4 * EDGE) / (1 + 1e4))


def centres(lanes, n):
    return np.random.default_rng(0).uniform(5, 30, (lanes, n))


def assert_sound(res, fun, c):
    """No worse than the start, and the value, gradient and aux are those of `x`."""
    (value, _), gradient = jax.vmap(jax.value_and_grad(fun, has_aux=True))(res.x, c)
    # Not `res.fun`: on a GPU, the solver's program may round the value at the start differently.
    assert np.all(jax.vmap(fun)(res.x, c)[0] <= jax.vmap(fun)(np.zeros_like(c), c)[0])
    assert_allclose(res.fun, value, rtol=1e-12, equal_nan=False)
    assert_allclose(res.jac, gradient, rtol=1e-6, atol=1e-8, equal_nan=False)
    assert_array_equal(res.aux, res.x)


@pytest.mark.parametrize(
    ("fun", "minimiser", "n", "memory"),
    [
        (barrier, barrier_minimiser, 3, None),
        (barrier, barrier_minimiser, 3, 0),
        (wall, wall_minimiser, 5, None),
        (wall, wall_minimiser, 300, None),
        (hinge, hinge_minimiser, 5, None),
    ],
)
def test_the_minimum_is_found_at_the_wall(fun, minimiser, n, memory):
    c = centres(20, n)
    res = jax.vmap(lambda c: jaxcg.minimize(fun, np.zeros(n), c, has_aux=True, memory=memory))(c)
    assert res.success.all()
    assert_allclose(res.x, minimiser(c), atol=1e-5)
    assert_sound(res, fun, c)


@pytest.mark.parametrize("beta", ["auto", "hfg"])
def test_a_function_cut_off_by_a_constant_gets_no_false_success(beta):
    def solve(c, filling):
        def fun(x, c):
            return jnp.where(x.max() < EDGE, jnp.sum((x - c) ** 2), filling), x

        return jaxcg.minimize(fun, np.zeros(3), c, has_aux=True, beta=beta)

    c = np.array([[20.0, 3, 1]] * 3 + [[2.0, 3, 1]])
    res = jax.vmap(solve)(c, np.array([np.nan, np.inf, 1e10, np.nan]))
    assert res.status.tolist() == [Status.LINE_SEARCH_FAILED] * 3 + [Status.CONVERGED]
    assert_sound(res, lambda x, c: (jnp.sum((x - c) ** 2), x), c)
    assert res.x.max() < EDGE


@pytest.mark.parametrize("limit", ["maxfev", "maxiter"])
def test_no_limit_ends_a_solve_beyond_the_wall(limit):
    def solve(c, most):
        return jaxcg.minimize(barrier, np.zeros(3), c, has_aux=True, **{limit: most})

    c, most = np.repeat(centres(5, 3), 20, axis=0), np.tile(np.arange(1, 21), 5)
    res = jax.vmap(solve)(c, most)
    assert np.all(np.array(res.nfev if limit == "maxfev" else res.nit) <= most)
    assert_sound(res, barrier, c)


def test_a_solve_in_chunks_never_pauses_beyond_the_wall():
    solver, c = jaxcg.Solver(barrier, has_aux=True), centres(20, 3)
    state = jax.vmap(lambda c: solver.init(np.zeros(3), c))(c)
    step = jax.jit(jax.vmap(solver.step))
    while not state.done.all():
        state = step(state, c)
        assert state.x.max() < EDGE
    assert_allclose(state.x, barrier_minimiser(c), atol=1e-5)
