"""Saddles, plateaus and raw units, in which a solve must neither pass nor fail falsely."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxcg

pytestmark = pytest.mark.usefixtures("standard_promotion")


@pytest.mark.parametrize("links", [50, 400])
def test_a_column_past_eulers_load_buckles(links):
    def energy(angles):
        bending = links / 2 * jnp.sum(jnp.diff(angles, prepend=0.0) ** 2)
        return bending + 2 * np.pi**2 * jnp.mean(jnp.cos(angles))

    res = jaxcg.minimize(energy, jnp.zeros(links))
    assert res.success and res.fun < 0 < energy(jnp.zeros(links))


@pytest.mark.parametrize("on_a_sphere", [True, False])
def test_the_least_eigenvalue_from_a_symmetric_start(on_a_sphere, float32_mode):
    halves = np.random.default_rng(0).uniform(0.5, 1.5, (40, 4))
    chain = 0.8 * (np.eye(8, k=1) + np.eye(8, k=-1))
    matrices = np.array([np.diag(np.r_[half, half[::-1]]) + chain for half in halves])

    def solve(a):
        manifold = jaxcg.manifolds.Sphere() if on_a_sphere else None
        return jaxcg.minimize(lambda x: x @ a @ x / (x @ x), jnp.ones(8), manifold=manifold)

    res = jax.vmap(solve)(matrices)
    assert res.success.all()
    assert_allclose(res.fun, np.linalg.eigvalsh(matrices)[:, 0], atol=1e-4)


def test_a_cubic_in_kelvin_is_right_or_fails(float32_mode):
    rng = np.random.default_rng(0)
    t = rng.uniform(270, 310, (60, 50, 1))
    designs = np.float32(t ** np.arange(4)).astype(float)
    bases = np.linalg.qr(designs / np.linalg.norm(designs, axis=1, keepdims=True))[0]
    ys = np.float32(8 * bases @ rng.normal(size=(60, 4, 1)) + rng.normal(size=(60, 50, 1)))

    def solve(a, y):
        return jaxcg.minimize(lambda b: jnp.sum((a @ b - y[:, 0]) ** 2), jnp.zeros(4))

    res = jax.vmap(solve)(designs, ys)
    least = np.sum((bases @ (bases.mT @ ys) - ys) ** 2, axis=(1, 2))
    reached = np.sum((designs @ np.float64(res.x)[..., None] - ys) ** 2, axis=(1, 2))
    assert res.success.any() and np.all((reached < 1.02 * least) | ~res.success)


@pytest.mark.parametrize("unit", [1.0, 86400.0], ids=["days", "seconds"])
def test_a_growth_curve_does_not_end_as_a_step(unit):
    rng = np.random.default_rng(1)
    t, units = unit * np.linspace(0, 100, 50), np.array([1, 1 / unit, unit])
    truths = units * rng.uniform([100, 0.08, 30], [5000, 0.3, 70], (140, 3))
    noise = 0.02 * truths[:, :1] * rng.normal(size=(140, 50))
    starts = truths * np.exp(rng.uniform(-1, 1, (140, 3)) * [1, 1, 0.5])

    def curve(p):
        return p[0] * jax.nn.sigmoid(p[1] * (t - p[2]))

    def solve(y, start):
        return jaxcg.minimize(lambda p: jnp.sum((curve(p) - y) ** 2), start)

    res = jax.vmap(solve)(jax.vmap(curve)(truths) + noise, starts)
    is_a_step = (np.abs(res.x[:, 1]) * unit > 3) & (res.fun > np.sum(noise**2, axis=1))
    assert res.success.mean() > 0.9 and not np.any(res.success & is_a_step)


def test_a_large_constant(float32_mode):
    res = jaxcg.minimize(lambda x: jnp.sum((x - 1000) ** 2) + 1e13, jnp.zeros(3))
    assert res.success
    assert_allclose(res.x, 1000, rtol=1e-3)


def test_a_resonance_in_hertz(float32_mode):
    def dip(f, centre, quality, depth):
        return 1 - depth / (1 + 4 * quality**2 * ((f - centre) / centre) ** 2)

    f, start = 6.2e9 + np.linspace(-2e6, 2e6, 301), [6.2e9, 1.5e4, 0.5]
    y = dip(f, 6.2001e9, 2e4, 0.7) + np.random.default_rng(0).normal(0, 0.01, 301)
    best, covariance = scipy.optimize.curve_fit(dip, f, y, start)
    res = jaxcg.minimize(lambda p: jnp.sum((dip(f, *p) - y) ** 2), start)
    assert res.success and np.all(np.abs(res.x - best) < np.sqrt(np.diag(covariance)))
