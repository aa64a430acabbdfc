"""Rules that read the objective's values. One with a third term takes both through each driver."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxcg
from tests.frontends.test_optax import train
from tests.functions import rosenbrock
from tests.rules.test_rules import products

X0 = np.array([-1.2, 1.0, 0.3, 0.8])
STEPS = 4


def modified_secant(p):
    """Three-term HS, with `s·y` corrected by the cubic through both values and slopes."""
    dy = p.dy + 6 * (p.f0 - p.f) / p.alpha + 3 * (p.g0d + p.gd)
    return 1.0, p.gy / dy, -p.gd / dy


OPTIONS = dict(beta=modified_secant, maxiter=STEPS, gtol=0, history=True)


@pytest.fixture(scope="module")
def solved():
    solver = jaxcg.Solver(rosenbrock, **OPTIONS)
    return jax.device_get(solver.step(solver.step(solver.init(X0), iterations=2), iterations=STEPS))


def test_the_iterates_are_those_of_the_formula(solved):
    evaluate = jax.jit(jax.value_and_grad(rosenbrock))
    x, (f, g) = X0, jax.device_get(evaluate(X0))
    d = -g
    for alpha in np.array(solved.history.step)[1:]:
        s, f0, g0 = alpha * d, f, g
        f, g = jax.device_get(evaluate(x := x + s))
        y = g - g0 + (6 * (f0 - f) + 3 * (g0 + g) @ s) / (s @ s) * s
        d = -g + (g @ (g - g0) * d - g @ d * (g - g0)) / (d @ y)
    assert not solved.history.restart[1:].any()
    assert_allclose(solved.x, x, rtol=1e-8)


def test_so_are_those_of_a_complex_pytree_in_single_precision_at_any_scale(solved):
    def fun(tree, scale):
        return scale * (
            rosenbrock(jnp.stack([tree["z"].real, tree["z"].imag])) + rosenbrock(tree["x"])
        )

    start = {"z": np.complex64(X0[0] + 1j * X0[1]), "x": np.float32(X0[2:])}
    for scale in np.float32([1e-25, 1, 1e25]):
        x = jax.device_get(jaxcg.minimize(fun, start, (scale,), **OPTIONS).x)
        assert_allclose([x["z"].real, x["z"].imag, *x["x"]], solved.x, atol=1e-4)


def test_so_are_those_of_the_optax_links(solved):
    params, state = train(jaxcg.cg(beta=modified_secant), rosenbrock, X0, STEPS)
    assert_allclose(params, solved.x, rtol=1e-7)
    assert_allclose(optax.tree.get(state, "value"), solved.fun, rtol=1e-7)  # still the only one


@pytest.mark.parametrize(
    "rule",
    [
        modified_secant,
        jax.jit(modified_secant),
        jaxcg.convex_hybrid(lambda p: modified_secant(p)[1], "dy"),
        lambda p: p.f,
        lambda p: jnp.where(p.f == p.f0, 0, p.gy / p.dy),
        lambda p: jnp.clip(p.gy / p.dy, max=p.f0),
    ],
)
def test_a_link_that_is_given_no_value_says_so(rule):
    opt = jaxcg.cg(0.1, beta=rule, line_search=None)
    for value in {}, {"value": X0}:
        with pytest.raises(TypeError, match=r"reads f or f0.*value=value"):
            opt.update(X0, opt.init(X0), X0, **value)
    with pytest.raises(ValueError, match="holds no value"):
        opt.update(X0, jaxcg.cg(0.1, beta="hs", line_search=None).init(X0), X0, value=1.0)


def shown(p):
    jax.debug.print("{}", p)
    return p.gy / p.dy


@pytest.mark.parametrize(
    "rule",
    [
        jax.jit(jaxcg.RULES["hs"]),
        lambda p: jaxcg.RULES["hs"](dataclasses.replace(p, gy=p.gg)),
        shown,
        "mbfgs",
    ],
)
def test_other_rules_need_no_value_and_keep_the_stored_layout(rule):
    opt = jaxcg.scale_by_cg(rule)
    _, state = jax.eval_shape(opt.update, X0, opt.init(X0), X0)
    assert state == jax.eval_shape(jaxcg.scale_by_cg("hs").init, X0)


def test_products_built_without_values_have_none():
    p = products(*np.random.default_rng(0).normal(size=(3, 4)), 1.0)
    assert len(jax.tree.leaves(p)) == 9 and p == dataclasses.replace(p)
    with pytest.raises(TypeError, match=r"unsupported operand.*NotGiven"):
        modified_secant(p)
