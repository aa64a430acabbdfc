"""The default's restart for a direction that was built on another quadratic."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg

STIFFNESS = np.repeat(np.geomspace(1, 1e4, 4), 75)


def huber(x):
    """Exactly quadratic in the unit box, with four distinct eigenvalues."""
    return STIFFNESS @ jnp.where(abs(x) <= 1, x**2 / 2, abs(x) - 0.5)


@pytest.mark.parametrize("seed", range(3))
def test_cg_is_restarted_once_the_function_has_become_quadratic(seed):
    # There a fresh CG ends in four steps. One that goes on gains a digit in about √10⁴ steps.
    x0 = np.random.default_rng(seed).uniform(-3, 3, 300)
    res = jaxcg.minimize(huber, x0, memory=0, gtol=1e-10)
    assert res.success and res.nit < 100
    assert_allclose(res.x, 0, atol=1e-10)


@given(st.integers(0, 2**31), st.floats(-30, 30))
def test_linear_cg_is_never_restarted(seed, exponent):
    rng = np.random.default_rng(seed)
    stiffness, scale = 10 ** rng.uniform(0, 4, 300), 10.0**exponent
    res = jaxcg.minimize(
        lambda x, stiffness: stiffness @ (x - 1) ** 2,
        rng.normal(size=300),
        args=(scale * stiffness,),
        memory=0,
        maxiter=60,
        history=True,
    )
    assert res.nit == 60 and not res.history.restart[2:].any()


def test_the_worst_deviation_survives_a_pause():
    x0 = np.random.default_rng(0).uniform(-3, 3, 300)
    solver = jaxcg.Solver(huber, memory=0, gtol=1e-10)
    state = solver.init(x0)
    whole = solver.run(state)
    while not state.done:
        state = jax.tree.map(jnp.array, solver.step(state))
    assert state.nit == whole.nit
    assert_array_equal(state.x, whole.x)
