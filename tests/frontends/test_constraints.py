"""`constraints=`. Expected values are from the KKT conditions, worked by hand, or from SciPy."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxcg
from jaxcg import Status
from tests.functions import random_spd

INF = np.inf


def eq(fun, **rest):
    return {"type": "eq", "fun": fun, **rest}


def ineq(fun, **rest):
    return {"type": "ineq", "fun": fun, **rest}


def quadratic_program(h, b, a, curve, lower, upper, box, x0, **options):
    """Most tests share this program: 3 variables, and 3 constraints `a x + curve |x|²`."""
    return jaxcg.minimize(
        lambda x: x @ h @ x / 2 - b @ x,
        x0,
        bounds=(-box, box),
        constraints=NonlinearConstraint(lambda x: a @ x + curve * (x @ x), lower, upper),
        **options,
    )


PROGRAM = {
    "h": np.eye(3),
    "b": [1, 2, 3],
    "a": np.eye(3),
    "curve": [0, 0, 0],
    "lower": [-INF] * 3,
    "upper": [INF] * 3,
    "box": INF,
    "x0": [0, 0, 0],
}
compiled = jax.jit(lambda data: quadratic_program(**data))


def data_for(dtype=np.float64, **changes):
    return {name: np.asarray(value, dtype) for name, value in (PROGRAM | changes).items()}


def solve(dtype=np.float64, **changes):
    with jax.enable_x64(dtype == np.float64):
        return jax.device_get(compiled(data_for(dtype, **changes)))


def test_hock_and_schittkowskis_71_with_a_callback_and_history():
    seen = []
    res = jaxcg.minimize(
        lambda x: (x[0] * x[3] * jnp.sum(x[:3]) + x[2], 2 * x),
        [1, 5, 5, 1],
        has_aux=True,
        bounds=(1, 5),
        constraints=[ineq(lambda x: jnp.prod(x) - 25), eq(lambda x, r: x @ x - r, args=(40,))],
        history=True,
        callback=seen.append,
    )
    assert res.success and res.violation < 1e-8 and "Violation" in res.message
    assert_allclose(res.x, [1, 4.74299963, 3.82114998, 1.37940829], atol=1e-7)
    assert_allclose(res.fun, 17.0140173, atol=1e-7)
    assert_allclose(res.multipliers, [0.55229366, -0.16146857], atol=1e-6)
    assert_allclose(res.aux, 2 * res.x)
    assert_allclose(res.jac[1], res.x[0] * res.x[3])
    assert [r.nit for r in seen] == list(range(1, res.nit + 1))
    values = [r.x[0] * r.x[3] * np.sum(r.x[:3]) + r.x[2] for r in seen]
    assert_allclose([r.fun for r in seen], values)
    assert_allclose(res.history.fun[: res.nit + 1], [16, *values])


@given(seed=st.integers(0, 2**31))
def test_convex_programs_meet_the_kkt_conditions(seed):
    rng = np.random.default_rng(seed)
    h, b, a = random_spd(rng, 3)[0], 3 * rng.normal(size=3), rng.normal(size=(3, 3))
    curve, inside = np.array([0, 0, rng.uniform()]), rng.uniform(-1, 1, 3)
    c = a @ inside + curve * (inside @ inside)
    lower, upper = c - [0, rng.uniform(), INF], c + np.r_[0, rng.uniform(size=2)]
    res = solve(h=h, b=b, a=a, curve=curve, lower=lower, upper=upper, box=1, x0=rng.normal(size=3))
    x, (multipliers,) = res.x, res.multipliers
    c = a @ x + curve * (x @ x)
    g = h @ x - b - (a + 2 * np.outer(curve, x)).T @ multipliers
    assert res.success and np.all((lower - 1e-7 < c) & (c < upper + 1e-7))
    assert_allclose(np.clip(x - g, -1, 1), x, atol=1e-6)
    assert_allclose(np.where(multipliers > 0, c - lower, 0), 0, atol=1e-7)
    assert_allclose(np.where(multipliers < 0, c - upper, 0), 0, atol=1e-7)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-7), (np.float32, 1e-4)])
@pytest.mark.parametrize("f", [1e-8, 1, 1e8])
@pytest.mark.parametrize("c", [(1e-10, 1e-10), (1, 1), (1e10, 1e10), (1e-8, 1e8)], ids=str)
def test_at_any_scale(dtype, tolerance, f, c):
    """The nearest point to (1, 2, 3) with x₀ = 0 in the unit ball."""
    res = solve(
        dtype,
        h=f * np.eye(3),
        b=f * np.array([1, 2, 3]),
        a=np.diag([c[0], 0, 0]),
        curve=[0, c[1], 0],
        lower=[0, -INF, -INF],
        upper=[0, c[1], INF],
    )
    assert res.success and res.x.dtype == res.multipliers[0].dtype == dtype
    assert_allclose(res.x, np.array([0, 2, 3]) / 13**0.5, atol=tolerance)
    exact = [-f / c[0], -f * (13**0.5 - 1) / 2 / c[1], 0]
    assert_allclose(res.multipliers[0], exact, rtol=100 * tolerance)


@pytest.mark.parametrize("x0", [[0, 0, 0], [1, 2, 3], [1 + 1e-9, 2, 3], [1e4, -1e4, 0]], ids=str)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-7), (np.float32, 1e-4)])
def test_redundant_constraints_from_any_start(x0, dtype, tolerance):
    """Among the starts is the unconstrained minimum, where the objective shows no scale."""
    a = np.outer([1, 1, -3], np.ones(3))
    res = solve(dtype, a=a, lower=[3, 3, -9], upper=[3, 3, INF], x0=x0)
    assert res.success
    # From afar, rounding decides where a float32 solve ends. What is left must be a step that
    # docs/stopping.md calls negligible: 5e-5 of |x|, which is √5.
    is_far = dtype == np.float32 and max(x0) > 1e3
    assert_allclose(res.x, [0, 1, 2], atol=5e-5 * 5**0.5 if is_far else tolerance)
    assert_allclose(res.multipliers[0] @ a, -1, rtol=100 * tolerance)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@given(seed=st.integers(0, 2**31))
@example(seed=23913233)  # where only the barrier parameter shows the progress
def test_the_verdict_does_not_change_with_origin_or_units(dtype, seed):
    """Of a convex program with linear constraints, whose last two may conflict."""
    rng = np.random.default_rng(seed)
    h, b, a = random_spd(rng, 3)[0], 3 * rng.normal(size=3), rng.normal(size=(2, 3))[[0, 1, 1]]
    width = rng.choice([-1, 1]) * rng.uniform(0.3, 1)
    lower, upper = np.array([0, 0, -INF]), np.array([0, INF, width])
    # These are powers of two and whole numbers, so that float32 holds much the same problem.
    u, c, (f,) = (2.0 ** rng.integers(-12, 13, size) for size in (3, 3, 1))
    t = rng.integers(-1, 2, 3) * (1e6 if dtype == np.float64 else 30)
    moved = {"lower": c * (lower + a @ t), "upper": c * (upper + a @ t), "a": c[:, None] * a / u}
    res = solve(dtype, h=f * h / u / u[:, None], b=f * (b + h @ t) / u, x0=u * t, **moved)
    if width < 0:
        assert res.status == Status.INFEASIBLE
        return
    limits = LinearConstraint(a[:1], 0, 0), LinearConstraint(a[1:2], 0, width)
    least = scipy.optimize.minimize(
        lambda x: x @ h @ x / 2 - b @ x,
        0 * b,
        jac=lambda x: h @ x - b,
        constraints=limits,
        tol=1e-13,
    )
    assert res.success
    assert_allclose(res.x / u - t, least.x, atol=1e-6 if dtype == np.float64 else 1e-2)


def test_active_bounds_are_met_exactly_and_inactive_multipliers_are_zero():
    res = solve(b=[0.1, 2, 3], a=np.ones((3, 3)), upper=[1.7, 5, INF], lower=[-INF, -9, 0], box=1)
    assert res.success and np.all(res.x[1:] == 1) and np.all(res.multipliers[0][1:] == 0)
    assert_allclose([res.x[0], res.multipliers[0][0]], [-0.3, -0.4], rtol=1e-12)


@pytest.mark.parametrize("beta", ["auto", "hz"])
def test_a_window_in_unix_time(beta):
    window = ineq(lambda t: 25 - (t - 1.7e9) ** 2)
    res = jaxcg.minimize(lambda t: (t - 1.7e9 - 12) ** 2, 1.7e9, constraints=window, beta=beta)
    assert res.success
    assert_allclose(res.x - 1.7e9, 5, atol=1e-4)


@pytest.mark.usefixtures("float32_mode")
class TestInFloat32:
    """All have two variables with bounds and one inequality, and so share the solver's compile."""

    @staticmethod
    def least(fun, x0, limit, lower=-9.0):
        res = jaxcg.minimize(fun, x0, bounds=(lower, None), constraints=limit)
        assert res.success
        return res.x

    @pytest.mark.parametrize("volume", [1e-6, 1e3])
    def test_a_can_in_any_units(self, volume):
        holds = ineq(lambda x: np.pi * x[0] ** 2 * x[1] - volume)
        x = self.least(lambda x: 2 * np.pi * x[0] * (x[0] + x[1]), [1.0, 1.0], holds, 0.0)
        assert_allclose(x, (volume / 2 / np.pi) ** (1 / 3) * np.array([1, 2]), rtol=1e-3)

    def test_a_steep_start(self):
        budget = ineq(lambda x: 3 - x.sum())
        assert_allclose(
            self.least(lambda x: 1 / x[0] + 4 / x[1], [0.0, 1], budget, 1e-8), [1, 2], 1e-3
        )

    def test_a_slack_norm_whose_gradient_is_nan_at_the_start(self):
        in_disc = ineq(lambda x: 2 - jnp.linalg.norm(x))
        x = self.least(lambda x: (x[0] - 3) ** 2 + (x[1] - 4) ** 2, [0.0, 0.0], in_disc)
        assert_allclose(x, [1.2, 1.6], rtol=1e-3)

    def test_an_infinite_slope_at_the_bound_where_it_starts(self):
        x = self.least(lambda p: p @ jnp.log(p), [0.0, 1.0], ineq(lambda p: p.sum() - 1), 0.0)
        assert_allclose(x, 0.5, rtol=1e-3)

    @pytest.mark.parametrize("x0", [[0.3, 0.3], [0.0, 1.0], [2.0, 2.0]], ids=str)
    def test_fun_is_never_called_outside_a_kept_constraint(self, x0):
        def fun(p):
            jax.debug.callback(seen.append, p)
            return -70 * jnp.log(p[0]) - 30 * jnp.log(p[1])

        seen, kept = [], LinearConstraint([[1, 1]], ub=1, keep_feasible=True)
        assert_allclose(self.least(fun, x0, kept, 0.0), [0.7, 0.3], rtol=1e-3)
        jax.effects_barrier()
        assert np.min(seen) >= 0 and np.max(np.sum(seen, axis=1)) <= 1


def test_keep_feasible_is_refused_where_it_cannot_be_kept():
    kept = NonlinearConstraint(jnp.sin, 0, 1, keep_feasible=True)
    with pytest.raises(ValueError, match="keep_feasible=True needs the interior-point method"):
        jaxcg.minimize(jnp.sum, jnp.zeros(3), constraints=kept, beta="hfg")


def test_a_chain_hangs_as_a_catenary():
    t = np.linspace(-1, 1, 81)

    def links(y):
        return jnp.sqrt(np.diff(t) ** 2 + jnp.diff(y) ** 2)

    ends = eq(lambda y: [y[0] - np.cosh(1), y[-1] - np.cosh(1), links(y).sum() - 2 * np.sinh(1)])
    res = jaxcg.minimize(lambda y: links(y) @ (y[1:] + y[:-1]), t**2, constraints=ends)
    assert res.success and res.nfev < 40
    assert_allclose(res.x, np.cosh(t), atol=1e-3)


def test_standard_errors_of_fractions_that_sum_to_one():
    counts, whole = np.array([50.0, 30, 20]), [eq(lambda p: p.sum() - 1)] * 2
    res = jaxcg.minimize(
        lambda p: -counts @ jnp.log(p),
        jnp.ones(3) / 3,
        bounds=(0, 1),
        constraints=whole,
        hess_inv=True,
    )
    p = counts / 100
    assert_allclose(res.hess_inv, (np.diag(p) - np.outer(p, p)) / 100, rtol=1e-6)


@pytest.mark.parametrize("beta", ["auto", "hz"])
def test_a_solver_pauses_is_stored_and_goes_on(beta):
    def distance(p, target):
        return (p["a"] - target) ** 2 + jnp.sum((p["b"] - 4) ** 2)

    x0, in_disc = {"a": 0.1, "b": jnp.ones(1)}, ineq(lambda p: 1 - p["a"] ** 2 - p["b"] ** 2)
    solver = jaxcg.Solver(distance, constraints=in_disc, beta=beta)
    start = solver.init(x0, 3.0)
    state = solver.upgrade(
        pickle.loads(pickle.dumps(solver.step(start, 3.0, iterations=2))), x0, 3.0
    )
    assert start.fun == distance(x0, 3.0) and state.nit == 2 and not state.done
    assert_allclose(state.fun, distance(state.x, 3.0))
    res, unpaused = solver.run(state, 3.0), solver.run(start, 3.0)
    assert res.success and res.nfev == unpaused.nfev
    assert_allclose([res.x["a"], res.x["b"][0], res.multipliers[0][0]], [0.6, 0.8, 4], rtol=1e-6)
    assert_allclose(solver.run(state, -3.0).x["a"], -0.6, rtol=1e-6)


def test_a_start_where_every_gradient_is_zero():
    res = solve(
        h=np.diag([3, 1, 2]),
        b=[0, 0, 0],
        a=np.zeros((3, 3)),
        curve=[1, 0, 0],
        lower=[1, -INF, -INF],
        upper=[1, INF, INF],
    )
    assert res.success
    assert_allclose(np.abs(res.x), [0, 1, 0], atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("changes", "least"),
    [
        ({"a": np.ones((3, 3)), "lower": [1, -INF, -INF], "upper": [INF, 0, INF]}, 0.5),
        ({"lower": [3, -INF, -INF], "box": 1}, 2),
        ({"a": np.zeros((3, 3)), "curve": [1, 0, 0], "upper": [-1, INF, INF], "x0": [1, 1, 1]}, 1),
    ],
    ids=["each other", "the bounds", "itself"],
)
def test_constraints_that_conflict_with(changes, least, dtype):
    res = solve(dtype, **changes)
    assert res.status == Status.INFEASIBLE and not res.success and res.nfev < 400
    assert_allclose(res.violation, least, rtol=1e-2)
    assert_allclose(res.fun, res.x @ res.x / 2 - res.x @ [1, 2, 3], atol=1e-5)
    assert "cannot be met" in res.message


def test_a_function_that_is_unbounded_only_off_the_constraints():
    res = solve(h=np.diag([1, 1, -1e4]), lower=[-INF, -INF, 0], upper=[INF, INF, 0])
    assert res.success
    assert_allclose(res.x, [1, 2, 0], atol=1e-7)
    assert solve(h=np.diag([1, 1, 0]), upper=[0, 0, INF]).status == Status.UNBOUNDED


def test_variables_of_very_different_sizes():
    """The large one must not make a broken constraint look like rounding."""
    h, a = np.diag([1e-12, 1e8, 1]), np.diag([1e-6, 1e4, 1])
    res = solve(np.float32, h=h, b=[2e-6, 2e4, 2], a=a, upper=[1, 1, 1], x0=[5e5, 5e-5, 0.5])
    assert res.success
    assert_allclose(a @ res.x, 1, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"memory": 8}], ids=str)
def test_a_chain_of_constraints(options):
    """Here a penalty that grew with every slow outer iteration would stall the solve."""
    y = np.random.default_rng(0).normal(size=250) + np.linspace(0, 10, 250)
    res = jaxcg.minimize(
        lambda x: jnp.sum((x - y) ** 2), 0 * y, constraints=ineq(jnp.diff), **options
    )
    assert res.success
    assert_allclose(res.x, scipy.optimize.isotonic_regression(y).x, atol=1e-6)


def test_lanes_keep_their_own_status():
    """Enough of them to be solved in slots."""
    limits = np.tile([0.0, -2.0, np.nan, 5.0], 40)

    def lane(limit):
        below = NonlinearConstraint(lambda x: x[0] + x[1], -INF, 2 * limit)
        return jaxcg.minimize(
            lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(2), bounds=(-1, None), constraints=below
        )

    res = jax.vmap(lane)(limits)
    assert np.all(res.success == (limits >= 0))
    assert np.all(res.status[1::4] == Status.INFEASIBLE)
    assert np.all(res.status[2::4] == Status.INVALID_BOUNDS)
    assert_allclose(res.x[::4], 0, atol=1e-7)
    assert_allclose(res.x[3::4], 1, atol=1e-7)


def test_a_hundred_thousand_variables_with_as_many_constraints():
    n = 100_000
    target = np.random.default_rng(0).normal(size=n)
    res = jaxcg.minimize(
        lambda x: jnp.sum((x - target) ** 2), jnp.zeros(n), constraints=ineq(lambda x: 1 - x**2)
    )
    assert res.success
    assert_allclose(res.x, np.clip(target, -1, 1), atol=1e-6)


def test_pytrees_and_every_spelling():
    """The variables are `a` and then `b`, in a matrix's columns."""
    first = np.array([[1.0, 0, 0, 0, 0]])
    res = jaxcg.minimize(
        lambda p: jnp.sum((p["a"] - 5) ** 2) + jnp.sum((p["b"] - 5) ** 2),
        {"a": jnp.zeros(2), "b": jnp.zeros(3)},
        constraints=(
            LinearConstraint(first, 1, 1),
            LinearConstraint(scipy.sparse.csr_array(np.roll(first, 1)), ub=2),
            NonlinearConstraint(lambda p: {"b": p["b"][:1]}, None, {"b": 3}),
            {"type": "INEQ", "fun": lambda p: [4 - p["b"][1], p["b"][2]], "jac": np.ones_like},
            ineq(lambda p: p["a"][:0]),
        ),
    )
    assert_allclose(np.r_[res.x["a"], res.x["b"]], [1, 2, 3, 4, 5], atol=1e-7)
    exact = [-8], [-6], {"b": [-4]}, [2, 0], []
    jax.tree.map(functools.partial(assert_allclose, atol=1e-6), res.multipliers, exact)


@pytest.mark.parametrize("beta", ["auto", "hfg"])
def test_every_call_is_counted(beta):
    calls = []

    def fun(x):
        jax.debug.callback(lambda: calls.append(None))
        return jnp.sum(jnp.sinh(x) ** 2)

    for maxfev in 1, 2, 7, 1000:
        calls.clear()
        on_line = eq(lambda x: x[0] - 2)
        res = jaxcg.minimize(fun, jnp.ones(2), constraints=on_line, maxfev=maxfev, beta=beta)
        jax.effects_barrier()
        assert res.nfev == len(calls) <= maxfev and res.success == (maxfev == 1000)


CURVED = data_for(
    h=[[2, 1, 0], [1, 3, 0], [0, 0, 1]],
    b=[1, 2, 9],
    a=[[1, -1, 0], [0, 0, 0], [1, 1, 1]],
    curve=[0, 1, 0],
    lower=[0.1, -INF, -5],
    upper=[INF, 1.1, INF],
    box=1,
)


def outputs(data):
    res = quadratic_program(**data)
    return jnp.concatenate([res.x, res.fun[None], res.jac, *res.multipliers])


forward = jax.jit(lambda data, dot: jax.jvp(outputs, (data,), (dot,))[1])


def test_derivatives_by_everything_in_both_modes():
    """A bound, a linear constraint and a curved one are active, and one constraint is not."""
    rng = np.random.default_rng(0)
    dot = {name: rng.normal(size=value.shape) for name, value in CURVED.items()}

    def at(t):
        res = compiled({name: CURVED[name] + t * dot[name] for name in dot})
        return np.r_[res.x, res.fun, res.jac, res.multipliers[0]]

    assert at(0)[2] == 1 and np.count_nonzero(at(0)[-3:]) == 2
    tangent = forward(CURVED, dot)
    assert_allclose(tangent, (at(1e-4) - at(-1e-4)) / 2e-4, rtol=1e-3, atol=1e-3)
    weights = rng.normal(size=10)
    back = jax.jit(jax.grad(lambda data: outputs(data) @ weights))(CURVED)
    assert_allclose(sum(np.vdot(back[name], dot[name]) for name in dot), tangent @ weights)


def test_derivatives_are_right_or_nan():
    twice = data_for(a=np.ones((3, 3)), upper=[3, 3, INF])
    still = jax.tree.map(np.zeros_like, twice)
    assert_allclose(forward(twice, still | {"upper": np.ones(3)})[:3], 1 / 3)
    assert np.isnan(forward(twice, still | {"upper": np.array([1.0, 0, 0])})[:3]).all()
    infeasible = twice | {"lower": np.array([-INF, -INF, 4])}
    assert np.isnan(forward(infeasible, still | {"b": np.ones(3)})[:4]).all()


def test_reverse_mode_gives_nan_to_what_moves_dependent_constraints():
    back = jax.jit(jax.grad(lambda data: outputs(data)[:3].sum()))
    twice = back(data_for(a=np.ones((3, 3)), upper=[3, 3, INF]))
    assert np.isnan(twice["upper"][:2]).all()
    assert_allclose(twice["b"], 0, atol=1e-8)
    # The sum is the limit, and yet every variable is on a bound.
    vertex = back(
        data_for(b=[5, 5, -5], a=np.ones((3, 3)), lower=[1, -INF, -INF], upper=[1, INF, INF], box=1)
    )
    assert not np.abs(vertex["lower"][0] + vertex["upper"][0] - 1) > 1e-6


def test_a_second_derivative():
    def highest(r):
        on_circle = eq(lambda x: x @ x - r)
        return jaxcg.minimize(lambda x: -x[0], jnp.ones(2), constraints=on_circle).x[0]

    assert_allclose(jax.jit(jax.jacfwd(jax.grad(highest)))(4.0), -(4**-1.5) / 4, rtol=1e-6)


@pytest.mark.parametrize(
    ("constraints", "error", "words"),
    [
        (jnp.sum, TypeError, "constraints must be"),
        ([eq(jnp.sum), 3], TypeError, r"constraints\[1\] must be"),
        (scipy.optimize.Bounds(0, 1), TypeError, "as bounds="),
        ({"fun": jnp.sum}, ValueError, "type of constraints"),
        ({"type": "<=", "fun": jnp.sum}, ValueError, "type of constraints"),
        ({"type": "eq"}, TypeError, "fun of constraints"),
        (eq(jnp.sum, arg=1), ValueError, "constraints has the key 'arg'"),
        (eq(lambda x: None), TypeError, "fun of constraints must return"),
        (ineq(lambda x: x > 0), TypeError, "fun of constraints must return"),
        (eq(lambda x: x.astype(complex)), TypeError, "fun of constraints must return"),
        ([eq(lambda x: np.linalg.norm(x))], TypeError, r"constraints\[0\] needs the numbers"),
        (NonlinearConstraint(jnp.sin, [0, 0], 1), ValueError, "lb and ub of constraints must fit"),
        (NonlinearConstraint(jnp.sin, 1, 0), ValueError, "constraints hold NaN, or leave no room"),
        (LinearConstraint(np.eye(2), 0, 1), ValueError, "constraints has 2 columns"),
    ],
)
def test_a_malformed_constraint_is_named(constraints, error, words):
    with pytest.raises(error, match=words):
        jaxcg.minimize(jnp.sum, jnp.zeros(3), constraints=constraints)
