"""A `memory` beyond what could be used, or could fit."""

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import jaxcg
from tests.functions import START, bowl, rosenbrock


@pytest.mark.parametrize("memory", [30_000, 100_000, 10**30])
def test_minimize_keeps_no_more_than_it_could_use(memory):
    solve = jax.jit(lambda x: jaxcg.minimize(rosenbrock, x, memory=memory).x).lower(START).compile()
    assert solve.memory_analysis().temp_size_in_bytes < 1e8
    assert_allclose(solve(START), 1, atol=1e-6)


@pytest.mark.parametrize(
    ("memory", "n", "pairs"),
    [
        (50, 10, 50),
        (30_000, 10, 30_000),
        (100_000, 10, 1000),
        (100_000, 3000, 6000),
        (10, 10**9, 10),
    ],
)
def test_an_optax_state_that_could_have_been_saved_keeps_its_shapes(memory, n, pairs):
    state = jax.eval_shape(jaxcg.scale_by_cg(memory=memory).init, jax.ShapeDtypeStruct((n,), float))
    assert state.direction.memory.s.shape == (pairs, n)


def test_pairs_that_cannot_fit_are_refused():
    x, memory, limit = jnp.zeros(10**6), 100_000, 2**32 * jax.device_count()
    for start in (
        lambda: jaxcg.minimize(bowl, x, memory=memory),
        lambda: jaxcg.Solver(bowl, memory=memory).init(x),
        lambda: jaxcg.cg(memory=memory).init(x),
    ):
        with pytest.raises(ValueError, match=f"memory is too large.*limit is {limit:,}"):
            start()
