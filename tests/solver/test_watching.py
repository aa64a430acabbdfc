"""Watching a solve, or bounding it by infinity, does not change it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg import Status
from tests.functions import rosenbrock
from tests.hard_cases.test_walls import assert_sound, barrier, centres

STIFFNESS = np.r_[np.linspace(1, 2, 270), np.geomspace(1e2, 1e9, 30)]
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(300, 300)))[0]


def outliers(x):
    """A quadratic that CG solves only with exact steps, which "auto" gets by interpolating."""
    return STIFFNESS @ (ROTATION @ (x - 1)) ** 2


def solve(**options):
    return jaxcg.minimize(outliers, jnp.zeros(300), gtol=1e-4, memory=0, **options)


@pytest.mark.parametrize(
    "options", [{"callback": lambda _: None}, {"progress": True}, {"history": True}], ids=list
)
def test_a_watched_solve_takes_the_same_steps(options):
    plain, watched = solve(), solve(**options)
    assert plain.success and (watched.nit, watched.nfev) == (plain.nit, plain.nfev)
    assert_array_equal(watched.x, plain.x)


@pytest.mark.parametrize("n", [6, 300])
def test_infinite_bounds_are_no_bounds(n):
    def solve(**options):
        return jaxcg.minimize(rosenbrock, np.linspace(-1, 0, n), **options)

    for bounds in (-np.inf, np.inf), [(None, None)] * n:
        assert_array_equal(solve(bounds=bounds).x, solve().x)


def test_cg_loses_little_to_bounds_that_it_never_meets():
    boxed = jax.jit(lambda bound: solve(bounds=(-bound, bound)))
    for res in boxed(np.inf), boxed(1e3):
        assert res.success and int(res.nfev) < 1.25 * int(solve().nfev)  # rounding moves it a tenth


def test_interpolation_stays_inside_the_box():
    seen = []
    res = jaxcg.minimize(
        lambda x: jnp.sum((x - 100) ** 2),
        np.zeros(2),
        bounds=(None, 7),
        memory=0,
        callback=seen.append,
    )
    assert res.success and res.x.tolist() == [7, 7] and max(it.x.max() for it in seen) == 7


def test_a_callback_sees_true_values_at_interpolated_iterates():
    def f(x):  # near enough to a quadratic to be taken for one
        return jnp.sum(np.geomspace(1, 100, 20) * (x**2 + 1e-4 * x**4)), 2 * x

    seen = []
    res = jaxcg.minimize(f, np.ones(20), has_aux=True, memory=0, callback=seen.append)
    assert [it.nit for it in seen] == list(range(1, res.nit + 1))
    assert int(res.nfev) < 1.5 * int(res.nit)  # so it did interpolate
    for it in seen:
        (value, aux), g = jax.value_and_grad(f, has_aux=True)(it.x)
        assert_allclose(np.r_[it.fun, it.jac, it.aux], np.r_[value, g, aux], rtol=1e-13)


def test_a_callback_never_stops_a_solve_on_an_estimate_or_beyond_a_wall():
    def stopped(c, last):
        def fun(x):
            return barrier(x, c)[0], (x, last)

        res = jaxcg.minimize(
            fun, np.zeros(3), has_aux=True, callback=lambda it: it.nit >= it.aux[1]
        )
        return jaxcg.Result(**vars(res) | {"aux": res.aux[0]})

    c, last = np.repeat(centres(4, 3), 3, axis=0), np.tile([1, 2, 3], 4)
    res = jax.vmap(stopped)(c, last)
    assert (res.status == Status.STOPPED).all()
    assert_array_equal(res.nit, last)
    assert_sound(res, barrier, c)
