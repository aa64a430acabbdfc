"""CG, Cholesky and equilibration, against NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxcg.linalg.cg import conjugate_gradients
from jaxcg.linalg.cholesky import factorise, factorise_in_blocks
from jaxcg.linalg.equilibration import equilibrate
from jaxcg.linalg.operators import Product
from tests.functions import random_spd

SEEDS = st.integers(0, 2**31)
EPS = float(np.finfo(float).eps)


def counting(h):
    return lambda v, count: Product(h @ v, 0.0, count + 1)


def with_spectrum(seed, eigenvalues):
    q = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(eigenvalues),) * 2))[0]
    return (q * eigenvalues) @ q.T, q


@functools.partial(jax.jit, static_argnames="keeps_best")
def cg(h, b, weights=None, keeps_best=False):
    def goes_on(progress):
        return (progress.residual > 1e-12) & (progress.steps < 200)

    precondition = None if weights is None else lambda r: weights * r
    return conjugate_gradients(counting(h), precondition, b, goes_on, EPS, 0, keeps_best)


@jax.jit
def by_rows(h, sizes):
    return factorise(counting(h), sizes, EPS, 0)[0]


@jax.jit
def in_blocks(h, sizes):
    return factorise_in_blocks(lambda v: h @ v, sizes, EPS, 8)


@given(SEEDS, st.booleans())
def test_cg_solves_and_counts(seed, is_preconditioned):
    h, q = with_spectrum(seed, np.geomspace(1e-3, 1, 12))
    b = q.sum(axis=1) / 12**0.5
    found = cg(h, b, 1 / np.diag(h) if is_preconditioned else None)
    assert_allclose(found.x, np.linalg.solve(h, b), atol=1e-8)
    assert_allclose(found.progress.energy, b @ np.linalg.solve(h, b))
    assert int(found.usage) == int(found.progress.steps) and not found.progress.blocked


@given(SEEDS)
def test_cg_meets_negative_curvature(seed):
    h, q = with_spectrum(seed, np.r_[-1e-3, np.linspace(0.1, 1, 11)])
    _, p, progress, _ = cg(h, q.sum(axis=1) / 12**0.5)
    assert progress.blocked and p @ h @ p < 0
    assert_allclose(progress.curvature, p @ h @ p / (p @ p))


@given(SEEDS)
def test_cg_keeps_its_best_on_a_singular_matrix(seed):
    h = np.diag(np.r_[0, np.random.default_rng(seed).uniform(0.1, 1, 11)])
    b = np.r_[1e-8, np.full(11, 11**-0.5)]
    assert_allclose(cg(h, b, keeps_best=True).x, np.linalg.pinv(h, 1e-10) @ b, atol=1e-5)


@pytest.mark.parametrize(("method", "n"), [(by_rows, 1), (by_rows, 12), (in_blocks, 150)])
def test_the_factor_is_choleskys_in_any_units(method, n):
    @settings(max_examples=8)
    @given(SEEDS)
    def compare(seed):
        rng = np.random.default_rng(seed)
        h, units = random_spd(seed, n, 1e6)[0], 10 ** rng.uniform(-30, 30, n)
        is_free = (rng.uniform(size=n) < 0.8) | (np.arange(n) == 0)
        factor = jax.device_get(method(h * np.outer(units, units), 1.0 * is_free))
        free, own = np.ix_(is_free, is_free), units[is_free]
        lower = np.linalg.cholesky(h[free])
        assert (factor.positive == is_free).all() and not factor.rows[:, ~is_free].any()
        assert_allclose(factor.pivots[is_free], (own * np.diag(lower)) ** 2, rtol=1e-7)
        assert_allclose(factor.diagonal[is_free], own**2 * np.diag(h[free]), rtol=1e-7)
        root = factor.rows[free] * own / np.sqrt(factor.pivots[is_free, None])
        assert_allclose(root @ lower, np.eye(len(own)), atol=1e-7)

    compare()


@given(SEEDS)
def test_the_rows_set_aside_show_negative_curvature(seed):
    h, _ = with_spectrum(seed, np.r_[-0.1, np.linspace(0.1, 1, 11)])
    factor = jax.device_get(by_rows(h, np.ones(12)))
    v = factor.rows[~factor.positive].sum(axis=0)
    assert v @ h @ v < 0


def test_float32_tells_a_cubic_in_kelvin_from_a_redundant_column():
    kelvin = np.random.default_rng(0).uniform(290, 310, (50, 60, 1))

    @jax.jit
    @jax.vmap
    def positive(a):
        def operator(v, usage):
            return Product(a.T @ (a @ v), 0.0, usage)

        return factorise(operator, jnp.ones_like(a[0]), 2.0**-23, None)[0].positive

    assert positive(np.float32(kelvin ** [0, 1, 2, 3])).all()
    redundant = np.concatenate([kelvin ** [0, 1], kelvin < 300, kelvin >= 300], axis=2)
    assert (positive(np.float32(redundant)) == np.array([[True, True, True, False]])).all()


@given(SEEDS)
def test_equilibration_undoes_units(seed):
    units = np.r_[0, 10 ** np.random.default_rng(seed).uniform(-50, 50, 11)]
    h = (np.eye(12) + random_spd(seed, 12, 10)[0] / 10) * np.outer(units, units)
    found = np.asarray(units_of(h))
    rows = np.linalg.norm(h * np.outer(found, found), axis=1)[1:]
    assert found[0] == 0 and rows.min() > 1 / 16 and rows.max() < 16


def test_rows_that_are_even_keep_one_unit_however_many_they_are():
    """Each row of these 2 × 2 blocks nearly cancels in half of the probes."""

    def blocks(v, count):
        return Product(v - 0.99 * v.reshape(-1, 2)[:, ::-1].ravel(), 0.0, count + 1)

    units, products = jax.jit(lambda like: equilibrate(blocks, like, 0))(jnp.zeros(2**17))
    assert products <= 17 and np.ptp(units) == 0


@jax.jit
def units_of(h):
    return equilibrate(counting(h), h[0], 0)[0]


@pytest.mark.parametrize(("method", "lanes"), [(by_rows, 5000), (in_blocks, 2000)])
def test_a_factorisation_in_thousands_of_lanes(method, lanes):
    a = np.random.default_rng(0).normal(size=(lanes, 5, 9))
    h = a @ a.swapaxes(1, 2)
    factor = jax.device_get(jax.vmap(method)(h, np.ones((lanes, 5))))
    inverse = factor.rows.swapaxes(1, 2) @ (factor.rows / factor.pivots[..., None])
    assert_allclose(inverse, np.linalg.inv(h), atol=1e-9)


def test_each_lane_of_cg_ends_by_itself():
    a = np.random.default_rng(0).normal(size=(5000, 5, 9)) / 5
    h, b = a @ a.swapaxes(1, 2), np.tile(np.eye(5)[0], (5000, 1))
    h[0], b[1] = np.eye(5), 0
    found = jax.vmap(cg)(h, b)
    assert_allclose(found.x, np.linalg.solve(h, b[..., None])[..., 0], atol=1e-8)
    assert found.usage[:2].tolist() == [1, 0]
