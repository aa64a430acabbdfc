"""A large batch is solved in groups, and each lane keeps its answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg import Status


def cube_root(c, **options):
    return jaxcg.minimize(lambda x: (x**4 / 4 - c * x, 2 * x), 1.0, has_aux=True, **options)


@pytest.mark.parametrize("lanes", [128, 331])
def test_a_large_batch_keeps_each_lanes_answer(lanes):
    c = np.linspace(2, 50, lanes)
    c[70] = np.nan
    assert ("scan" in str(jax.make_jaxpr(jax.vmap(cube_root))(c))) == (
        jax.default_backend() == "cpu"
    )
    res = jax.vmap(cube_root)(c)
    assert_array_equal(res.status == int(Status.NOT_FINITE), np.isnan(c))
    assert_allclose(res.x, np.where(np.isnan(c), 1, np.cbrt(c)), rtol=1e-7)
    assert_array_equal(res.aux, 2 * res.x)
    assert res.nfev[-1] == cube_root(c[-1]).nfev


@pytest.mark.cpu("only a CPU solves lanes in groups")
def test_large_lanes_are_solved_a_few_at_a_time():
    targets = np.random.default_rng(0).normal(size=(100, 200))

    @jax.jit
    @jax.vmap
    def solve(target):
        return jaxcg.minimize(lambda x: jnp.sum(jnp.cosh(x - target)), jnp.zeros(200)).x

    compiled = solve.lower(targets).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * 200 * 200 * 8  # a matrix per lane
    assert_allclose(compiled(targets), targets, atol=1e-6)


def test_large_batches_nest_and_differentiate():
    c = np.linspace(2, 50, 2 * 130).reshape(2, 130)
    slopes = jax.vmap(jax.vmap(jax.grad(lambda c: cube_root(c).x)))(c)
    assert_allclose(slopes, c ** (-2 / 3) / 3, rtol=1e-6)


def test_lanes_of_a_large_batch_can_name_their_axis():
    def solve(c):
        return jaxcg.minimize(lambda x: (x - jax.lax.pmean(c, "lanes")) ** 2, 0.0).x

    assert_allclose(jax.vmap(solve, axis_name="lanes")(np.arange(201.0)), 100)
