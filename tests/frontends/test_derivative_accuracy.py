"""A derivative is right or NaN in any units, and NaN only if the problem is ill-conditioned."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcg
from tests.functions import random_spd

# In decades: the condition that must get a derivative, the most tried, and the range of units.
DECADES = {np.float32: (3, 6.5, 12), np.float64: (10, 13, 100)}


@jax.jit
def products(h, t, t_dot, b_dot, cotangent):
    """Derivatives of the minimiser `t + H⁻¹ b` at `b = 0`, where the solve starts at its answer."""

    def solution(centre, b):
        return jaxcg.minimize(
            lambda x: (x - centre) @ (h @ (x - centre)) / 2 - b @ x, t, beta="fr"
        ).x

    zero = jnp.zeros_like(t)
    by_t, by_b = jax.vmap(jax.linearize(solution, t, zero)[1])(
        jnp.stack([t_dot, zero]), jnp.stack([zero, b_dot])
    )
    return by_t, by_b, jax.vjp(solution, t, zero)[1](cotangent)[1]


@pytest.mark.parametrize(("n", "examples"), [(2, 150), (20, 60), (70, 12), (210, 12)])
@pytest.mark.parametrize("dtype", DECADES)
def test_random_systems_against_numpy(dtype, n, examples):
    easy, hardest, widest = DECADES[dtype]
    easy = easy if n <= 200 else min(easy, 4)  # beyond, CG on an even spectrum runs out of steps

    @settings(max_examples=examples)
    @given(st.integers(0, 2**31))
    def check(seed):
        rng = np.random.default_rng(seed)
        decades = rng.uniform(0, rng.choice([easy, hardest]))
        units = 10 ** (rng.uniform(0, widest) * rng.uniform(-1, 1, n))
        h = (random_spd(seed, n, 10**decades)[0] / 10**decades / np.outer(units, units)).astype(
            dtype
        )
        h = (h + h.T) / 2
        t, t_dot = (rng.normal(size=(2, n)) * units).astype(dtype)
        b_dot, cotangent = (rng.normal(size=(2, n)) / units).astype(dtype)
        inverse = np.linalg.inv(h * np.outer(units, units))
        expected = t_dot / units, inverse @ (b_dot * units), inverse @ (cotangent * units)
        for found, exact in zip(products(h, t, t_dot, b_dot, cotangent), expected, strict=True):
            error = np.asarray(found) / units - exact
            assert np.linalg.norm(np.nan_to_num(error)) <= 0.02 * np.linalg.norm(exact)
            assert decades > easy or not np.isnan(error).any()

    check()


def test_ridge_regression_on_raw_columns(float32_mode):
    rng = np.random.default_rng(0)
    x = rng.uniform([1, 1, 0, 500, 2e4], [1, 6, 80, 4000, 2e5], (30, 400, 5))
    y = x @ [50, 10, -0.5, 0.1, 5e-4] + 20 * rng.normal(size=(30, 400))

    def validation(penalty, x, y):
        res = jaxcg.minimize(
            lambda w: jnp.mean((x[:200] @ w - y[:200]) ** 2) + penalty * w @ w, jnp.zeros(5)
        )
        return jnp.mean((x[200:] @ res.x - y[200:]) ** 2)

    def exact(x, y):
        h = x[:200].T @ x[:200] / 200 + 0.1 * np.eye(5)
        w = np.linalg.solve(h, x[:200].T @ y[:200] / 200)
        return -2 * (x[200:] @ w - y[200:]) @ x[200:] @ np.linalg.solve(h, w) / 200

    found = jax.jit(jax.vmap(jax.grad(validation), (None, 0, 0)))(0.1, x, y)
    assert_allclose(found, list(map(exact, x, y)), rtol=0.01)


def both_modes(function, t):
    return jax.jit(lambda t: (jax.jacfwd(function)(t), jax.jacrev(function)(t)))(t)


@pytest.mark.parametrize("n", [4, 240])
def test_stiff_rows_do_not_hide_soft_ones(n, float32_mode):
    stiffness = jnp.geomspace(1e-10, 1e15, n // 2)

    def solution(t):  # pairs of coupled variables, each least at t
        def f(x):
            return stiffness @ ((x[0] - t) ** 2 + 9 * (x[0] - x[1]) ** 2)

        return jaxcg.minimize(f, jnp.full((2, n // 2), 2.0), beta="fr").x

    assert_allclose(both_modes(solution, 2.0), 1, rtol=1e-3)


def test_an_entry_lost_in_rounding_is_nan(float32_mode):
    h = jnp.array([[1, 3e7], [3e7, 1e16]])

    def solution(t):
        return jaxcg.minimize(lambda x: (x - t) @ h @ (x - t), jnp.ones(2), beta="fr").x

    soft, stiff = jax.jit(jax.jacfwd(solution))(1.0)
    assert np.isnan(soft) and stiff == pytest.approx(1)


def test_a_valley_too_narrow_for_float32_is_not_taken_for_a_symmetry(float32_mode):
    columns = np.vander(np.linspace(1985, 2024, 40), 3)

    def fitted(y):
        return (
            columns[3] @ jaxcg.minimize(lambda p: jnp.sum((columns @ p - y) ** 2), jnp.zeros(3)).x
        )

    assert np.isnan(both_modes(fitted, jnp.zeros(40))).all()


@pytest.mark.parametrize(("n", "count"), [(5, 40), (70, 3)])
def test_raw_powers_are_a_valley_and_redundant_columns_a_symmetry(n, count, float32_mode):
    rng, m = np.random.default_rng(0), 3 * n + 45

    def designs(columns):
        own = [np.c_[np.ones(m), columns(rng.uniform(290, 310, (m, 1)))] for _ in range(count)]
        return np.float32([np.c_[a, rng.normal(size=(m, n - a.shape[1]))] for a in own])

    @jax.jit
    @jax.vmap
    @jax.grad
    def leverage(y, a):
        return a[0] @ jaxcg.minimize(lambda b: jnp.sum((a @ b - y) ** 2), jnp.zeros(n), beta="fr").x

    def errors(columns, rank):
        a = designs(columns).astype(float)
        basis = np.linalg.svd(a / np.linalg.norm(a, axis=1, keepdims=True))[0][..., :rank]
        exact = np.einsum("kr,kmr->km", basis[:, 0], basis)
        found = leverage(np.zeros((count, m), np.float32), a)
        return np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)

    assert not np.any(errors(lambda kelvin: kelvin ** [1, 2, 3], n) > 0.01)
    assert not np.any(errors(lambda kelvin: 1e6 + kelvin / 2, n) > 0.01)
    assert np.all(errors(lambda kelvin: np.c_[kelvin < 300, kelvin >= 300], n - 1) < 1e-4)
    assert np.all(errors(lambda kelvin: (kelvin - 273) * [[1, 1.8]] + [[0, 32]], n - 1) < 1e-4)


@pytest.mark.parametrize("rows", [5, 110])
def test_a_curved_symmetry_in_float32(rows, float32_mode):
    rng = np.random.default_rng(0)
    factor, start = rng.normal(size=(2, rows, 2)) / rows**0.5

    def trace(t, start):  # any rotation of the factor fits as well, and has the same x·x
        res = jaxcg.minimize(lambda x: jnp.sum((x @ x.T - t * (factor @ factor.T)) ** 2), start)
        return jnp.sum(res.x**2)

    assert_allclose(both_modes(functools.partial(trace, start=start), 2.0), np.sum(factor**2), 1e-3)


@pytest.mark.parametrize("n", [3, 300])
def test_bounds_a_preconditioner_and_an_unused_variable(n):
    weights = np.r_[0, np.geomspace(1, 1e9, n - 1)]
    upper = np.r_[9, 1, np.full(n - 2, 9)]

    def solution(t):
        options = {"bounds": (None, upper), "preconditioner": 1 / (1 + weights), "beta": "hs"}
        return jaxcg.minimize(lambda x: weights @ (x - t) ** 2, np.zeros(n), **options).x[:3]

    forward, backward = both_modes(solution, 2.0)
    assert_allclose(forward, [0, 0, 1], atol=1e-9)
    assert_allclose(backward, [np.nan, 0, 1], atol=1e-9)
