"""`scipy_method`. Nearly every solve has four variables, so that they share their compiles."""

import contextlib
import inspect
import subprocess
import sys
import threading

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning, rosen, rosen_der

import jaxcg
from tests.functions import random_spd

START = np.array([1.2, -1.0, 0.5, 0.0])
JACS = pytest.mark.parametrize("jac", [rosen_der, None], ids=["jac", "differences"])
SEEDS = st.integers(0, 2**32 - 1)


def solve(fun=rosen, x0=START, **keywords):
    return scipy.optimize.minimize(fun, x0, method=jaxcg.scipy_method, **keywords)


def recording(function, points):
    def recorded(x, *args):
        points.append(x.copy())
        return function(x, *args)

    return recorded


def has_repeats(points):
    return (np.diff(points, axis=0) == 0).all(axis=1).any()


def bowl(seed, condition=100):
    a, centre = (
        random_spd(seed, 4, condition)[0],
        np.random.default_rng(seed).normal(size=4),
    )
    return lambda x: (x - centre) @ a @ (x - centre) / 2, lambda x: a @ (x - centre), centre


def test_the_result_holds_numpy_and_python_values():
    res = solve(lambda x, k: k * rosen(x), jac=lambda x, k: k * rosen_der(x), args=3)
    assert isinstance(res, OptimizeResult) and res.success is True and res.status == 0
    assert_allclose(res.x, 1, atol=1e-8)
    assert res.fun == 3 * rosen(res.x) and np.array_equal(res.jac, 3 * rosen_der(res.x))
    assert {type(value) for value in res.values()} == {np.ndarray, float, int, bool, str}
    assert res.x.flags.writeable and res.jac.flags.writeable


def test_it_is_the_solver_of_minimize():
    def both(x):
        types = jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct((4,), float)
        return jax.pure_callback(lambda x: (rosen(np.array(x)), rosen_der(np.array(x))), types, x)

    options = {"beta": "hs", "line_search": "armijo", "maxiter": 8}
    ours = jaxcg.minimize(lambda x: both(x)[0], START, jac=lambda x: both(x)[1], **options)
    res = solve(jac=rosen_der, options=options)
    assert_allclose(res.x, ours.x, rtol=1e-9)
    assert (res.nit, res.status, res.success) == (8, 1, False)
    assert res.njev == ours.njev < res.nfev < ours.nfev  # a value is not taken again for its slope


@JACS
def test_every_call_is_counted_and_none_repeats(jac):
    values, gradients = [], []
    res = solve(recording(rosen, values), jac=jac and recording(jac, gradients))
    assert res.success and res.nfev == len(values) and not has_repeats(values)
    assert res.njev == len(gradients) if jac else 4 * res.njev < res.nfev


def test_a_value_with_its_gradient_is_one_call():
    points = []
    both = recording(lambda x: (rosen(x), rosen_der(x)), points)
    res = solve(both, jac=True)
    assert res.success and res.nfev == res.njev == len(points)
    assert_array_equal(jaxcg.scipy_method(both, START, jac=True).x, res.x)


@JACS
def test_the_user_may_overwrite_every_array(jac):
    buffer = np.zeros(4)

    def spoiling(function):
        def spoil(x):
            output = function(x)
            x[:] = buffer[:] = np.nan
            if np.ndim(output):
                buffer[:] = output
            return buffer if np.ndim(output) else output

        return spoil

    x0 = START.copy()
    res = solve(spoiling(rosen), x0, jac=jac and spoiling(jac), callback=lambda x: x.fill(np.nan))
    assert_array_equal(res.x, solve(jac=jac, callback=lambda x: None).x)
    assert_array_equal(x0, START)


def test_jaxs_mode_is_the_users_throughout(float32_mode):
    seen = set()

    def look(x):
        seen.add((type(x), x.dtype.name, jnp.zeros(1).dtype.name, jax.config.jax_debug_nans))
        return rosen(x)

    with jax.debug_nans(True):
        res = solve(look, START.astype(np.float32), jac=rosen_der, callback=look)
    assert seen == {(np.ndarray, "float64", "float32", True)} and not jax.config.jax_enable_x64
    assert_allclose(res.x, 1, atol=1e-8)


def inside(context):
    def run(function):
        with context():
            function(1.0)

    return run


@contextlib.contextmanager
def on_a_mesh():
    with jax.set_mesh(jax.make_mesh((len(jax.devices()),), ("all",))):
        yield


CALLERS = {
    "jit": lambda f: jax.jit(f)(1.0),
    "vmap": lambda f: jax.vmap(f, axis_name="lanes")(np.ones(2)),
    "grad": lambda f: jax.grad(f)(1.0),
    "eval_shape": lambda f: jax.eval_shape(f, 1.0),
    "transfer_guard": inside(lambda: jax.transfer_guard("disallow_explicit")),
    "disable_jit": inside(jax.disable_jit),
    "checking_leaks": inside(jax.checking_leaks),
    "compile_time_eval": inside(jax.ensure_compile_time_eval),
    "set_mesh": inside(on_a_mesh),
}


@pytest.mark.parametrize("caller", CALLERS.values(), ids=CALLERS)
def test_the_callers_context_reaches_the_function_but_not_the_solver(caller):
    def context():
        guard, mesh = jax.config.jax_transfer_guard_host_to_device, jax.sharding.get_abstract_mesh()
        return guard, mesh, jax.config.jax_disable_jit, jax.extend.core.get_opaque_trace_state()

    def outer(a):
        seen = []
        res = solve(lambda x: seen.append(context()) or rosen(x), jac=rosen_der)
        assert res.success and all(each == context() for each in seen)
        assert_allclose(res.x, 1, atol=1e-8)
        return a

    caller(outer)


def test_a_traced_value_is_named():
    with pytest.raises(TypeError, match="fun returned a traced value"):
        jax.jit(lambda a: solve(lambda x: a * rosen(x)).fun)(1.0)


@JACS
def test_a_function_in_float32(jac):
    res = solve(
        lambda x: 1 + rosen(x.astype(np.float32)), jac=jac and (lambda x: jac(x.astype(np.float32)))
    )
    assert res.success and res.x.dtype == np.float64
    assert_allclose(res.x, 1, atol=1e-4 if jac else 1e-2)


def test_one_compile_serves_every_function_tolerance_limit_and_bound(compiles):
    solve(jac=rosen_der, tol=1e-3, bounds=[(0, 1)] * 4)
    compiles.clear()
    fun, jac, _ = bowl(0)
    solve(fun, jac=jac, bounds=Bounds(-3), options={"gtol": 1, "ftol": 1e-9, "maxfun": 99})
    solve(fun, tol=1e-6, bounds=[(None, 2)], options={"maxiter": 7.5}, callback=lambda x: None)
    assert not compiles


@given(SEEDS, st.booleans())
def test_bounded_quadratics_against_bounded_least_squares(seed, has_jac):
    rng, points = np.random.default_rng(seed), []
    a, b, lower = rng.normal(size=(7, 4)), rng.normal(size=7), rng.normal(size=4)
    upper = lower + rng.choice([1e-9, 1e-6, 1, 3, np.inf], 4)
    res = solve(
        recording(lambda x: np.sum((a @ x - b) ** 2) / 2, points),
        3 * rng.normal(size=4),
        jac=(lambda x: a.T @ (a @ x - b)) if has_jac else None,
        bounds=Bounds(lower, upper),
    )
    best = scipy.optimize.lsq_linear(a, b, (lower, upper), method="bvls", tol=1e-14)
    assert res.success and np.all((lower <= points) & (points <= upper))
    assert_allclose(res.x, best.x, atol=2e-6)
    assert not has_repeats(points) or len(points) == 1


@settings(max_examples=10)
@given(SEEDS, st.booleans())
def test_an_l1_penalty_gives_the_soft_threshold(seed, has_jac):
    rng = np.random.default_rng(seed)
    centre, weights = rng.normal(size=4), rng.random(4)
    res = solve(
        lambda x: np.sum((x - centre) ** 2) / 2,
        jac=(lambda x: x - centre) if has_jac else None,
        options={"l1": weights},
    )
    best = np.sign(centre) * np.maximum(np.abs(centre) - weights, 0)
    assert res.success and np.array_equal(res.x == 0, best == 0)
    assert_allclose([res.x, res.jac], [best, best - centre], atol=1e-7)
    assert_allclose(res.fun, np.sum((best - centre) ** 2) / 2 + weights @ np.abs(best))


def test_a_fixed_variable_is_not_differenced():
    points = []
    res = solve(recording(rosen, points), bounds=[(None, None), (1, 1), (0, np.array([2])), (0, 2)])
    assert res.success and np.all(np.array(points)[:, 1] == 1)
    assert_array_equal(np.isnan(res.jac), [False, True, False, False])  # as L-BFGS-B reports it
    assert solve(bounds=[(2, 2)] * 4).nfev == 1


@pytest.mark.filterwarnings("ignore:The optimal value found")
def test_as_the_optimiser_of_a_gaussian_process_where_two_pairs_are_not_two_sides():
    gp = pytest.importorskip("sklearn.gaussian_process")

    def optimizer(fun, theta, bounds):
        res = solve(fun, theta, jac=True, bounds=bounds)
        return res.x, res.fun

    t = np.linspace(0, 5, 20)[:, None]
    y = np.sin(t[:, 0]) + 0.1 * np.random.default_rng(0).normal(size=20)
    kernel = gp.kernels.RBF(0.5, (0.1, 1.2)) + gp.kernels.WhiteKernel(0.1, (1e-3, 10))
    ours, theirs = (
        gp.GaussianProcessRegressor(kernel, optimizer=o).fit(t, y).kernel_.theta
        for o in (optimizer, "fmin_l_bfgs_b")
    )
    assert_allclose(ours, theirs, atol=1e-4)
    pairs = np.array([0.0, 1.0]), np.array([2.0, 3.0])
    assert_array_equal(solve(np.sum, [0.5, 2.5], bounds=pairs).x, [0, 2])


def test_inside_basinhopping():
    def wells(x):
        return np.sum((x**2 - 1) ** 2 + 0.3 * x)

    found = scipy.optimize.basinhopping(
        wells, np.ones(4), 40, stepsize=1.5, minimizer_kwargs={"method": jaxcg.scipy_method}, rng=0
    )
    assert found.minimization_failures == 0
    assert_allclose(found.x, np.roots([4, 0, -4, 0.3]).min(), atol=1e-6)


@settings(max_examples=25)
@given(SEEDS, st.integers(-10, 10), st.sampled_from([0, 1, 1e6]), st.sampled_from([1, 1e3, 1e7]))
def test_differences_find_the_minimum_at_any_scale(seed, power, offset, condition):
    fun, _, centre = bowl(seed, condition)
    res = solve(lambda x: 10.0**power * (offset + fun(x)))
    assert res.success and fun(res.x) <= 1e-10 + 1e-13 * offset
    assert_allclose(res.x, centre, atol=1e-3)


T = np.linspace(0, 5, 60)


def peak(u):
    return (1 + u[0]) * np.exp(-2 * (T - 2.5 - u[1] / 2) ** 2 / (1 + u[2] / 2) ** 2) + u[3] / 4


@pytest.mark.parametrize(
    ("start", "units", "dtype"),
    [
        ([1e-12, 2e-6, 1e3, 1e12], [1e-12, 1e-6, 1e3, 1e12], float),
        ([0, 0, 0, 0], [1e-12, 1e-9, 1, 1e12], float),
        ([1e-9, 1e-9, 1e-9, 1e-9], [1, 1, 1, 1], float),
        ([1, 2459000.5, 0.05, 0], [1, 0.05, 0.05, 1], float),
        ([1, 1.7e9, 2, 0], [1, 1, 1, 1], float),
        ([1e-6, 6.2e9, 2e3, 0], [1e-6, 1e3, 1e3, 1e-6], float),
        ([1e3, 1e-6, 1e-6, 0], [1e3, 1e-6, 1e-6, 1], np.float32),
        ([0, 0, 0, 0], [1e9, 1e9, 1e9, 1e9], np.float32),
    ],
    ids=["mixed", "zero", "nearly zero", "Julian", "Unix", "GHz", "float32", "float32 at zero"],
)
@pytest.mark.parametrize("is_bounded", [False, True], ids=["free", "bounded"])
def test_differences_suit_each_variables_units_and_origin(start, units, dtype, is_bounded):
    start, units, points = np.array(start, float), np.array(units), []
    truth = start + units * [0.5, 0.4, 0.3, 0.6]

    def squares(x):
        return dtype(np.sum((peak((x.astype(dtype) - truth) / units) - peak(np.zeros(4))) ** 2))

    bounds = Bounds(start, start + 2 * units) if is_bounded else Bounds()
    res = solve(recording(squares, points), start, bounds=bounds)
    assert res.success and np.all((bounds.lb <= points) & (points <= bounds.ub))
    assert_allclose((res.x - truth) / units, 0, atol=1e-5 if dtype is float else 1e-3)


def test_a_float32_peak_in_raw_units_succeeds_wherever_it_lies():
    start, units = np.array([1e3, 1e-6, 1e-6, 0]), np.array([1e3, 1e-6, 1e-6, 1])

    def squares(x, truth):
        return np.float32(np.sum((peak((np.float32(x) - truth) / units) - peak(np.zeros(4))) ** 2))

    for shift in np.random.default_rng(0).normal([0.5, 0.4, 0.3, 0.6], 0.05, (12, 4)):
        res = solve(squares, start, args=(start + units * shift,))
        assert res.success and res.fun < 1e-8  # the least is zero, and the start's is over 1


def test_a_float32_valley_is_followed_along_a_variable_at_zero_in_large_units():
    units, solved = np.array([1e4, 1, 1, 1]), 0

    def valley(x, centre):
        along, across = np.reshape(x / units - centre, (2, 2)).T
        return np.sum(along**2 + 100 * (across - along**2) ** 2)

    for centre in np.random.default_rng(0).normal(size=(10, 4)):
        on_the_floor = [0, centre[1] + centre[0] ** 2, 0, 0]
        res = solve(
            lambda x, c: np.float32(100 + valley(np.float32(x), c)), on_the_floor, args=centre
        )
        assert not res.success or valley(res.x, centre) < 1e-2
        solved += res.success
    assert solved >= 8  # where the floor is too level for float32, it cannot tell and says so


def test_differences_suit_a_variable_that_does_nothing_at_the_start():
    def decay(p):
        return p[0] * np.exp(-1e-9 * T / abs(p[1])) + p[2] + p[3] * T

    truth = [2.5, 1e-9, 0.1, 0.2]
    res = solve(lambda p: np.sum((decay(p) - decay(truth)) ** 2), [0, 1.5e-9, 0, 0])
    assert res.success
    assert_allclose(np.abs(res.x), truth, rtol=1e-6)


def test_differences_cost_about_what_they_cost_lbfgsb():
    res, theirs = solve(), scipy.optimize.minimize(rosen, START, method="L-BFGS-B")
    assert res.fun < theirs.fun and res.nfev < 2 * theirs.nfev


def test_gtol_is_not_met_by_the_bias_of_a_forward_difference():
    res = solve(lambda x: 1e6 * np.sum((x - 1) ** 2), tol=1e-4)
    assert res.success and 2e6 * np.abs(res.x - 1).max() <= 1e-4


@settings(max_examples=12)
@given(SEEDS, st.integers(4, 12), st.booleans())
def test_differences_see_through_noise(seed, digits, rounded):
    fun, _, _ = bowl(seed)

    def noisy(x):
        error = np.random.default_rng(x.view(np.uint64)).uniform(-0.5, 0.5)
        return round(fun(x), digits) if rounded else fun(x) + error / 10**digits

    res = solve(noisy, options={"eps": 1e-8} if seed % 2 else {})
    assert res.success and fun(res.x) < 100 / 10**digits and res.nfev < 1500


@pytest.mark.parametrize("unit", [1e4, 1e8])
def test_noise_does_not_hide_a_variable_in_large_units(unit):
    def noisy(x):
        error = np.random.default_rng(x.view(np.uint64)).uniform(-1e-4, 1e-4)
        return (x[0] / unit - 1) ** 2 + (x[1] - 2) ** 2 + error

    res = solve(noisy, np.zeros(2))
    assert res.success
    assert_allclose(res.x, [unit, 2], rtol=0.1)


def test_differences_on_a_kink_are_no_success():
    res = solve(lambda x: np.abs(x[0] - 2 * x[1] ** 2) + np.abs(x - 1).sum() / 4)
    assert not res.success and "finite differences: if you can, pass jac" in res.message


def test_noise_does_not_hide_a_kink():
    centre = np.random.default_rng(7).normal(size=20)[16:]

    def ridge(x):
        z = x - centre
        return 10 * abs(z[1] - z[0] ** 2 - 2 * z[0]) + z @ z

    res = solve(lambda x: round(ridge(x), 7), np.zeros(4))
    assert not res.success or ridge(res.x) < 1e-5


@pytest.mark.parametrize(
    ("options", "steps"),
    [({"eps": 1e-4}, [1e-4] * 4), ({"finite_diff_rel_step": 1e-3}, [1.2e-3, 1e-3, 5e-4, 2**-26])],
)
def test_the_steps_of_the_differences(options, steps):
    points = []
    solve(recording(rosen, points), options=options | {"maxiter": 0})
    assert_allclose(np.abs(points[1:5] - START), np.diag(steps), rtol=1e-6)


def test_three_points_in_a_direct_call():
    res = jaxcg.scipy_method(rosen, START, jac="3-point", bounds=Bounds(ub=1.2), maxiter=0)
    assert_allclose(res.jac, rosen_der(START), rtol=1e-7)


@given(st.integers(1, 40), st.booleans())
def test_maxfun_is_never_passed_and_loses_nothing(limit, has_jac):
    points, shown = [], []
    res = solve(
        recording(rosen, points),
        10 * START,
        jac=rosen_der if has_jac else None,
        options={"maxfun": limit},
        callback=lambda intermediate_result: shown.append(intermediate_result.fun),
    )
    assert (res.nfev, len(points), res.status, res.success) == (limit, limit, 1, False)
    assert res.fun == rosen(res.x) <= min([rosen(10 * START), *shown])


@pytest.mark.parametrize("limit", range(2, 6))
def test_the_lowest_point_at_maxfun_counts_the_l1_penalty(limit):
    points = []
    res = solve(
        lambda x: np.sum((x - 1) ** 2),
        np.full(4, 0.02),
        jac=recording(lambda x: 2 * (x - 1), points),
        options={"l1": 1.9, "maxfun": limit},
    )
    assert_allclose(res.fun, min(np.sum((x - 1) ** 2 + 1.9 * np.abs(x)) for x in points))


@pytest.mark.parametrize("problem", [(rosen, rosen_der), bowl(1)[:2]], ids=["valley", "bowl"])
def test_callbacks_see_true_values_and_cost_no_call_of_their_own(problem):
    (fun, jac), points, results = problem, [], []
    by_point = solve(fun, jac=jac, callback=lambda x: points.append(x) or True)
    res = solve(
        fun, jac=jac, callback=lambda intermediate_result: results.append(intermediate_result)
    )
    assert [r.fun for r in results] == list(map(fun, points)) and len(points) == res.nit
    assert res.success and res.nfev == res.njev == by_point.nfev
    assert_allclose(res.x, solve(fun, jac=jac).x, atol=1e-8)


def test_what_a_callback_returns_is_ignored():
    assert solve(jac=rosen_der, callback=lambda x: (x, True)).success


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are lazy from Python 3.14")
def test_a_callback_with_annotations_that_do_not_resolve():
    values = []

    def callback(intermediate_result: ImportedForTypeCheckers):  # noqa: F821
        values.append(intermediate_result.fun)

    assert solve(jac=rosen_der, callback=callback).nit == len(values) > 0


@pytest.mark.parametrize("has_jac", [True, False])
def test_hock_and_schittkowskis_71(has_jac):
    def fun(x):
        assert np.all((x >= 1) & (x <= 5))
        return x[0] * x[3] * x[:3].sum() + x[2]

    def jac(x):
        return x[0] * x[3] * np.array([1, 1, 1, 0]) + [x[3] * x[:3].sum(), 0, 1, x[0] * x[:3].sum()]

    calls = []
    product = {"type": "ineq", "fun": lambda x: x.prod() - 25}
    product |= {"jac": lambda x: calls.append(x) or x.prod() / x} if has_jac else {}
    sphere = scipy.optimize.NonlinearConstraint(lambda x: x @ x, 40, 40)
    res = scipy.optimize.minimize(
        fun,
        [1, 5, 5, 1],
        jac=jac if has_jac else None,
        bounds=[(1, 5)] * 4,
        constraints=[product, sphere],
        method=jaxcg.scipy_method,
    )
    assert res.success and res.maxcv < 1e-8 and res.x[0] == 1 and bool(calls) == has_jac
    assert_allclose(res.x, [1, 4.74299963, 3.82114998, 1.37940829], atol=1e-6)
    assert_allclose(res.multipliers, [0.55229366, -0.16146857], atol=1e-5)


@pytest.mark.parametrize("start", [0.05, 0.1, 0.2])
def test_fun_is_never_called_outside_a_kept_constraint(start):
    def fun(p):
        assert np.all(kept.A @ p <= kept.ub)
        return -np.array([40, 30, 20, 10]) @ np.log(p)

    kept = scipy.optimize.LinearConstraint(
        [[1, 1, 1, 1], [1, 0, 0, 0]], ub=[1, 0.3], keep_feasible=True
    )
    res = scipy.optimize.minimize(
        fun, [start] * 4, bounds=[(1e-9, 1)] * 4, constraints=kept, method=jaxcg.scipy_method
    )
    assert_allclose(res.x, [0.3, 0.35, 0.7 / 3, 0.7 / 6], atol=1e-5)
    assert res.success


def test_no_constraints_in_any_container():
    for none in (None, {}, set(), {}.values(), iter([]), np.array([])):
        assert solve(jac=rosen_der, constraints=none).success


def test_a_callback_stops_the_solve():
    (fun, jac, _), points = bowl(1), []

    def stop(x):
        points.append(x)
        if len(points) == 2:
            raise StopIteration

    res = solve(fun, jac=jac, callback=stop)
    assert (res.nit, res.status, res.success, res.fun) == (2, 99, False, fun(points[-1]))
    assert_array_equal([res.x, res.jac], [points[-1], jac(points[-1])])


@JACS
@pytest.mark.parametrize("error", [KeyboardInterrupt(), StopIteration(), ValueError()], ids=repr)
def test_an_exception_arrives_as_it_was_raised(jac, error):
    points = []

    def fails(x):
        if len(points) == 8:
            raise error
        return rosen(x)

    with pytest.raises(type(error)) as caught:
        solve(recording(fails, points), jac=jac)
    assert caught.value is error


@pytest.mark.parametrize("error", [KeyboardInterrupt(), StopIteration()], ids=repr)
def test_the_certifier_calls_on_the_callers_thread_and_can_be_interrupted_anywhere(error):
    def fun(x):
        threads.append(threading.current_thread())
        if len(threads) == last:
            raise error
        return rosen(x)

    threads, last, minimum = [], 0, np.ones(4)
    res = solve(fun, minimum, jac=rosen_der)
    assert res.success and res.nit == 0 and threads == [threading.current_thread()] * res.nfev
    assert res.nfev > 4
    for last in range(2, res.nfev + 1):
        threads.clear()
        with pytest.raises(type(error)) as caught:
            solve(fun, minimum, jac=rosen_der)
        assert caught.value is error
        assert solve(x0=minimum, jac=rosen_der, options={"maxfun": last - 1}).nfev == last - 1


@JACS
def test_a_saddle_is_left_and_a_plateau_is_no_success(jac):
    def wells(x):
        return (x[0] ** 2 - 1) ** 2 + x[1:] @ x[1:]

    def slopes(x):
        return np.r_[4 * x[0] * (x[0] ** 2 - 1), 2 * x[1:]]

    res = solve(wells, np.zeros(4), jac=jac and slopes)
    assert res.success
    assert_allclose(np.abs(res.x), [1, 0, 0, 0], atol=1e-7)

    def pit(x):
        return -np.exp(-np.sum((x - 50) ** 2))

    assert not solve(pit, np.zeros(4), jac=jac and (lambda x: -2 * (x - 50) * pit(x))).success


def test_the_function_may_itself_solve():
    def fun(x):
        return rosen(x) + solve(x0=np.ones(4), jac=rosen_der).fun

    assert solve(fun, np.ones(4), jac=rosen_der).success


@pytest.mark.parametrize("outside", [np.nan, np.inf])
@pytest.mark.parametrize("jac", [np.log, None])
def test_a_trial_outside_the_domain_only_shortens_the_step(jac, outside):
    def entropy(x):
        return x @ np.log(x) - x.sum() if np.all(x > 0) else outside

    points = []
    res = solve(recording(entropy, points), [30, 20, 0.01, 5], jac=jac)
    assert res.success and np.min(points) < 0
    assert_allclose(res.x, 1, atol=1e-6)
    res = solve(entropy, -np.ones(4), jac=jac)
    assert (res.success, res.status, res.nfev) == (False, 2, 1) and "Not finite" in res.message


@given(st.integers(6, 30), st.booleans())
def test_a_function_that_breaks_down_is_no_success_and_loses_nothing(calls, has_jac):
    points = []
    breaking = recording(lambda x: rosen(x) if len(points) < calls else np.nan, points)
    res = solve(breaking, 10 * START, jac=rosen_der if has_jac else None)
    assert not res.success and res.fun == rosen(res.x) <= rosen(10 * START)


def test_failures_say_so():
    assert "unbounded" in solve(np.sum).message
    res = solve(jac=lambda x: -rosen_der(x))
    assert (res.success, res.status) == (False, 2) and res.fun <= rosen(START)


def test_the_options_of_lbfgsb(capsys):
    exact, loose = (solve(jac=rosen_der, options={"ftol": ftol}) for ftol in (None, 1e-3))
    assert loose.success and "ftol" in loose.message and loose.nfev < exact.nfev
    options = {"maxcor": 3, "maxls": 1, "disp": True, "iprint": 1, "history": False}
    assert not solve(jac=rosen_der, options=options).success  # nor does L-BFGS-B, with one trial
    assert "iteration" in capsys.readouterr().err


def test_what_is_not_used_gets_scipys_warning():
    for name in ("hess", "hessp"):
        with pytest.warns(RuntimeWarning, match=rf"Hessian information \({name}\)") as caught:
            assert solve(jac=rosen_der, **{name: np.eye}).success
        assert caught[0].filename == __file__
    with pytest.warns(OptimizeWarning, match="Unknown solver options: maxitre") as caught:
        assert solve(jac=rosen_der, options={"maxitre": 1}).success
    assert caught[0].filename == __file__


KEYWORDS = (
    inspect.signature(jaxcg.minimize).parameters.keys()
    - inspect.signature(jaxcg.scipy_method).parameters.keys()
    - {"progress"}
)


@pytest.mark.parametrize("name", sorted(KEYWORDS))
def test_no_keyword_of_minimize_is_ignored(name):
    with pytest.raises((TypeError, ValueError), match=name):
        solve(options={name: "nonsense"})


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"constraints": {"type": "eq", "fun": np.sum}, "options": {"maxcor": 3}}, "interior"),
        ({"constraints": {"type": "eq", "fun": np.sum, "jac": np.diag}}, "jac of constraints"),
        ({"constraints": scipy.optimize.LinearConstraint(np.ones((2999, 4)), 0)}, "at most 3,000"),
        ({"bounds": [(0, 1)] * 3}, "each of the 4 variables"),
        ({"bounds": (0, 1)}, r"one \(min, max\)"),
        ({"bounds": [(0, 1), (2, 1), (0, 1), (0, 1)]}, r"x\[1\] leave no room"),
        ({"bounds": Bounds(np.nan)}, "no room"),
        ({"tol": -1}, "tol must"),
        ({"callback": 1}, "callback must"),
        ({"x0": START + 0j}, "x0 must be real"),
        ({"options": {"maxfun": 5, "maxfev": 5}}, "maxfun and maxfev"),
        ({"options": {"maxls": 0}}, "maxls"),
        ({"options": {"eps": 0}}, "eps must"),
        ({"options": {"beta": "hgf"}}, "Did you mean 'hfg'"),
    ],
)
def test_bad_input_is_refused_before_any_call(keywords, words):
    with pytest.raises((TypeError, ValueError), match=words):
        solve(lambda x: pytest.fail("called"), **keywords)


@pytest.mark.parametrize(
    ("fun", "jac", "words"),
    [
        (lambda x: x, None, "fun must return a real scalar"),
        (lambda x: None, None, "fun must return a real scalar"),
        (lambda x: 1j, None, "fun must return a real scalar"),
        (lambda x: (1.0, x), None, "Pass jac=True"),
        (rosen, lambda x: x[1:], "jac must return 4 real numbers"),
    ],
)
def test_bad_output_is_named(fun, jac, words):
    with pytest.raises(ValueError, match=words):
        solve(fun, jac=jac)


def test_minimize_points_here():
    with pytest.raises(TypeError, match=r"method=jaxcg\.scipy_method"):
        jaxcg.minimize(lambda x: np.sum(np.sin(x)), START)


def test_importing_jaxcg_does_not_load_scipy():
    source = "import sys, jaxcg; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", source]).returncode == 0
