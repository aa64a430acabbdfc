"""`success` is to mean that `x` is a minimum, and a message is to say what happened."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.datasets import load_diabetes

import jaxcg
from benchmarks.verdicts import __main__ as verdicts
from benchmarks.verdicts import problems
from jaxcg import Status
from tests.functions import START, rosenbrock

pytestmark = pytest.mark.usefixtures("standard_promotion")


def gaussian_process_cost(covariance, y):
    root = jnp.linalg.cholesky(covariance)
    z = jax.scipy.linalg.solve_triangular(root, y, lower=True)
    return z @ z / 2 + jnp.log(jnp.diag(root)).sum()


def figures(res):
    found = re.search(r"Gradient (\S+), predicted decrease (\S+), noise (\S+)\.", res.message)
    return [float(number) for number in found.groups()]


def test_a_trend_over_calendar_years_reaches_its_least_loss(float32_mode):
    t = np.linspace(1985, 2024, 40)
    ys = (t - 1985) ** 2 / 16 + 2 * np.random.default_rng(0).normal(size=(30, 40))

    def fit(y):
        return jaxcg.minimize(lambda p: jnp.mean((np.vander(t, 3) @ p - y) ** 2), jnp.zeros(3))

    res = jax.vmap(fit)(ys)
    assert res.success.all()
    least = [np.mean((np.polynomial.Polynomial.fit(t, y, 2)(t) - y) ** 2) for y in ys]
    assert_allclose(res.fun, least, rtol=0.02)


def test_noise_at_the_answer_is_no_failure(float32_mode):
    t = np.linspace(0, 10, 30)

    def cost(p, y):
        signal = jnp.exp(p[0] - (t[:, None] - t) ** 2 * jnp.exp(-p[1]))
        return gaussian_process_cost(signal + (jnp.exp(p[2]) + 1e-6) * jnp.eye(30), y)

    ys = np.sin(t) + 0.03 * np.random.default_rng(0).normal(size=(100, 30))
    assert jax.vmap(lambda y: jaxcg.minimize(cost, jnp.zeros(3), (y,)))(ys).success.sum() >= 97


def test_a_restart_succeeds_where_the_value_has_cancelled(float32_mode):
    def divergence(x, c):
        return jax.nn.softmax(c) @ (jax.nn.log_softmax(c) - jax.nn.log_softmax(x))

    solve = jax.vmap(lambda x0, c: jaxcg.minimize(divergence, x0, (c,)))
    logits = np.random.default_rng(0).normal(size=(100, 6))
    assert solve(solve(jnp.zeros((100, 6)), logits).x, logits).success.all()


def test_coarse_products_with_only_a_custom_vjp_end_soon(float32_mode):
    def cut(a):
        return jax.lax.reduce_precision(a, 8, 10)

    product = jax.custom_vjp(lambda a, b: cut(a) @ cut(b))
    product.defvjp(
        lambda a, b: (product(a, b), (a, b)),
        lambda ab, c: (product(c, ab[1].T), product(ab[0].T, c)),
    )
    rng = np.random.default_rng(0)
    a = rng.normal(size=(500, 40))
    b = a @ rng.normal(size=(40, 10)) + rng.normal(size=(500, 10))
    res = jaxcg.minimize(
        lambda w: jnp.mean((product(jnp.asarray(a), w) - b) ** 2), jnp.zeros((40, 10))
    )
    assert res.success and res.nfev < 300
    assert_allclose(res.x, np.linalg.lstsq(a, b)[0], atol=0.01)


def test_a_grid_too_fine_for_float32_ends_before_the_limit(float32_mode):
    def string(u):
        return 5001 * jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / 2 - jnp.sum(u) / 5001

    res = jaxcg.minimize(string, jnp.zeros(5000))
    assert res.nfev < 25_000
    assert not res.success or abs(8 * res.x[2500] - 1) < 0.02


@pytest.mark.parametrize(
    ("n", "options"),
    [(2, {}), (2, {"beta": "hfg"}), (50, {"bounds": (-2, 2)}), (3000, {})],
    ids=str,
)
def test_a_symmetric_start_leaves_its_saddle(n, options):
    def fun(x):
        return jnp.sum(x[1:] ** 2) + (x[0] ** 2 - 1) ** 2

    for rest in (1.0, 0.0):
        res = jaxcg.minimize(fun, jnp.full(n, rest).at[0].set(0), **options)
        assert res.success and res.fun < 1e-10


def test_with_gtol_a_saddle_meets_the_test():
    res = jaxcg.minimize(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1.0, 0.0], gtol=1e-8)
    assert res.status == Status.CONVERGED and res.x[1] == 0


@pytest.fixture(scope="module")
def verdict_solvers():
    return {shape: verdicts.ours(problems.objective(shape)) for shape in problems.SHAPES}


@given(shape=st.sampled_from(list(problems.SHAPES)), seed=st.integers(0, 10**6))
def test_the_verdict_is_right_in_any_units(verdict_solvers, shape, seed):
    p = problems.draw(shape, 4, np.float64, seed)
    x, success, _ = verdict_solvers[shape](p, problems.bounds(shape, p))
    assert success == problems.is_at_minimum(shape, p, x)


@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    [("saddle", np.float64, {}), ("robust fit", np.float32, {"memory": "dense"})],
)
def test_no_false_success_where_the_hessian_is_not_factorised(shape, dtype, options):
    fun = problems.objective(shape)
    for seed in range(12):
        p = problems.draw(shape, 100, dtype, seed)
        res = jaxcg.minimize(fun, p.x0, (p,), **options)
        assert res.success == problems.is_at_minimum(shape, p, res.x), seed


def test_irrelevant_features_end_soon_and_are_named():
    a, y = (column[:100] for column in load_diabetes(return_X_y=True))
    a, y = a / a.std(0), (y - y.mean()) / y.std()

    def cost(p):
        z = a / jnp.exp(p["lengths"])
        s = jnp.sum(z**2, 1)
        signal = jnp.exp(2 * p["signal"] - (s[:, None] + s - 2 * z @ z.T) / 2)
        return gaussian_process_cost(signal + jnp.exp(2 * p["noise"]) * jnp.eye(100), y)

    res = jaxcg.minimize(cost, {"lengths": jnp.zeros(10), "signal": 0.0, "noise": 0.0})
    assert res.success and res.nfev < 400
    assert f"x['lengths'][{res.x['lengths'].argmax()}]" in res.message
    assert "x['noise']" not in res.message


def test_degrees_of_freedom_that_drift_are_named():
    data = 50 + np.random.default_rng(0).uniform(-1, 1, 200)  # tails lighter than any t has

    def cost(p):
        df, scale = jnp.exp(p["log_df"]), jnp.exp(p["log_scale"])
        return -jax.scipy.stats.t.logpdf(data, df, p["loc"], scale).sum()

    res = jaxcg.minimize(cost, {"loc": 0.0, "log_df": 0.0, "log_scale": 0.0})
    assert "x['log_df']" in res.message and "x['loc']" not in res.message and res.nfev < 500
    # Past 1e15 degrees of freedom the density is lost to cancellation.
    bounds = {"loc": None, "log_df": 10.0, "log_scale": None}
    res = jaxcg.minimize(cost, dict.fromkeys(res.x, 0.0), bounds=(None, bounds))
    assert_allclose([res.x["loc"], np.exp(res.x["log_scale"])], scipy.stats.norm.fit(data), 1e-3)


def test_separable_classes_have_no_minimum():
    a = np.c_[np.ones(60), np.random.default_rng(0).normal(size=(60, 2))]
    labels = np.sign(a @ [0.3, 1, -1])
    res = jaxcg.minimize(lambda w: jnp.sum(jax.nn.softplus(-labels * (a @ w))), jnp.zeros(3))
    assert res.status == Status.UNBOUNDED and res.nfev < 400 and "separable" in res.message


def lennard_jones(x):
    i, j = np.triu_indices(len(x), 1)
    attraction = jnp.sum((x[i] - x[j]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(attraction**2 - attraction)


@pytest.mark.parametrize("max_step", [None, 0.3])
def test_a_cluster_that_has_lost_an_atom_is_no_success(max_step):
    sizes = np.geomspace(0.01, 2, 40)[:, None, None]
    starts = sizes * np.random.default_rng(0).normal(size=(40, 7, 3))
    res = jax.vmap(lambda x: jaxcg.minimize(lennard_jones, x, max_step=max_step))(starts)
    assert res.success.sum() >= (38 if max_step else 20)
    assert np.ptp(res.x[res.success], axis=1).max() < 5


def test_a_message_gives_the_gradient_the_decrease_and_the_noise():
    res = jaxcg.minimize(rosenbrock, START, maxiter=28)
    g, h = jax.grad(rosenbrock)(res.x), jax.hessian(rosenbrock)(res.x)
    gradient, decrease, noise = figures(res)
    assert_allclose(gradient, np.abs(g).max(), rtol=0.05)
    assert 0.1 < decrease / (g @ np.linalg.solve(h, g) / 2) < 10
    assert 0 < noise < 1e-12 and "Raise maxiter" in res.message


def test_the_noise_is_measured():
    def rough(x):
        return rosenbrock(x) + 1 + 1e-6 * jax.lax.stop_gradient(jnp.sin(1e16 * x).sum())

    res = jaxcg.minimize(rough, START)
    assert res.success and 1e-7 < figures(res)[2] < 1e-5


@pytest.mark.parametrize(
    ("fun", "jac", "words"),
    [
        (rosenbrock, lambda x: jax.grad(rosenbrock)(x) + 5, "value rises where the gradient"),
        (lambda x: jnp.abs(x[0] - x[1] / 3) + (x[1] - 9) ** 2 / 99, None, "kink"),
        (lambda x: x @ x + jnp.where(x[0] > -0.5, 5, 0), None, "noisy or has a step"),
        (lambda x: x @ x + jnp.where(x[0] > -0.5, jnp.nan, 0), None, "not finite just beyond"),
    ],
    ids=["wrong gradient", "kink", "step", "edge"],
)
def test_a_failed_search_names_its_cause(fun, jac, words):
    res = jaxcg.minimize(fun, START, jac=jac, gtol=1e-8)
    assert res.status == Status.LINE_SEARCH_FAILED and words in res.message


def test_a_minimum_further_off_than_the_size_of_x_is_not_taken_for_a_plateau(float32_mode):
    """The gradient has fallen by 1e11 when x is still several times too small."""
    rng = np.random.default_rng(0)
    c = np.float32(10 ** rng.uniform(4, 7, (20, 1)) * rng.uniform(1, 3, (20, 50)))
    res = jax.vmap(lambda c: jaxcg.minimize(lambda x: jnp.sum(jnp.log(x) + c / x), c**0))(c)
    assert res.success.all()
    assert_allclose(res.x, c, rtol=0.02)
