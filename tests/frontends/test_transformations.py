"""`minimize` under JAX's transformations, and what it compiles."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from jaxcg import Status
from jaxcg._xla import staging
from jaxcg.loop.stepper import MOST_RUNS_IN_PYTHON
from tests.functions import START, rosenbrock

TARGET = 1.0


def distance(x, centre):
    return jnp.sum(jnp.cosh(x - centre))


def test_new_values_need_no_new_compile(compiles):
    def solves():
        yield jaxcg.minimize(distance, 0.0, (1.0,), gtol=1e-6, maxiter=50)
        yield jaxcg.minimize(distance, jnp.array(2.0), (jnp.array(3.0),), gtol=1e-9, maxiter=70)
        yield jaxcg.minimize(
            lambda x, c: distance(x, c), np.array(5.0), (np.float64(4),), gtol=jnp.array(1e-8)
        )

    for precision in (None, "highest"):  # JAX compiles its own conversions for each setting
        with jax.default_matmul_precision(precision):
            jnp.array(2.0), jnp.asarray(jnp.array(2.0), float), jnp.asarray(np.array(2.0), float)
    runs = solves()
    first = next(runs)
    assert compiles
    compiles.clear()
    assert_allclose([first.x, *(res.x for res in runs)], [1, 3, 4], atol=1e-6)
    assert not compiles


def test_changed_globals_and_closures_are_seen(monkeypatch, compiles):
    data = np.zeros(2)

    def f(x):
        return jnp.sum(jax.nn.softplus(x - data - TARGET) + jax.nn.softplus(TARGET + data - x))

    assert_allclose(jaxcg.minimize(f, START).x, 1, atol=1e-6)
    compiles.clear()
    data[:] = 2
    assert_allclose(jaxcg.minimize(f, START).x, 3, atol=1e-6)
    assert not compiles
    monkeypatch.setitem(globals(), "TARGET", 5.0)
    assert_allclose(jaxcg.minimize(f, START).x, 7, atol=1e-6)


def test_a_changed_global_in_a_rule_is_seen(monkeypatch):
    def rule(p):
        return TARGET * p.gg / p.g0g0

    def first_beta():
        return jaxcg.minimize(rosenbrock, START, beta=rule, maxiter=2, history=True).history.beta[1]

    before = first_beta()
    monkeypatch.setitem(globals(), "TARGET", 0.5)
    assert before > 0
    assert_allclose(first_beta(), before / 2)


def test_solves_keep_no_data_and_few_programs(compiles):
    data = jnp.arange(3.0)
    alive = weakref.ref(data)
    for _ in range(MOST_RUNS_IN_PYTHON + 1):  # by when the loop has been compiled as a whole
        jaxcg.minimize(lambda x, d=data: distance(x, d), np.zeros(3))
    compiles.clear()
    del data
    for row in np.linspace(0, 5, 150).reshape(50, 3):
        jaxcg.minimize(lambda x, d=row: distance(x, d), np.zeros(3))
    gc.collect()
    assert not compiles
    assert alive() is None or jax.config.jax_check_tracer_leaks

    class Token:
        pass

    tokens = [Token() for _ in range(2 * staging._COMPILED_PROGRAMS_KEPT)]
    references = [weakref.ref(token) for token in tokens]
    for token in tokens:
        staging.call_compiled(lambda x, token=token: x + 1, 1.0)
    del tokens, token
    gc.collect()
    assert sum(ref() is not None for ref in references) <= staging._COMPILED_PROGRAMS_KEPT


@pytest.mark.parametrize("beta", ["auto", "hfg"])
def test_lanes_are_independent_and_silent(beta, capfd):
    centres = np.array([[1.0, 2.0], [np.nan, 0.0], [0.0, 0.0], [-5.0, 9.0]])

    def solve(centre):
        return jaxcg.minimize(distance, np.zeros(2), (centre,), beta=beta)

    batch = jax.vmap(solve)(centres)
    assert batch.status.tolist() == [0, Status.NOT_FINITE, 0, 0]
    for lane, centre in enumerate(centres):
        alone = solve(centre)
        assert (alone.nit, alone.nfev) == (batch.nit[lane], batch.nfev[lane])
        assert_allclose(alone.x, batch.x[lane], atol=1e-12)
    assert "[1 of 4] Not finite" in batch.message
    assert capfd.readouterr() == ("", "")


def test_2048_starts_end_as_they_do_alone():
    starts = np.random.default_rng(0).uniform(-2, 2, (2048, 8))

    def solve(x0):
        return jaxcg.minimize(rosenbrock, x0, beta="hfg", gtol=1e-6)

    batch, alone = jax.vmap(solve)(starts), jax.lax.map(solve, starts)
    assert batch.success.all()
    assert_array_equal(batch.status, alone.status)
    assert_allclose(batch.x, alone.x, atol=1e-5)
    assert_allclose(batch.x, 1, atol=1e-5)


def test_inside_scan():
    def follow(x, centre):
        return (jaxcg.minimize(distance, x, (centre,)).x,) * 2

    assert_allclose(jax.lax.scan(follow, 0.0, jnp.arange(1.0, 4.0))[1], [1, 2, 3], atol=1e-7)


def test_options_can_be_vmapped():
    def solve(c2, t):
        rule, search = jaxcg.convex_hybrid("hs", "dy", t), jaxcg.StrongWolfe(c2=c2)
        return jaxcg.minimize(rosenbrock, START, beta=rule, line_search=search)

    res = jax.vmap(solve)(jnp.array([0.01, 0.4]), jnp.array([0.0, 1.0]))
    assert_allclose(res.x, 1, atol=1e-6)
    assert res.nfev[0] != res.nfev[1]


@pytest.mark.parametrize(
    "options",
    [{"beta": "hfg", "history": True}, {"memory": 0}, {"memory": 3, "bounds": (-2, 0.5)}],
)
def test_a_healthy_solve_is_clean_under_jaxs_checks(options, frozen_heap):
    with jax.debug_nans(True), jax.checking_leaks():
        assert jaxcg.minimize(rosenbrock, START, **options).success


def test_so_are_the_default_methods_steps(frozen_heap):
    with jax.debug_nans(True), jax.checking_leaks():
        solver = jaxcg.Solver(rosenbrock)
        state = solver.step(solver.init(START))
        assert state.nit == 1 and solver.run(state).success


def test_the_objective_is_traced_once_and_never_calls_the_host():
    traces = []

    def f(x):
        traces.append(1)
        return jnp.sum(jnp.arctan(x) ** 2)

    text = jax.jit(lambda x: jaxcg.minimize(f, x, beta="hfg")).lower(START).as_text()
    assert len(traces) == 1
    assert "callback" not in text


def test_a_jitted_function_can_map_over_numpy_data_that_it_closes_over():
    data = np.arange(6.0).reshape(3, 2)

    def solve(penalty, y):
        return jaxcg.minimize(lambda x: jnp.sum((x - y) ** 2 + penalty * x**2), y, bounds=(0, y)).x

    def total(penalty):
        return jax.vmap(solve, (None, 0))(penalty, data).sum()

    value, slope = jax.jit(jax.value_and_grad(total))(1.0)
    assert value == pytest.approx(15 / 2) == jax.jit(total)(1.0)
    assert slope == pytest.approx(-15 / 4)
    each = jax.jit(lambda: jax.vmap(jax.grad(lambda y: solve(1.0, y).sum()))(data + 1))()
    assert_allclose(each, 1 / 2)


def test_an_empty_batch_gives_empty_results():
    res = jax.vmap(lambda x0: jaxcg.minimize(lambda x: jnp.sum(x**2), x0))(np.zeros((0, 3)))
    assert res.x.shape == (0, 3) and res.success.shape == (0,)


def test_export_with_any_number_of_fits_and_observations():
    def centre(data, weight=1.0):
        def spread(x, weight):
            return jax.lax.scan(lambda total, y: (total + weight * (y - x) ** 2, None), 0.0, data)[
                0
            ]

        return jaxcg.minimize(spread, 0.0, (weight,), bounds=(None, 5.0)).x

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("fits, m"), float)
    exported = jax.export.export(jax.jit(jax.vmap(jax.value_and_grad(centre))))(shape)
    x, slopes = exported.call(jnp.array([[1.0, 2.0, 6.0], [7.0, 8.0, 9.0]]))
    assert_allclose(x, [3, 5])
    assert_allclose(slopes, [[1 / 3] * 3, [0] * 3])
    with pytest.raises(ValueError, match="x0 has the symbolic shape"):
        jax.export.export(jax.jit(lambda x0: jaxcg.minimize(jnp.sum, x0).x))(shape)


@pytest.mark.cpu("elsewhere checkify sees the solver's own arithmetic too")
def test_checkify_sees_the_objective_at_the_start_and_the_solution(standard_promotion):
    def solve(i, centre, shift):
        def f(x):
            table = jnp.zeros(3)
            return (x - centre) ** 2 + table[i] + table[x.astype(int)] + jnp.log(shift)

        return jaxcg.minimize(f, 0.0, beta="fr").x

    checked = jax.jit(checkify.checkify(solve, errors=checkify.all_checks))
    assert checked(0, 1.5, 1.0)[0].get() is None
    assert "index 7 is out of bounds" in checked(7, 1.5, 1.0)[0].get()
    assert "index 5 is out of bounds" in checked(0, 5.5, 1.0)[0].get()
    assert "nan generated by primitive: log" in checked(0, 1.5, -1.0)[0].get()


def test_checkify_runs_a_users_check_at_every_evaluation():
    def solve(limit):
        def f(x):
            checkify.check(x < limit, "too far")
            return (x - 2) ** 2

        return jaxcg.minimize(f, 0.0, beta="fr").x

    checked = jax.jit(checkify.checkify(solve))
    assert checked(1e9)[0].get() is None
    assert "too far" in checked(1.0)[0].get()
