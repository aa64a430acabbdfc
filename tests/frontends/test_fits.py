"""`least_squares` and what follows a fit, against SciPy, iminuit and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcg
from jaxcg.frontends.fits import residuals as models

pytestmark = pytest.mark.usefixtures("standard_promotion")

T = np.linspace(0, 4, 40)
Y = 3 * np.exp(-1.3 * T) + 0.2 + 0.05 * np.random.default_rng(0).normal(size=40)
START = {"a": 1.0, "c": 0.0, "k": 1.0}


def decay(t, a, c, k):
    return a * jnp.exp(-k * t) + c


def misses(p, y=Y):
    return decay(T, **p) - y


def values(res):
    return np.array(jax.tree.leaves(res.x))


def curve_fit(y=Y, **options):
    tight = {"xtol": 1e-14, "ftol": 1e-14, "method": "trf", "jac": "3-point"}
    return scipy.optimize.curve_fit(decay, T, y, [1, 0, 1], **tight, **options)


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_errors_are_curve_fits(absolute_sigma):
    best, cov = curve_fit(absolute_sigma=absolute_sigma)
    res = jaxcg.least_squares(misses, START, hess_inv=True, absolute_sigma=absolute_sigma)
    assert res.success and res.nfev < 20 and res.metric == "Jacobian" and res.aux is None
    assert_allclose(values(res), best, rtol=1e-7)
    assert_allclose(res.residuals, misses(res.x), atol=1e-14)
    assert_allclose(res.fun, res.residuals @ res.residuals / 2)
    assert_allclose(res.cov, cov, rtol=1e-5)
    slopes = np.array([1 / best[2], 0, -best[0] / best[2] ** 2])
    area, curve = res.stderr_of(lambda p: (p["a"] / p["k"], decay(T, **p)))
    assert_allclose(area, (slopes @ cov @ slopes) ** 0.5, rtol=1e-5)
    assert_allclose(curve[0] ** 2, cov[:2, :2].sum(), rtol=1e-5)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_are_scipys(loss):
    y = Y + 2 * np.isin(np.arange(40), [7, 22])
    best, cov = curve_fit(y, loss=loss, f_scale=0.2)
    res = jaxcg.least_squares(misses, START, (y,), loss=loss, f_scale=0.2, hess_inv=True)
    assert res.success
    assert_allclose(values(res), best, rtol=1e-5)
    assert_allclose(res.cov, cov, rtol=1e-3)


def test_fixed_and_bounded_parameters_by_name():
    res = jaxcg.least_squares(
        misses, START | {"c": 0.1}, fixed=["c"], bounds={"k": (1.5, None)}, hess_inv=True
    )
    shape = np.exp(-1.5 * T)
    assert res.success and res.x["c"] == 0.1 and res.x["k"] == 1.5
    assert_allclose(res.x["a"], shape @ (Y - 0.1) / (shape @ shape))
    assert_allclose(res.cov, np.diag([2 * res.fun / 38 / (shape @ shape), 0, 0]))
    *_, a, c, k = str(res).splitlines()
    assert_allclose(np.float64(a.split()[1:]), [res.x["a"], res.stderr["a"]], rtol=1e-2)
    assert c.split() == ["c", "0.1", "fixed"] and k.endswith("at its lower bound")


@pytest.mark.parametrize(
    "fixed", [["peak.w[1]"], {"peak": {"w": np.array([False, True])}}, "peak.w[-1]"], ids=str
)
def test_spellings_of_fixed_and_names_that_stay_text(fixed):
    x0 = {"<b>$a$": 0.0, "peak": {"w": jnp.zeros(2)}}
    res = jaxcg.minimize(
        lambda p: sum(jnp.sum((a - 1) ** 2) for a in jax.tree.leaves(p)), x0, fixed=fixed, gtol=1e-9
    )
    assert_allclose([res.x["<b>$a$"], *res.x["peak"]["w"]], [1, 1, 0])
    assert str(res).splitlines()[-1].split() == ["peak.w[1]", "0", "fixed"]
    assert "<code>&lt;b&gt;$a$</code>" in res._repr_html_() and "<b>" not in res._repr_html_()


def test_a_parameter_that_the_data_do_not_determine():
    res = jaxcg.least_squares(
        lambda p: p["a"] * p["c"] * jnp.exp(-p["k"] * T) - Y, START | {"c": 2.0}, hess_inv=True
    )
    _, cov = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), T, Y)
    assert res.success and "does not determine x['a'], x['c']" in res.message
    assert res.stderr["a"] == res.stderr["c"] == res.stderr_of(lambda p: p["a"]) == np.inf
    errors = [res.stderr["k"], res.stderr_of(lambda p: p["k"])]
    assert_allclose(errors, (cov[1, 1] * 38 / 37) ** 0.5, rtol=1e-4)
    assert str(res).count("not determined") == 2


def test_many_parameters_of_which_some_are_redundant():
    rng = np.random.default_rng(0)
    a = rng.normal(size=(60, 15))
    y = np.tanh(a @ rng.normal(size=15) / 6) + 0.05 * rng.normal(size=60)
    more = np.c_[a, a[:, 0] + a[:, 1]] * 10 ** rng.uniform(-3, 3, 16)
    res = jaxcg.least_squares(lambda p: jnp.tanh(more @ p) - y, np.zeros(16), hess_inv=True)
    best = scipy.optimize.least_squares(lambda p: np.tanh(a @ p) - y, np.zeros(15), ftol=1e-14)
    assert res.success and res.fun == pytest.approx(best.cost, rel=1e-9)
    assert np.flatnonzero(np.isinf(res.stderr)).tolist() == [0, 1, 15]


def test_large_residuals_at_the_minimum():
    """Brown and Dennis's function, on which Gauss-Newton steps diverge."""
    t = np.arange(1, 21) / 5
    res = jaxcg.least_squares(
        lambda x: (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2,
        [25, 5, -5, -1],
    )
    assert res.success
    assert_allclose(2 * res.fun, 85822.2, rtol=1e-6)


def test_complex_residuals_in_a_pytree_with_aux_and_a_callback():
    seen, z = [], np.exp(1j * T)
    res = jaxcg.least_squares(
        lambda w: ({"wave": w * z - (2 - 1j) * z, "prior": [w.real - 3]}, abs(w)),
        0j,
        has_aux=True,
        callback=seen.append,
    )
    assert_allclose([res.x, res.aux], [83 / 41 - 1j, abs(83 / 41 - 1j)])
    assert seen[-1].residuals["wave"].shape == (40,) and seen[-1].aux.shape == ()


@pytest.mark.parametrize("most_columns", [1000, 0], ids=["by LAPACK", "matrix-free"])
def test_many_variables(most_columns, monkeypatch):
    monkeypatch.setattr(models, "MOST_COLUMNS", most_columns)
    rng = np.random.default_rng(0)
    units, a, truth = np.geomspace(1e-4, 1e4, 70), rng.normal(size=(150, 70)), rng.normal(size=70)
    res = jaxcg.least_squares(
        lambda x: jnp.sinh(a @ (x / units - truth) / 9), np.zeros(70), gtol=1e-9
    )
    assert res.success and res.nfev < 30
    assert_allclose(res.x / units, truth, atol=1e-5)


@jax.jit
def polynomial(t, y):
    return jaxcg.least_squares(
        lambda b: jnp.polyval(b, t) - y, jnp.zeros(3, t.dtype), hess_inv=True
    )


@pytest.mark.usefixtures("float32_mode")
@given(seed=st.integers(0, 2**31))
def test_in_float32_raw_units_and_far_from_the_origin(seed):
    rng = np.random.default_rng(seed)
    t = np.float32(rng.uniform(280, 320, 30) * 10 ** rng.uniform(-3, 3))
    y = np.float32((np.sin(20 * t / t.mean()) + rng.normal(size=30)) * 10 ** rng.uniform(-6, 6))
    best, cov = np.polyfit(np.float64(t), np.float64(y), 2, cov=True)
    res, errors = polynomial(t, y), np.sqrt(np.diag(cov))
    assert res.success and np.all(np.abs(res.x - best) < 0.1 * errors)
    assert_allclose(res.stderr, errors, rtol=0.01)


def test_under_vmap_and_grad():
    def fit(y):
        res = jaxcg.least_squares(misses, START, (y,), hess_inv=True)
        return res.x["k"] + 10 * res.stderr["k"], res

    def theirs(y):
        best, cov = curve_fit(y)
        return best[2] + 10 * cov[2, 2] ** 0.5

    ys, way = np.stack([Y, 2 * Y]), np.cos(3 * T)
    slopes, res = jax.vmap(jax.grad(fit, has_aux=True))(ys)
    differences = [(theirs(y + 1e-3 * way) - theirs(y - 1e-3 * way)) / 2e-3 for y in ys]
    assert_allclose(slopes @ way, differences, rtol=1e-3)
    assert_allclose(res.stderr_of(lambda p: p["k"]), res.stderr["k"])
    assert str(res).startswith(" message: [") and "name" not in str(res)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"args": (np.where(T == 4, np.nan, Y),)}, ValueError, r"data hold NaN.* at \[39\]"),
        ({"loss": "hubre"}, ValueError, "Did you mean 'huber'"),
        ({"f_scale": 0}, ValueError, "f_scale must be"),
        ({"fixed": ["kk"]}, ValueError, "fixed names 'kk'.*Did you mean 'k'"),
        ({"fixed": [0, 2]}, TypeError, "fixed must hold names"),
        ({"fixed": "k", "bounds": {"k": (2, 3)}}, ValueError, "starts outside its bounds"),
        ({"bounds": {"b": (0, 1)}}, ValueError, "bounds names 'b'"),
        ({"bounds": {"a": 0}}, TypeError, r"bounds of 'a' must be \(lower, upper\)"),
        ({"beta": "hfg"}, TypeError, "takes no beta="),
        ({"residuals": lambda p: p["a"] < Y}, TypeError, "floating-point"),
        ({"residuals": lambda p: Y[:0] - p["a"]}, ValueError, "no numbers"),
    ],
)
def test_bad_input(changes, error, words):
    with pytest.raises(error, match=words):
        jaxcg.least_squares(**{"residuals": misses, "x0": START} | changes)


def test_an_interval_is_that_of_minos():
    import iminuit

    res = jaxcg.least_squares(misses, START, loss="soft_l1", f_scale=0.1, fixed="c")
    variance = 2 * float(res.fun) / 38

    def cost(a, k):
        z = (np.asarray(decay(T, a, 0, k) - Y) / 0.1) ** 2
        return 0.01 * np.sum(2 * (np.sqrt(1 + z) - 1)) / variance

    minuit = iminuit.Minuit(cost, a=3, k=1)
    minuit.tol = 1e-5
    errors = minuit.migrad().minos("k").merrors["k"]
    ends = np.array(jaxcg.profile_interval(misses, res, lambda p: p["k"])) - res.x["k"]
    assert_allclose(ends, [errors.lower, errors.upper], rtol=2e-3)


def test_ends_at_a_bound_at_infinity_and_after_a_failure():
    """The profile is `depth (1 − exp(−a²))`, and `a` has a lower bound."""

    def cost(p, depth):
        return depth * -jnp.expm1(-(p[0] ** 2)) + (p[1] - p[0]) ** 2

    def interval(depth):
        res = jaxcg.minimize(cost, jnp.full(2, 0.1), (depth,), bounds={"x[0]": (-0.7, None)})
        return jnp.stack(jaxcg.profile_interval(cost, res, lambda p: p[0], (depth,)))

    ends = jax.jit(jax.vmap(interval))(np.array([2, 1, 0.4, np.nan]))
    narrow, wide = np.sqrt(-np.log([0.75, 0.5]))
    assert_allclose(
        ends, [[-narrow, narrow], [-0.7, wide], [-0.7, np.inf], [np.nan] * 2], rtol=1e-8
    )


def test_a_profile_of_another_problem_is_refused():
    res = jaxcg.least_squares(misses, START)
    with pytest.raises(ValueError, match="Pass those of the fit"):
        jaxcg.profile_interval(misses, res, lambda p: p["k"], (2 * Y,))
    with pytest.raises(TypeError, match="one real number"):
        jaxcg.profile_interval(misses, res, misses)
    with pytest.raises(ValueError, match="Pass hess_inv=True"):
        res.stderr_of(misses)


@pytest.mark.parametrize("n", [3, 20])
def test_a_fit_to_other_data_compiles_nothing(n, compiles):
    rng = np.random.default_rng(0)
    a, targets = rng.normal(size=(40, n)), rng.normal(size=(3, 40))
    for y in targets:
        compiles.clear()
        res = jaxcg.least_squares(lambda x, y: a @ x - y, np.zeros(n), (y,))
        assert_allclose(res.x, np.linalg.lstsq(a, y)[0], atol=1e-8)
    assert not compiles
