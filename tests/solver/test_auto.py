"""Which metric `"auto"` chooses, and `memory="dense"`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures

import jaxcg
from jaxcg._xla.staging import stage
from jaxcg.objective.work import work
from tests.functions import START, quadratic, random_spd, rosenbrock


def least_squares(x, a):
    return jnp.sum((a @ x - 1) ** 2)


def held(fun, n, *shapes, **options):
    """The shapes that the metric holds, found without compiling."""
    x, *args = (jax.ShapeDtypeStruct(shape, float) for shape in ((n,), *shapes))
    state = jax.eval_shape(jaxcg.Solver(fun, **options).init, x, *args)
    return {leaf.shape for leaf in jax.tree.leaves(state.direction.memory) if leaf.ndim == 2}


@pytest.mark.parametrize(
    ("rows", "n", "matrices"),
    [
        (1, 31, {(31, 31)}),
        (1, 32, set()),
        (40, 1000, set()),
        (80, 1000, {(32, 1000), (32, 32)}),
        (150, 1000, {(64, 1000), (64, 64)}),
        (1000, 1000, {(128, 1000), (128, 128)}),
        (2000, 600, {(600, 600)}),
        (10**5, 2000, {(1000, 2000), (1000, 1000)}),
        (10**5, 100_000, {(32, 100_000), (32, 32)}),  # the budget
        (10**5, 10**6, set()),
    ],
)
def test_memory_grows_with_the_cost_of_the_objective(rows, n, matrices):
    assert held(least_squares, n, (rows, n)) == matrices


def test_a_named_rule_gets_no_memory():
    assert held(least_squares, 1000, (2000, 1000), beta="hfg", memory="auto") == set()


def test_work_counts_loops_and_host_calls_but_not_printing():
    def cost(fun):
        return work(stage(fun, jax.ShapeDtypeStruct((1000,), float)))

    def repeated(x):
        return jax.lax.scan(lambda x, _: (jnp.sin(x), None), x, length=50)[0]

    assert 50 <= cost(repeated) / cost(jnp.sin) < 55
    assert cost(lambda x: (jax.debug.print("{}", x), jnp.sin(x))[1]) == cost(jnp.sin)
    assert cost(lambda x: jax.pure_callback(np.sin, x, x)) == np.inf


def test_the_choice_is_shown_and_is_the_same_in_a_solver_and_a_batch():
    a, x0 = np.random.default_rng(0).normal(size=(2, 70, 60)), np.zeros(60)
    alone = jaxcg.minimize(least_squares, x0, (a[0],))
    batch = jax.vmap(lambda a: jaxcg.minimize(least_squares, x0, (a,)))(a)
    solver = jaxcg.Solver(least_squares)
    stepped = solver.run(solver.init(x0, a[0]), a[0])
    assert alone.metric == batch.metric == stepped.metric == "32 pairs"
    for x in alone.x, batch.x[0], stepped.x:
        assert_allclose(x, np.linalg.lstsq(a[0], np.ones(70))[0], atol=1e-6)


def test_results_of_different_methods_have_one_structure():
    def solve(memory):
        return jaxcg.minimize(rosenbrock, START, memory=memory)

    shapes = [jax.eval_shape(lambda m=memory: solve(m)) for memory in (None, 0, 3)]
    assert len(set(map(jax.tree.structure, shapes))) == 1


def test_one_column_more_is_no_cliff(standard_promotion):
    a, y = load_diabetes(return_X_y=True, scaled=False)
    a = PolynomialFeatures(3).fit_transform(a / 30)

    def cost(w, a):
        return jnp.sum(jnp.exp(a @ w) - y * (a @ w)) + w @ w / 2

    small, large = (jaxcg.minimize(cost, np.zeros(n), (a[:, :n],)) for n in (200, 201))
    assert small.success and large.success and large.nfev < 2 * small.nfev


def test_a_pair_for_each_variable_learns_their_units_among_bounds():
    rng = np.random.default_rng(0)
    a = rng.normal(size=(400, 80)) * np.geomspace(1e-2, 1e2, 80)
    res = jaxcg.minimize(least_squares, np.zeros(80), (a,), bounds=(0, np.inf))
    assert res.success and res.metric == "80 pairs" and res.nfev < 500
    assert_allclose(res.fun, scipy.optimize.nnls(a, np.ones(400))[1] ** 2, rtol=1e-10)


def test_dense_is_not_slowed_by_a_condition_number_of_a_million():
    a, b = random_spd(0, 250, 1e6)
    res = jaxcg.minimize(quadratic, np.zeros(250), (a, b), memory="dense", gtol=1e-6)
    assert res.success and res.metric == "dense" and res.nit < 3 * 250
    assert_allclose(res.x, np.linalg.solve(a, b), atol=1e-5)


def test_dense_in_an_optax_loop():
    opt = jaxcg.cg(memory="dense")

    def step(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(rosenbrock)(x)
        update, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=rosenbrock)
        return (optax.apply_updates(x, update), state), None

    (x, _), _ = jax.lax.scan(step, (START, opt.init(START)), length=50)
    assert_allclose(x, 1, rtol=1e-6)


def test_pairs_of_a_matrix_can_be_differentiated():
    link = optax.chain(jaxcg.scale_by_cg(memory=3), optax.scale(-0.1))

    def descend(x):
        state = link.init(x)
        for _ in range(3):
            update, state = link.update(jnp.sinh(x), state, x)
            x += update
        return jnp.sum(x**2)

    x = np.arange(6.0) / 4
    assert_array_equal(
        *(np.ravel(jax.jit(jax.grad(descend))(a)).round(10) for a in (x, x.reshape(2, 3)))
    )


@pytest.mark.parametrize(
    ("n", "options", "words"),
    [
        (40_000, {"memory": "dense"}, "at most 32,768"),
        (2, {"memory": "dense", "beta": "hfg"}, "dense.*beta"),
        (2, {"memory": "dense", "preconditioner": 2.0}, "dense.*preconditioner"),
        (2, {"memory": "full"}, "memory must be"),
    ],
    ids=str,
)
def test_what_dense_cannot_do_is_refused(n, options, words):
    with pytest.raises(ValueError, match=words):
        jaxcg.minimize(rosenbrock, np.zeros(n), **options)


def test_an_optax_link_cannot_weigh_the_objective():
    with pytest.raises(ValueError, match='memory="auto"'):
        jaxcg.cg(memory="auto")
