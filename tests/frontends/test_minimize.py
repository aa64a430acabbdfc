"""What `minimize` promises: counts, limits, records, and real problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg import Status
from tests.functions import START, quadratic, random_spd, rosenbrock


@pytest.mark.parametrize("beta", ["hfg", "kh2", "clcs", "scg", "auto"])
def test_logistic_regression_matches_scikit_learn(beta):
    from sklearn.datasets import load_breast_cancer
    from sklearn.linear_model import LogisticRegression
    from sklearn.preprocessing import scale

    x, y = load_breast_cancer(return_X_y=True)
    x = scale(x)
    reference = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(x, y)

    def loss(p):
        z = x @ p["w"] + p["b"]
        return jnp.sum(jnp.logaddexp(0, z) - y.astype(float) * z) + p["w"] @ p["w"] / 2

    res = jaxcg.minimize(loss, {"w": np.zeros(30), "b": 0.0}, beta=beta)
    assert res.success
    assert_allclose(res.x["w"], reference.coef_[0], atol=1e-5)
    assert_allclose(res.x["b"], reference.intercept_[0], atol=1e-5)


@pytest.mark.parametrize("beta", ["hfg", "auto"])
def test_a_million_variables(beta):
    res = jaxcg.minimize(rosenbrock, np.tile(START, 500_000), beta=beta, gtol=1e-6)
    assert res.success
    assert_allclose(res.x, 1, atol=1e-5)


@pytest.mark.parametrize(
    ("line_search", "beta"),
    [
        ("strong_wolfe", "auto"),
        ("wolfe", "dy"),
        ("armijo", "fr"),
        ("modified_armijo", "fr"),
        ("exact", "hs"),
    ],
)
def test_counts_are_the_calls_made(line_search, beta):
    values, gradients = [], []

    def f(x):
        jax.debug.callback(lambda: values.append(1))
        return rosenbrock(x)

    def jac(x):
        jax.debug.callback(lambda: gradients.append(1))
        return jax.grad(rosenbrock)(x)

    res = jaxcg.minimize(f, START, jac=jac, beta=beta, line_search=line_search, gtol=1e-6)
    jax.effects_barrier()
    assert res.success
    assert (res.nfev, res.njev) == (len(values), len(gradients))
    if "armijo" in line_search:
        assert res.njev == res.nit + 1 < res.nfev


def with_aux(x, a, b):
    value = quadratic(x, a, b) + 0.01 * jnp.sum(x**4)
    return value, {"x": x, "count": jnp.sum(x > 0)}


@pytest.mark.parametrize(
    "options", [{}, {"memory": 0}, {"beta": "hfg"}, {"beta": "prp", "line_search": "armijo"}]
)
def test_every_limit_is_kept_and_the_result_belongs_to_x(options):
    args = random_spd(0, 12, condition=1e3)
    many = np.full(30, 1000)
    maxiter, maxfev = np.r_[np.arange(10), many], np.r_[many[:10], np.arange(1, 31)]
    res = jax.vmap(
        lambda i, e: jaxcg.minimize(
            with_aux, np.ones(12), args, has_aux=True, maxiter=i, maxfev=e, gtol=1e-14, **options
        )
    )(maxiter, maxfev)
    assert_array_equal(res.status[:10], Status.MAX_ITERATIONS)
    assert_array_equal(res.nit[:10], maxiter[:10])
    assert_array_equal(res.status[10:], Status.MAX_EVALUATIONS)
    assert np.all(np.array(res.nfev) <= maxfev) and not res.success.any()
    (value, aux), gradient = jax.vmap(
        lambda x: jax.value_and_grad(with_aux, has_aux=True)(x, *args)
    )(res.x)
    assert_allclose(res.fun, value, rtol=1e-12)
    assert_allclose(res.jac, gradient, atol=1e-11)
    jax.tree.map(assert_array_equal, res.aux, aux)


def test_a_solve_cut_short_returns_the_best_point_seen():
    seen = []

    def f(x):
        jax.debug.callback(lambda v: seen.append(float(v)), value := rosenbrock(x))
        return value

    solve = jax.jit(lambda maxfev: jaxcg.minimize(f, START, beta="hfg", maxfev=maxfev))
    for maxfev in range(1, 40):
        seen.clear()
        res = solve(maxfev)
        jax.effects_barrier()
        assert_allclose(res.fun, min(seen), rtol=1e-14)


@pytest.mark.parametrize("norm", [1, 2, jnp.inf])
def test_success_means_exactly_that_the_norm_is_within_gtol(norm):
    x0, gtols = np.tile(START, 20), np.geomspace(1e4, 1e-8, 25)
    res = jax.vmap(
        lambda gtol: jaxcg.minimize(rosenbrock, x0, beta="hs", gtol=gtol, norm=norm, maxiter=20)
    )(gtols)
    within = np.linalg.norm(jax.vmap(jax.grad(rosenbrock))(res.x), ord=norm, axis=1) <= gtols
    assert 0 < within.sum() < 25
    assert_array_equal(res.success, within)


def test_fun_may_return_its_gradient_and_aux():
    def f(x):
        return rosenbrock(x), 2 * x

    res = jaxcg.minimize(
        jax.value_and_grad(f, has_aux=True), START, jac=True, has_aux=True, line_search="armijo"
    )
    assert res.success and res.nfev == res.njev
    assert_allclose(res.aux, 2, atol=1e-6)


def test_history_retraces_the_solve():
    res = jaxcg.minimize(rosenbrock, START, beta="prp+", history=True, maxiter=100, gtol=1e-6)
    h, x, d = res.history, START, 0
    assert h.fun.shape == (101,)
    for k in range(6):
        value, g = jax.value_and_grad(rosenbrock)(x)
        assert_allclose([h.fun[k], h.grad_norm[k]], [value, np.abs(g).max()], rtol=1e-6)
        d = h.beta[k] * d - g
        x = x + h.step[k + 1] * d
    assert_array_equal(h.fun[res.nit :], res.fun)
    assert_array_equal(h.step[res.nit + 1 :], 0)


def test_a_failed_search_retries_along_the_gradient():
    # Two trials are too few for some searches, so these fail and the solve restarts.
    search = jaxcg.StrongWolfe(c2=0.01, max_trials=4)
    res = jaxcg.minimize(rosenbrock, START, beta="fr", line_search=search, history=True, maxiter=30)
    assert res.nit > 3 and res.history.restart[1 : res.nit].any()
    assert np.all(np.diff(res.history.fun) <= 0)


def test_a_quadratic_takes_one_gradient_per_iteration():
    a, b = random_spd(0, 300, condition=1e3)
    res = jaxcg.minimize(quadratic, np.zeros(300), (a, b), gtol=1e-8)
    assert res.success and int(res.nfev) < 1.1 * int(res.nit)
    assert_allclose(res.x, np.linalg.solve(a, b), atol=1e-7)


def test_the_result_prints_briefly():
    text = repr(jaxcg.minimize(rosenbrock, np.tile(START, 20), beta="hs"))
    assert "Converged" in text and "nfev" in text and len(text) < 300
