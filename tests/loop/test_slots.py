"""A large batch is solved in slots, and each lane keeps its answer."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg import Status
from jaxcg._xla.column_major import column_major
from jaxcg.loop import Loop, fused
from tests.functions import rosenbrock


def cube_root(c, **options):
    return jaxcg.minimize(lambda x: (x**4 / 4 - c * x, 2 * x), 1.0, has_aux=True, **options)


def test_a_large_batch_keeps_each_lanes_answer():
    c = np.linspace(2, 50, 331)
    c[70] = np.nan
    res = jax.vmap(cube_root)(c)
    assert_array_equal(res.status == int(Status.NOT_FINITE), np.isnan(c))
    assert_allclose(res.x, np.where(np.isnan(c), 1, np.cbrt(c)), rtol=1e-7)
    assert_array_equal(res.aux, 2 * res.x)
    assert res.nfev[-1] == cube_root(c[-1]).nfev


@pytest.mark.cpu("only a CPU solves lanes in slots")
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
    c = np.linspace(2, 50, 2 * 210).reshape(2, 210)
    slopes = jax.vmap(jax.vmap(jax.grad(lambda c: cube_root(c).x)))(c)
    assert_allclose(slopes, c ** (-2 / 3) / 3, rtol=1e-6)


def test_lanes_of_a_large_batch_can_name_their_axis():
    def solve(c):
        return jaxcg.minimize(lambda x: (x - jax.lax.pmean(c, "lanes")) ** 2, 0.0).x

    assert_allclose(jax.vmap(solve, axis_name="lanes")(np.arange(301.0)), 150)


@jax.jit
@jax.vmap
def count_down(number):
    """The sum of 1 to `number`, in that many passes, and the passes made while it had a slot."""

    def step(_, state):
        left, total, passes = state
        return jnp.maximum(left - 1, 0), total + left, passes + 1

    loop = Loop(
        start=lambda n: (n, 0 * n, 0 * n),
        is_stepping=lambda state: state[0] > 0,
        step=step,
        is_waiting=lambda state: state[0] < 0,
        review=lambda _, state: state,
        finish=lambda _, state: state[1:],
    )
    return fused.run(loop._replace(lane_size=lambda _: 10**6), number)


@given(arrays(np.int64, 50, elements=st.integers(0, 99)))
def test_every_lane_is_run_to_its_own_end(numbers):
    assert_array_equal(count_down(numbers)[0], numbers * (numbers + 1) // 2)


@pytest.mark.cpu("only a CPU solves lanes in slots")
def test_a_slow_lane_holds_up_only_its_own_slot():
    """Two slow lanes leave seven of the nine slots to lanes that need ten passes each.

    A plain loop would finish one of those every ten passes. To do no worse, seven slots may keep
    each for seventy, however slow the slow lanes are.
    """
    is_slow = np.isin(np.arange(50), [0, 20])
    slow, slower = (np.asarray(count_down(np.where(is_slow, n, 10))[1]) for n in (1000, 10_000))
    is_replaced = ~is_slow & (np.arange(50) < 50 - 7)  # no lane waits for the last seven's slots
    assert_array_equal(slow[is_replaced], slower[is_replaced])
    assert slower[is_replaced].max() <= 7 * 10


@pytest.mark.parametrize("options", [{}, {"memory": 3, "bounds": (-2, 0.8)}], ids=str)
def test_a_lane_takes_the_steps_that_it_would_alone(options):
    def solve(x0):
        return jaxcg.minimize(rosenbrock, x0, maxiter=8, **options)

    starts = np.random.default_rng(0).uniform(-2, 0.8, (210, 3))
    compiled = jax.jit(jax.vmap(solve)).lower(starts).compile()
    batch = compiled(starts)
    for lane in (0, 105, 209):
        alone = solve(starts[lane])
        assert batch.nfev[lane] == alone.nfev
        assert_allclose(batch.x[lane], alone.x, atol=1e-8)
    if jax.default_backend() == "cpu":
        # Lanes are the last axis.
        assert re.search(r"f64\[3,72\]\S* fusion", compiled.as_text())


def test_column_major_order_changes_no_result():
    def function(matrices, wide, shared):
        def step(carry):
            count, m = carry
            v = jnp.sum(m * shared[None], axis=2) - jnp.max(m, axis=1)[:, :1]
            m = lax.cond(count % 2 == 0, lambda: m + v[:, :, None], lambda: m[:, ::-1] / 2)
            return count + 1, jnp.where(m > 0, m, jnp.sin(m) + wide[:, None, :3])

        return lax.while_loop(lambda carry: carry[0] < 4, step, (0, matrices))[1]

    rng = np.random.default_rng(0)
    args = [rng.normal(size=shape) for shape in [(5, 2, 3), (5, 40), (2, 3)]]
    assert_allclose(jax.jit(lambda *a: column_major(function, *a))(*args), function(*args))
