"""Programs that differ in anything never share an answer, and those that do not share a compile."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import jaxcg
from jaxcg._xla.staging import call_compiled, stage


def with_jvp(k):
    f = jax.custom_jvp(lambda x: x)
    f.defjvps(lambda t, *_: k * t)
    return f


def with_vjp(k):
    f = jax.custom_vjp(lambda x: x)
    f.defvjp(lambda x: (f(x), None), lambda _, c: (k * c,))
    return f


def with_vmap_rule(k):
    f = jax.custom_batching.custom_vmap(lambda x: x)
    f.def_vmap(lambda _, batched, x: (k * x, *batched))
    return f


def drawing(setting):
    def draw(x):
        with jax.threefry_partitionable(setting):
            return x + jax.random.normal(jax.random.key(0), x.shape)

    return draw


def on_host(function):
    return lambda x: jax.pure_callback(function, jax.typeof(x), x)


def filled(value):
    return lambda x: x.at[jnp.array([0, 7])].get(mode="fill", fill_value=value)


def closing_over(array):
    return jax.jit(lambda x: x * jnp.sum(array))


def same(f):
    return f


def slope(f):
    return jax.grad(lambda x: f(x).sum())


# For each thing that can differ: a function of two numbers that has it in variant 1 or 2, and the
# transformation that brings it out.
DIFFERENCES = {
    "literal": (lambda k: lambda x: k * x, same),
    "inner constant": (lambda k: closing_over(np.array([1.0, k])), same),
    "large inner constant": (lambda k: closing_over(jnp.full(9000, k)), same),
    "fill value": (filled, same),
    "random bits": (lambda k: drawing(k == 1), same),
    "callback's closure": (lambda k: on_host(lambda x: k * x), same),
    "callback's default": (lambda k: on_host(lambda x, k=k: k * x), same),
    "callback's partial": (lambda k: on_host(functools.partial(np.multiply, k)), same),
    "custom_jvp": (with_jvp, slope),
    "custom_vjp": (with_vjp, slope),
    "custom_vmap": (with_vmap_rule, jax.vmap),
}
PLACES = {
    "top": same,
    "jit": lambda f: jax.jit(lambda x: f(x)),
    "scan": lambda f: lambda x: jax.lax.scan(lambda x, _: (f(x), None), x, length=1)[0],
    "cond": lambda f: lambda x: jax.lax.cond(x.sum() > 0, f, jnp.negative, x),
}


def apply(staged, x):
    return staged(x)


@pytest.mark.parametrize("difference", DIFFERENCES)
@settings(max_examples=4)
@given(st.lists(st.sampled_from(list(PLACES)), min_size=1, max_size=2), st.permutations([1, 2]))
def test_programs_that_differ_never_share_an_answer(difference, places, order):
    make, transform = DIFFERENCES[difference]
    x, answers = jnp.array([1.0, 2.0]), []
    for k in order:
        f = functools.reduce(lambda f, place: PLACES[place](f), places, make(float(k)))
        answers.append(transform(lambda x, f=f: call_compiled(apply, stage(f, x), x))(x))
        assert_allclose(answers[-1], transform(f)(x), rtol=1e-14)
    assert not np.array_equal(*answers)


def scaling_by(a):
    scaled = jax.custom_vjp(lambda x: a @ x)
    scaled.defvjp(lambda x: (scaled(x), None), lambda _, c: (a.T @ c,))
    return scaled


def test_derivatives_of_a_solution_use_the_rules_of_their_own_call():
    def first(y, scaled):
        return jaxcg.minimize(lambda x: jnp.sum((scaled(x) - y) ** 2), jnp.zeros(2)).x[0] ** 2

    for k in (1.0, 2.0):  # first = (y₀ / k)²
        at = functools.partial(first, scaled=scaling_by(k * jnp.eye(2)))
        assert_allclose(jax.grad(at)(jnp.ones(2)), [2 / k**2, 0], atol=1e-7)


def test_second_derivatives_do_too():
    def root(t, k):
        # The gradient is x − bent(t), and only bent's second derivative depends on k.
        steep = jax.custom_jvp(lambda t: jnp.ones_like(t))
        steep.defjvps(lambda dot, *_: k * dot)
        bent = jax.custom_jvp(lambda t: t)
        bent.defjvps(lambda dot, _, t: steep(t) * dot)
        return jaxcg.minimize(lambda x: (x - bent(t)) ** 2, 0.0).x

    assert_allclose([jax.grad(jax.grad(root))(1.0, k) for k in (2.0, 3.0)], [2, 3])


@pytest.mark.parametrize("driver", ["minimize", "optax"])
def test_an_exact_search_uses_the_rules_of_its_own_call(driver):
    def trials(k):
        scaled = scaling_by(k * jnp.eye(2))

        def f(x):
            return jnp.sum((scaled(x) - 1) ** 2)

        x = jnp.zeros(2)
        if driver == "minimize":  # less the start
            return jaxcg.minimize(f, x, beta="fr", line_search="exact", gtol=1e-9).nfev - 1
        opt, (value, grad) = jaxcg.cg(beta="fr", line_search="exact"), jax.value_and_grad(f)(x)
        _, state = opt.update(grad, opt.init(x), x, value=value, grad=grad, value_fn=f)
        return optax.tree.get(state, "info").num_linesearch_steps

    assert [trials(1.0), trials(3.0)] == [1, 1]  # Newton's step is exact on a quadratic


def test_a_callback_in_the_objective_compiles_once_and_reaches_its_own_list(compiles):
    def objective(log):
        def f(x):
            jax.debug.callback(lambda name, x: log.append(name), "seen", x)
            return (x - 1) ** 2

        return f

    logs = [], []
    first, second = map(objective, logs)
    once = int(jaxcg.minimize(first, 0.0, beta="fr").nfev)
    compiles.clear()
    jaxcg.minimize(first, 0.0, beta="fr")
    assert not compiles
    jaxcg.minimize(second, 0.0, beta="fr")
    jax.effects_barrier()
    assert logs == (["seen"] * 2 * once, ["seen"] * once)


def test_an_inline_odeint_compiles_once(compiles, standard_promotion):
    t = jnp.linspace(0, 1, 4)

    def misfit(rate, data):
        return jnp.sum((odeint(lambda y, _: -rate * y, 1.0, t) - data) ** 2)

    data = [np.exp(-rate * np.asarray(t)) for rate in (1, 2)]
    first = jaxcg.minimize(misfit, 0.5, (data[0],), beta="fr", gtol=1e-6)
    compiles.clear()
    second = jaxcg.minimize(misfit, 0.5, (data[1],), beta="fr", gtol=1e-6)
    assert not compiles
    assert_allclose([first.x, second.x], [1, 2], rtol=1e-4)


def test_derivatives_outside_jit_compile_once(compiles):
    def solution(t):
        return jaxcg.minimize(lambda x: jax.nn.softplus(x) - t * x, 0.0, beta="fr").x

    first, at = jax.grad(solution)(jnp.array(0.5)), jnp.array(0.2)
    compiles.clear()
    second = jax.grad(solution)(at)
    assert not compiles
    assert_allclose([first, second], [1 / (0.5 * 0.5), 1 / (0.2 * 0.8)], rtol=1e-6)
