"""The certifier alone, on points whose nature is known, on both sides of its switch to CG."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxcg.certify import Allowance, Problem, Verdict, certify
from jaxcg.certify.quadratic import MOST_FACTORISED
from jaxcg.spaces import Box

both_sides = pytest.mark.parametrize("n", [MOST_FACTORISED, MOST_FACTORISED + 1])


def finding(fun, x, exact=True, allowance=None, **fields):
    def product(x, v):
        return jax.jvp(jax.grad(fun), (x,), (v,))[1]

    problem = Problem(jax.value_and_grad(fun), fun, product if exact else None, x.dtype, **fields)
    return certify(problem, x, allowance=allowance)


@functools.partial(jax.jit, static_argnames="exact")
def on_a_quartic(h, units, centre, x, exact):
    def fun(x):
        z = x / units - centre
        return 1 + z @ h @ z / 2 + (z @ z) ** 2

    return finding(fun, x, exact, has_reliable_products=True)


def draw(seed, n, least):
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
    h = rotation * np.r_[least, np.geomspace(1, 100, n - 1)] @ rotation.T
    return h, 10 ** rng.uniform(-3, 3, n), 100 * rng.normal(size=n), rng.normal(size=n)


@both_sides
@pytest.mark.parametrize("exact", [True, False], ids=["exact", "differences"])
@given(seed=st.integers(0, 10**6))
def test_a_minimum_a_saddle_and_a_slope_in_any_units(n, exact, seed):
    h, units, centre, away = draw(seed, n, least=0.1)
    summary = on_a_quartic(h, units, centre, centre * units, exact).summary
    assert summary.verdict == Verdict.MINIMUM and (summary.usage.products > 0) == exact

    z = 1e-5 * away
    summary = on_a_quartic(h, units, centre, (centre + z) * units, exact).summary
    assert summary.verdict == Verdict.DESCENT
    assert_allclose(summary.decrement, z @ h @ z / 2, rtol=0.1)

    h = draw(seed, n, least=-0.1)[0]
    found = on_a_quartic(h, units, centre, centre * units, exact)
    z = found.step / units
    assert found.summary.verdict == Verdict.LOWER and z @ h @ z / 2 + (z @ z) ** 2 < 0


@both_sides
def test_where_the_curvature_is_zero(n):
    @jax.jit
    def at(cubic, quartic, bump, x0):
        def fun(x):
            flat = cubic * x[0] ** 3 + quartic * x[0] ** 4 + bump * jnp.exp(-(x[0] ** 2))
            return 1 + jnp.sum((x[1:] - 1) ** 2) + flat

        return finding(fun, jnp.ones(n).at[0].set(x0), has_reliable_products=True)

    assert at(0.0, 1.0, 0.0, 0.0).summary.verdict == Verdict.MINIMUM
    assert at(1.0, 0.0, 0.0, 0.0).summary.verdict == Verdict.LOWER  # an inflection
    assert at(0.0, -1.0, 0.0, 0.0).summary.verdict == Verdict.LOWER
    assert at(0.0, 0.0, -1.0, 100.0).summary.verdict == Verdict.LOWER  # a well, far from here
    assert at(0.0, 0.0, 1.0, 100.0).summary.verdict == Verdict.PLATEAU
    unused = at(0.0, 0.0, 0.0, 100.0)
    assert unused.summary.verdict == Verdict.MINIMUM
    assert np.flatnonzero(unused.undetermined).tolist() == [0]


def test_products_that_are_false_or_infinite_give_way_to_differences():
    def hidden(x):  # autodiff sees a curvature of 10, where it is −1
        return 1 + jnp.sum(11 * (x - jax.lax.stop_gradient(x)) ** 2 - x**2) / 2 + jnp.sum(x**4)

    def cusp(x):
        return jnp.sum((jnp.abs(x) + 0.0) ** 1.5)

    for fun, verdict in (hidden, Verdict.LOWER), (cusp, Verdict.MINIMUM):
        assert jax.jit(functools.partial(finding, fun))(np.zeros(2)).summary.verdict == verdict


def test_within_bounds_the_decrement_is_that_of_the_box():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(20, 9, 6)), rng.normal(size=(20, 9))

    @jax.jit
    @jax.vmap
    def summary(a, b, x):
        box = Box(jnp.zeros(()), jnp.full((), jnp.inf))
        return finding(
            lambda x: jnp.sum((a @ x - b) ** 2), x, space=box, has_reliable_products=True
        )[0]

    best = np.array([scipy.optimize.nnls(*pair)[0] for pair in zip(a, b, strict=True)])
    assert np.all(summary(a, b, best).verdict == Verdict.MINIMUM)
    assert np.all(summary(a, b, best + 1e-4).verdict == Verdict.DESCENT)


def test_it_keeps_to_its_allowance():
    calls = []

    def fun(x):
        jax.debug.callback(lambda: calls.append(None))
        return jnp.sum(x**4)

    at_most = jax.jit(lambda k: finding(fun, jnp.zeros(3), False, Allowance(evaluations=k)).summary)
    for allowed in (1, 2, 5, 12, 1000):
        calls.clear()
        usage = jax.block_until_ready(at_most(allowed)).usage
        assert len(calls) == usage.evaluations <= allowed and usage.is_spent == (allowed < 1000)


def test_a_large_batch_of_factorisations():
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (20_000, 3), p=[0.1, 0.9])

    def verdict(signs):
        return finding(lambda x: 1 + signs @ x**2, jnp.zeros(3), has_reliable_products=True)[
            0
        ].verdict

    expected = np.where((signs > 0).all(axis=1), Verdict.MINIMUM, Verdict.LOWER)
    assert np.array_equal(jax.jit(jax.vmap(verdict))(signs), expected)


def test_a_preconditioner_that_is_worse_than_none_changes_nothing():
    h, _, _, x = draw(0, 100, 1)
    found = finding(
        lambda x: 1 + x @ h @ x / 2,
        jnp.asarray(x),
        allowance=Allowance(products=200),
        preconditioner=lambda r: np.geomspace(1e-9, 1e9, 100) * r,
        has_reliable_products=True,
    )
    assert found.summary.decrement == pytest.approx(x @ h @ x / 2, rel=0.1)
