"""The diagonal that "auto" learns: for CG when there are many variables, and for L-BFGS."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxcg
import jaxcg.problems
from tests.frontends.test_optax import train


def bowl(x, stiffness):
    return jnp.sum(stiffness * jnp.abs(x - 1) ** 2)


@pytest.mark.parametrize("options", [{}, {"memory": 5}, {"bounds": (0, None)}], ids=str)
def test_scales_are_learnt(options):
    res = jaxcg.minimize(bowl, np.zeros(1000), args=(np.geomspace(1, 1e10, 1000),), **options)
    assert res.success and res.nit < 1000  # plain CG needs about √1e10
    assert_allclose(res.x, 1, atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("level", [1e-25, 1, 1e25])
@pytest.mark.parametrize("memory", [None, 8])
def test_they_are_learnt_at_any_level_of_the_function(level, dtype, memory):
    stiffness = np.geomspace(level, 1e6 * level, 300, dtype=np.float32)
    res = jaxcg.minimize(bowl, np.zeros(300, dtype), (stiffness,), gtol=1e-3 * level, memory=memory)
    assert res.success and res.nit < 300  # plain CG needs about √1e6
    assert_allclose(res.x, 1, atol=1e-3)


@pytest.mark.parametrize("memory", [None, 8])
def test_each_lane_and_each_leaf_learns_its_own(memory):
    def solve(stiffness):
        def fun(tree):
            return bowl(tree["a"], stiffness[:100]) + bowl(tree["b"], stiffness[100:])

        return jaxcg.minimize(fun, {"a": jnp.zeros(100), "b": jnp.zeros(200)}, memory=memory)

    rising = np.geomspace(1, 1e8, 300)
    res = jax.vmap(solve)(np.stack([rising, rising[::-1], np.ones(300)]))
    assert res.success.all() and res.nit.max() < 300
    assert_allclose(np.hstack([res.x["a"], res.x["b"]]), 1, atol=1e-5)


@pytest.mark.parametrize("memory", [None, 8])
def test_a_scale_is_found_behind_coupling(memory):
    units = 10 ** np.random.default_rng(0).uniform(-3, 0, 1000)
    target = np.random.default_rng(1).normal(size=1000)

    def smoothing(z):
        return jnp.sum(jnp.diff(units * z) ** 2) + 0.01 * jnp.sum((units * z - target) ** 2)

    res = jaxcg.minimize(smoothing, np.zeros(1000), gtol=1e-9, memory=memory)
    differences = np.diff(np.eye(1000), axis=0)
    best = np.linalg.solve(differences.T @ differences + 0.01 * np.eye(1000), 0.01 * target)
    assert res.success and res.nit < 1000  # the condition number is about 1e8
    assert_allclose(units * res.x, best, atol=1e-4)


def test_scales_are_learnt_among_active_bounds():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(600, 300)) * 10 ** rng.uniform(-3, 2, 300)
    b = rng.normal(size=600)
    res = jaxcg.minimize(lambda x: jnp.sum((matrix @ x - b) ** 2), np.ones(300), bounds=(0, None))
    assert res.success and res.nit < 1000  # the condition number is about 1e10
    assert_allclose(res.x, scipy.optimize.nnls(matrix, b)[0], rtol=1e-4)  # so zeros are exact


def test_the_optax_default_learns_scales():
    stiffness = np.geomspace(1, 1e8, 300).reshape(20, 15)
    x, _ = train(jaxcg.cg(), lambda x: bowl(x, stiffness), jnp.zeros((20, 15)), 100)
    assert_allclose(x, 1, atol=1e-6)


def test_learnt_scales_are_differentiable_beside_a_variable_that_never_moves():
    stiffness = np.r_[0, np.geomspace(1, 1e4, 30)]

    @jax.jit
    def reached(rate):
        opt = optax.chain(jaxcg.scale_by_cg(memory=5), optax.scale(-rate))
        return bowl(train(opt, lambda x: bowl(x, stiffness), jnp.zeros(31), 8)[0], 1)

    difference = (reached(0.5 + 1e-6) - reached(0.5 - 1e-6)) / 2e-6
    assert_allclose(jax.grad(reached)(0.5), difference, rtol=1e-5)


def test_linear_cg_is_left_alone_where_there_is_no_scale():
    # A string pulled at one end. Linear CG takes n iterations, and any restart sets it back.
    n = 1000

    def energy(x):
        return jnp.sum(jnp.diff(jnp.pad(x, 1)) ** 2) / 2 - x[0]

    res = jaxcg.minimize(energy, np.zeros(n))
    assert res.success and res.nit <= n + 1
    assert_allclose(res.x, np.arange(n, 0, -1) / (n + 1), atol=1e-6)


def test_weights_that_chase_a_front_cost_little():
    # The chained Rosenbrock function is solved one variable after another.
    def chain(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[1:] - 1) ** 2)

    x0 = np.arange(1, 501) / 501
    learning, plain = (jaxcg.minimize(chain, x0, memory=m, gtol=1e-6) for m in (None, 0))
    assert learning.success and plain.success
    assert int(learning.nfev) < 1.15 * int(plain.nfev)


def test_weights_do_not_go_on_chasing_their_own_restarts():
    wolfe = jaxcg.problems.get("wolfe", 10_000)
    learning, plain = (jaxcg.minimize(wolfe.fun, wolfe.x0, memory=m, gtol=1e-6) for m in (None, 0))
    assert learning.success and plain.success
    assert int(learning.nfev) < 2 * int(plain.nfev)


def test_the_level_of_the_weights_does_not_drift(monkeypatch):
    monkeypatch.setattr("jaxcg.frontends.options.work", lambda _: 0)  # sines would pay for pairs

    # Each hump that a variable crosses changes its curvature, so weights are adopted many times.
    def humps(x):
        waves = jnp.sin(20 * x) ** 2
        return jnp.sum(waves[1:] * waves[:-1]) + 0.1 * jnp.sum(x**2)

    solver = jaxcg.Solver(humps, maxiter=1000)
    state, levels = solver.init(np.r_[-506, np.full(999, -506.2)]), []
    while not state.done:
        state = solver.step(state, iterations=20)
        levels.append(np.log10(state.direction.memory.weights).mean())
    assert 0 < np.abs(levels).max() < 6


@pytest.mark.usefixtures("float32_mode")
@pytest.mark.parametrize("memory", [None, 8])
def test_a_variable_whose_steps_are_lost_to_rounding_is_not_frozen(memory):
    rng = np.random.default_rng(0)
    units = (10 ** rng.uniform(-3, 1, 600)).astype(np.float32)

    def pairs(z):
        a, b = (units * z).reshape(2, -1)
        return jnp.sum((a**2 - b) ** 2 + 100 * (1 - a) ** 2)

    x0 = rng.uniform(-2.4, -1.6, 600).astype(np.float32) / units
    res = jaxcg.minimize(pairs, x0, memory=memory)
    assert res.success and res.nit < 1500
    assert_allclose(units * res.x, 1, atol=1e-3)
