"""`ftol`, `xtol` and `max_step`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import Status
from tests.functions import START, rosenbrock


def gains(x):
    f = np.array(jax.vmap(rosenbrock)(x))
    return -np.diff(f) / np.maximum(f[:-1], 1)


def strides(x):
    return (np.abs(np.diff(x, axis=0)) / (1 + np.abs(x[:-1]))).max(axis=1)


@pytest.mark.parametrize("options", [{"beta": "hfg"}, {"gtol": 1e-12}], ids=str)
@pytest.mark.parametrize(
    ("name", "measure", "status"),
    [("ftol", gains, Status.FTOL_REACHED), ("xtol", strides, Status.XTOL_REACHED)],
)
def test_the_first_small_step_ends_the_solve(name, measure, status, options):
    seen = []
    res = jaxcg.minimize(rosenbrock, START, callback=seen.append, **{name: 1e-3}, **options)
    *earlier, last = measure(np.array([START, *(it.x for it in seen)]))
    assert last <= 1e-3 < min(earlier)
    assert res.success and res.status == status and name in res.message
    assert_allclose(res.fun, rosenbrock(res.x), rtol=1e-9)


def test_a_failed_search_is_no_small_step():
    res = jaxcg.minimize(rosenbrock, START, jac=lambda x: -x, ftol=1e-3, xtol=1e-3)
    assert res.status == Status.LINE_SEARCH_FAILED


def test_a_stored_solve_goes_on_under_a_tighter_ftol():
    loose, tight = (jaxcg.Solver(rosenbrock, ftol=ftol) for ftol in (1e-2, 0.0))
    state = loose.step(loose.init(START), iterations=100)
    assert state.status == Status.FTOL_REACHED and loose.run(state).nit == state.nit
    assert_allclose(tight.run(state).x, 1, rtol=1e-7)


def spied(trials):
    def fun(x):
        jax.debug.callback(lambda x: trials.append(np.array(x)), x, ordered=True)
        return rosenbrock(x)

    return fun


def furthest_move(trials):
    """The iterate is always one of the points before a trial."""
    x = np.array(trials)
    return max(np.abs(x[:k] - x[k]).max(axis=1).min() for k in range(1, len(x)))


@pytest.mark.parametrize(
    "options",
    [{}, {"memory": 0}, {"beta": "hfg", "bounds": (-3, 3)}, {"line_search": "armijo"}],
    ids=str,
)
def test_no_trial_goes_further_than_max_step(options):
    trials, seen = [], []
    res = jaxcg.minimize(spied(trials), START, max_step=0.1, callback=seen.append, **options)
    assert res.success
    assert_allclose(res.x, 1, rtol=1e-6)
    assert_allclose(furthest_move(trials), 0.1)
    assert_allclose(np.abs(np.diff([it.x for it in seen], axis=0)).max(), 0.1)


@pytest.mark.parametrize("options", [{}, {"learning_rate": 1.0, "line_search": None}], ids=str)
def test_max_step_in_an_optax_loop(options):
    opt, trials, x = jaxcg.cg(max_step=0.1, **options), [START], jnp.array(START)
    state, fun = opt.init(x), spied(trials)
    for _ in range(8):
        value, grad = jax.value_and_grad(fun)(x)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        x = optax.apply_updates(x, updates)
    assert_allclose(furthest_move(trials), 0.1)


@pytest.mark.parametrize(
    ("name", "value"), [("ftol", -1), ("xtol", np.nan), ("max_step", 0), ("max_step", "far")]
)
def test_a_bad_limit_is_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        jaxcg.minimize(rosenbrock, START, **{name: value})


def test_max_step_cannot_limit_a_search_from_optax():
    with pytest.raises(ValueError, match=r"max_step.*line_search"):
        jaxcg.cg(max_step=1, line_search=optax.scale_by_zoom_linesearch(10))
