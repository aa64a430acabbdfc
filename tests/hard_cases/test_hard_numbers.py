"""Numerically hard inputs, with default options: eagerly, under jit and as a lane of a vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from tests.functions import START, bowl, rosenbrock

both_rules = pytest.mark.parametrize("beta", ["auto", "hfg"])

# One-variable cases share a compiled program: name -> (function, start).
SCALAR = {
    "leaves_domain": (lambda x: 100 * x - jnp.log(x), 0.5),
    "zero_value": (lambda x: (x - 3) ** 2 - 9, 0.0),
    "equal_ends": (lambda x: -jnp.sin(2 * jnp.pi * x) / (2 * jnp.pi), 0.0),
    "huber": (lambda x: optax.huber_loss(x - 50), 0.0),
    "far_huber": (lambda x: optax.huber_loss(x - 5e6), 0.0),
    "walls": (lambda x: jnp.cosh(x - 0.9), 0.0),
    "far_walls": (lambda x: jnp.cosh(x - 0.9), 50.0),
    "faint_far_walls": (lambda x: 1e-20 * jnp.cosh(x - 0.9), 50.0),
    "tiny_scale": (lambda x: ((x - 3e6) / 1e6) ** 2, 0.0),
    "tiny_variable": (lambda x: jnp.cosh(1e9 * x - 2), 0.0),
    "flat_bottom": (lambda x: (x - 2) ** 4, 0.0),
    "minimum_at_zero": (lambda x: jnp.exp(x) - x, 1.5),
    "kink": (lambda x: jnp.abs(x - 0.3), 2.0),
    "infinite": (lambda x: x + jnp.inf, 1.0),
    "nan_start": (lambda x: x**2, np.nan),
    "nan_gradient": (lambda x: jnp.sqrt(jnp.abs(x)), 0.0),
    "linear": (lambda x: x, 0.0),
    "concave": (lambda x: -(x**2), 1.0),
    "exponential": (lambda x: -jnp.exp(x), 0.0),
    "pole": (lambda x: jnp.log(jnp.abs(x)), 0.7),
    "irrational_pole": (lambda x: jnp.log(jnp.abs(x * x - 2)), 0.7),
    "slow_fall": (lambda x: -jnp.log(x), 1.0),
    "levels_off": (lambda x: 1 / x, 1.0),
}
MINIMISERS = {
    "leaves_domain": 0.01,
    "zero_value": 3,
    "huber": 50,
    "far_huber": 5e6,
    "walls": 0.9,
    "far_walls": 0.9,
    "faint_far_walls": 0.9,
    "tiny_scale": 3e6,
    "tiny_variable": 2e-9,
    "flat_bottom": 2,
    "minimum_at_zero": 0,
}


def scalar_case(x, index):
    # The gradient is taken inside the switch, so that one case's NaNs cannot reach another.
    return jax.lax.switch(index, [jax.value_and_grad(f) for f, _ in SCALAR.values()], x)


@pytest.fixture(
    scope="module",
    params=[(b, m, np.float64) for b in ("auto", "hfg") for m in ("eager", "jit", "vmap")]
    + [(b, "vmap", np.float32) for b in ("auto", "hfg")],
    ids=lambda p: f"{p[0]}-{p[1]}-{p[2].__name__}",
)
def results(request):
    beta, mode, dtype = request.param
    starts = np.array([start for _, start in SCALAR.values()], dtype)

    def solve(x0, index):
        return jaxcg.minimize(scalar_case, x0, (index,), beta=beta, jac=True)

    if mode == "vmap":
        batch = jax.vmap(solve)(starts, np.arange(len(starts)))
        return {name: jax.tree.map(lambda a, i=i: a[i], batch) for i, name in enumerate(SCALAR)}
    solve = jax.jit(solve) if mode == "jit" else solve
    return {name: solve(starts[i], jnp.int64(i)) for i, name in enumerate(SCALAR)}


def test_minima_are_found(results):
    for name, expected in MINIMISERS.items():
        res = results[name]
        tolerance = 1e-5 if res.x.dtype == np.float64 else 1e-3
        assert res.success, (name, res)
        assert_allclose(
            res.x, expected, rtol=tolerance, atol=tolerance * (expected == 0), err_msg=name
        )
        assert res.nfev < 400, name
    assert results["equal_ends"].success
    assert_allclose(results["equal_ends"].x % 1, 0.25, atol=1e-4)


def test_a_kink_ends_quickly_at_the_kink(results):
    assert_allclose(results["kink"].x, 0.3, atol=1e-5)
    assert results["kink"].nfev < 200


def test_a_start_that_is_not_finite_fails_at_once(results):
    for name in ("infinite", "nan_start", "nan_gradient"):
        res = results[name]
        assert (res.status, res.nit, res.nfev, res.success) == (Status.NOT_FINITE, 0, 1, False)
        assert_allclose(res.x, SCALAR[name][1])
        assert "Not finite" in res.message


def test_unbounded_functions_fail_at_a_finite_point(results):
    for name in ("linear", "concave", "exponential", "pole", "irrational_pole", "slow_fall"):
        res, (f, start) = results[name], SCALAR[name]
        assert not res.success, (name, res)
        assert np.isfinite(res.x) and np.isfinite(res.fun) and res.fun < f(start), name
        assert res.nfev < 200 or name == "slow_fall", (name, res)
    assert results["linear"].status == results["concave"].status == Status.UNBOUNDED


def test_a_function_that_levels_off_ends_at_a_finite_point(results):
    res = results["levels_off"]
    assert 1e6 < res.x < np.inf
    assert_allclose(res.fun, 1 / res.x, rtol=1e-6)


@both_rules
def test_a_distant_minimum_is_told_from_none(beta):
    def solve(distance, offset, curvature):
        def fun(x):
            return offset + x / distance * (curvature * x / distance - 2)

        return jaxcg.minimize(fun, 0.0, beta=beta)

    grid = np.meshgrid([1, 1e80, 1e100, 1e140], [1, -3, 1e3])
    distances, offsets = (axis.ravel() for axis in grid)
    bowls, slopes = (jax.vmap(solve, (0, 0, None))(distances, offsets, c) for c in (1.0, 0.0))
    assert bowls.success.all()
    assert_allclose(bowls.x, distances, rtol=1e-5)
    assert (slopes.status == Status.UNBOUNDED).all()


def shifted_bowl(x, scale, offset):
    return offset + scale * bowl(x)


@both_rules
@pytest.mark.parametrize(
    ("dtype", "cases"),
    [
        (np.float64, [(1e12, 0), (1e-20, 0), (1e200, 0), (1e-200, 0), (1, 1e14)]),
        (np.float32, [(1e20, 0), (1e-20, 0), (1, 1e4), (1, 1e8)]),
    ],
)
def test_scales_and_offsets(beta, dtype, cases):
    scales, offsets = np.array(cases, dtype).T

    def solve(scale, offset):
        return jaxcg.minimize(shifted_bowl, np.zeros(5, dtype), (scale, offset), beta=beta)

    batch = jax.vmap(solve)(scales, offsets)
    for res in [batch, *map(solve, scales, offsets)]:
        assert res.success.all(), res
        assert_allclose(res.x, 1, atol=1e-3 if dtype == np.float32 else 1e-6)


@both_rules
def test_already_solved(beta):
    res = jaxcg.minimize(shifted_bowl, np.ones(5), (np.float64(1), np.float64(0)), beta=beta)
    assert (res.success, res.nit, res.fun) == (True, 0, 0)
    # The start and the noise; and a column of the Hessian for each variable, to rule out a saddle.
    assert (res.nfev, res.nhev) == (1 + 2, 5)


@both_rules
def test_rosenbrock_in_float32_and_again_from_its_answer(beta, float32_mode):
    first = jaxcg.minimize(rosenbrock, START, beta=beta)
    again = jaxcg.minimize(rosenbrock, first.x, beta=beta)
    for res in (first, again):
        assert res.success and res.x.dtype == np.float32
        assert_allclose(res.x, 1, atol=1e-3)
    assert again.nfev < 150


@both_rules
@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_a_wrong_gradient_is_named(beta, unit):
    x0 = unit * np.array([1.0, -2.0])
    res = jaxcg.minimize(lambda x: x @ x, x0, jac=lambda x: -2 * x, beta=beta)
    assert res.status == Status.LINE_SEARCH_FAILED and "Check the gradient" in res.message
    assert_allclose(res.x, x0)


@both_rules
def test_an_unreachable_gtol_names_float32(beta, float32_mode):
    data = np.random.default_rng(0).normal(size=(50, 3))
    res = jaxcg.minimize(
        lambda x: jnp.sum(jnp.cosh(data @ x - 1)), np.zeros(3), gtol=1e-10, beta=beta
    )
    assert res.status == Status.WORKING_PRECISION and not res.success and res.nfev < 400
    assert "float32" in res.message and "jax_enable_x64" in res.message


@both_rules
def test_a_jam_on_a_kink_is_not_a_success(beta):
    # Least at (1, 1), along a sharp valley that smooth methods cannot follow.
    def valley(x):
        return 10 * jnp.abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2

    res = jax.vmap(lambda x0: jaxcg.minimize(valley, x0, beta=beta))(
        np.random.default_rng(0).uniform(-2, 0, (20, 2))
    )
    assert_allclose(res.x[res.success], 1, atol=1e-3)


@both_rules
def test_a_warm_start_with_some_variables_at_zero(beta, float32_mode):
    def solve(x0, centre):
        def f(x):
            return jnp.sum(jnp.array([75.0, 52.0, 0.05, 2.7]) * (1 - jnp.cos(x - centre)))

        return jaxcg.minimize(f, x0, beta=beta)

    centres = np.float32(np.random.default_rng(0).normal(size=(20, 4)) * [0, 1, 0, 1])
    res = jax.vmap(solve)(centres + np.float32([1e-10, 0, -1e-10, 0]), centres)
    assert res.success.all()
    assert_allclose(res.x, centres, atol=1e-6)


def fit_loss(w, x, y, logistic):
    z = x @ w
    return jnp.sum(jnp.where(logistic, jnp.logaddexp(0, z) - y * z, (z - y) ** 2))


def newton_fit(x, y, logistic):
    if not logistic:
        return np.linalg.lstsq(x, y)[0]
    w = np.zeros(x.shape[1])
    for _ in range(20):
        p = 1 / (1 + np.exp(-x @ w))
        w -= np.linalg.solve((x.T * p * (1 - p)) @ x, x.T @ (p - y))
    return w


@both_rules
@pytest.mark.parametrize("logistic", [False, True])
@pytest.mark.parametrize("scales", [(1, 1, 1, 1), (1, 10, 100, 0.1), (1e-2, 1, 1e2, 1e4)])
def test_float32_fits_stop_at_the_noise_floor(beta, logistic, scales, float32_mode):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(100_000 if beta == "auto" else 10_000, 4)) * scales  # hfg takes long
    z = x @ (np.array([1, -2, 0.5, 0]) / scales)
    y = rng.random(len(z)) < 1 / (1 + np.exp(-z)) if logistic else z + rng.normal(size=len(z))
    x, y = x.astype(np.float32), y.astype(np.float32)
    exact = newton_fit(x.astype(float), y.astype(float), logistic)

    # At a condition number of 1e6, rounding decides whether hfg takes 100 iterations or 2,000.
    most = 5000 if beta == "hfg" and not logistic and max(scales) == 100 else 1000

    def solve(w0):
        return jaxcg.minimize(fit_loss, w0, (x, y, np.bool_(logistic)), beta=beta, maxiter=most)

    cold, warm = solve(np.zeros(4)), solve(exact)
    assert warm.success and warm.nfev < 200, warm
    # Plain CG may be too slow for a condition number of 1e12, but then it must say so.
    if cold.success or beta == "auto" or max(scales) <= 100:
        assert cold.success and cold.nit < (150 if beta == "auto" else most), cold
        assert_allclose(np.asarray(cold.x) * scales, exact * scales, atol=2e-3)


def test_a_tiny_variable_does_not_vouch_for_huge_ones():
    # NIST's MGH10, with exact data, on the way from its far start. A move of the first variable
    # that is lost beside the other two changes every gradient.
    t = np.arange(50.0, 130.0, 5)

    def model(b):
        return b[0] * jnp.exp(b[1] / (t + b[2]))

    def solve(x0):
        return jaxcg.minimize(lambda b: jnp.sum((model(b) - y) ** 2), x0, maxiter=500)

    y = model([5.6096e-3, 6181.3, 345.22])
    res = jax.vmap(solve)(np.array([[1e4 * np.exp(-k), 4e5, 4e5 / k] for k in range(30, 50)]))
    assert np.all(~res.success | (res.fun < 1e-3))
