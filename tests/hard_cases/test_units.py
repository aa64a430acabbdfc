"""Variables far smaller than the first trial, which has unit length."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from tests.functions import rosenbrock


@pytest.mark.parametrize(("n", "beta"), [(4, "auto"), (4, "hfg"), (300, "auto")])
def test_rosenbrock_in_small_units(n, beta):
    x0 = np.random.default_rng(0).uniform(0.2, 1.6, n)

    def solve(unit):
        return jaxcg.minimize(lambda x: rosenbrock(x / unit), unit * x0, beta=beta, maxfev=2000)

    units = 10.0 ** -np.array([10, 15, 20, 40, 70])
    res = jax.vmap(solve)(units)
    assert res.success.all()
    assert_allclose(res.x / units[:, None], 1, atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("memory", [None, 0])
def test_a_plateau_below_the_start_is_not_taken_for_the_minimum(memory, dtype):
    """Two atoms too close together, in metres. At a metre apart their energy is lower, and flat."""
    bond = dtype(3.8e-10)

    def energy(distance):
        attraction = (bond / distance) ** 6
        return attraction * (attraction - 2)

    res = jaxcg.minimize(energy, jnp.asarray(0.8 * bond, dtype), memory=memory)
    assert res.success
    assert_allclose(res.x, bond, rtol=1e-4)


def test_a_trial_that_meets_gtol_is_taken_where_values_are_noise():
    """The first trial overshoots, and is steeper along the line than the start was."""
    start, trial = np.r_[1.1, np.full(9, 0.5)], np.full(10, -0.9)  # the gradients
    stiffness = (start - trial) / (start / np.linalg.norm(start))
    res = jaxcg.minimize(lambda x: 1e20 + stiffness @ x**2 / 2, start / stiffness, gtol=1.0)
    assert res.success and res.nfev == 2
    assert_allclose(res.jac, trial)
