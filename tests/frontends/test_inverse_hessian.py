"""`hess_inv=True`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxcg
from tests.functions import quadratic, random_spd

UNITS = np.array([1, 1e-4, 1, 1e5])


def regression(seed):
    rng = np.random.default_rng(seed)
    a = np.c_[np.ones(200), rng.normal(size=(200, 3))]
    return a * UNITS, (a @ [0.5, 1, -1, 0.3] + rng.logistic(size=200) > 0).astype(float)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-6), (np.float32, 2e-3)])
def test_standard_errors_of_a_batch_of_likelihoods_in_any_units(dtype, rtol):
    def fit(a, y):
        return jaxcg.minimize(
            lambda w: jnp.sum(jax.nn.softplus(a @ w) - y * (a @ w)), 0 * a[0], hess_inv=True
        )

    a, y = (np.array(column, dtype) for column in zip(*map(regression, range(4)), strict=True))
    res = jax.vmap(fit)(a, y)
    expected = [sm.Logit(y, a).fit(disp=False) for a, y in map(regression, range(4))]
    assert_allclose(res.stderr, [fit.bse for fit in expected], rtol=rtol)
    units = np.outer(UNITS, UNITS)
    covariances = [fit.cov_params() * units for fit in expected]
    assert_allclose(np.array(res.hess_inv) * units, covariances, atol=rtol / 10)


def test_a_sum_of_squares_needs_the_residual_variance():
    a, y = regression(0)
    res = jaxcg.minimize(lambda w: jnp.sum((a @ w - y) ** 2), np.zeros(4), hess_inv=True)
    assert_allclose(res.stderr * np.sqrt(2 * res.fun / 196), sm.OLS(y, a).fit().bse, rtol=1e-6)


def test_the_order_is_ravel_pytrees_whatever_the_leaves():
    x0 = {f"leaf {i:02}": jnp.zeros((2, 2) if i % 3 else ()) for i in range(20)}
    a, b = random_spd(0, len(ravel_pytree(x0)[0]))
    solver = jaxcg.Solver(lambda x: quadratic(ravel_pytree(x)[0], a, b), hess_inv=True)
    res = solver.run(solver.init(x0))
    assert_allclose(res.hess_inv, np.linalg.inv(a), atol=1e-12)
    assert jax.tree.map(jnp.shape, res.stderr) == jax.tree.map(jnp.shape, x0)
    assert_allclose(ravel_pytree(res.stderr)[0] ** 2, np.diag(np.linalg.inv(a)))


@given(st.integers(0, 10**6))
def test_variables_on_a_bound_get_zero(seed):
    a, b = random_spd(seed, 5)
    res = jaxcg.minimize(quadratic, np.ones(5), (a, b), bounds=(0, None), hess_inv=True)
    free, expected = np.ix_(res.x > 0, res.x > 0), np.zeros((5, 5))
    expected[free] = np.linalg.inv(a[free])
    assert_allclose(res.hess_inv, expected, atol=1e-12)
    assert_allclose(res.stderr**2, np.diag(expected))


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x[0] ** 2 - x[1] ** 2,
        lambda x: (0.3 * x[0] + 0.7 * x[1]) ** 2,
        lambda x: x[0] ** 2,
    ],
    ids=["saddle", "valley", "unused"],
)
def test_nan_where_the_hessian_is_not_positive_definite(fun):
    res = jaxcg.minimize(fun, [1.0, 0.0], gtol=1e-8, hess_inv=True)
    assert res.success and np.isnan(res.hess_inv).all() and np.isnan(res.stderr).all()


def test_nan_after_a_failed_solve_unless_approximate():
    def stderr(**options):
        return jaxcg.minimize(jnp.cosh, 1.0, maxiter=0, hess_inv=True, **options).stderr

    assert np.isnan(stderr())
    assert_allclose(stderr(approximate_derivatives=True), np.cosh(1) ** -0.5)


def test_many_variables_some_on_bounds():
    a, b = random_spd(0, 300)
    res = jaxcg.minimize(quadratic, np.ones(300), (a, b), bounds=(0, None), hess_inv=True)
    free, expected = np.ix_(res.x > 0, res.x > 0), np.zeros((300, 300))
    expected[free] = np.linalg.inv(a[free])
    assert_allclose(res.hess_inv, expected, atol=1e-12)


def test_with_a_custom_vjp_and_under_grad():
    square = jax.custom_vjp(jnp.square)
    square.defvjp(lambda x: (x * x, x), lambda x, c: (2 * x * c,))

    def fit(t):
        return jaxcg.minimize(lambda x: 2 * square(x - t), 0.0, hess_inv=True)

    assert_allclose(fit(3.0).stderr, 0.5)
    assert_allclose(jax.grad(lambda t: fit(t).x)(3.0), 1)


def test_a_standard_error_has_its_derivative():
    def stderr(t):
        return jaxcg.minimize(lambda x: jnp.exp(x) - t * x, 0.0, hess_inv=True).stderr

    assert_allclose(jax.grad(stderr)(4.0), -(4.0**-1.5) / 2, rtol=1e-6)


def test_what_is_refused():
    with pytest.raises(ValueError, match=r"hess_inv.*5,000"):
        jaxcg.minimize(pytest.fail, jnp.zeros(5001), hess_inv=True)
    with pytest.raises(TypeError, match=r"hess_inv.*real"):
        jaxcg.minimize(pytest.fail, 1j, hess_inv=True)
    assert jaxcg.minimize(jnp.square, 1.0).hess_inv is None
