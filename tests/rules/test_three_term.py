"""Directions with a third term, against the formulas written out on vectors in NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import RULES
from jaxcg.frontends.audit import audited_minimize
from jaxcg.metrics.base import CurvaturePair
from jaxcg.rules import restart
from jaxcg.rules.products import Coefficients
from jaxcg.solver import auto
from jaxcg.solver.direction import StepSummary, initial, turn
from jaxcg.spaces import Box
from tests.functions import convex, random_spd, rosenbrock
from tests.rules.test_rules import THREE_TERM, products, steps

X0 = np.array([-1.2, 1.0, 0.3, 0.8, -0.5, 0.1])
P, _ = random_spd(1, 6, condition=5)
gradient = jax.jit(jax.grad(rosenbrock))


def bfgs_update(h, s, y):
    """Nocedal and Wright's equation 6.17."""
    left = np.eye(len(s)) - np.outer(s, y) / (s @ y)
    return left @ h @ left.T + np.outer(s, s) / (s @ y)


def printed(name, g, g0, d, alpha, p):
    y = g - g0
    if name == "mbfgs":
        return -bfgs_update(p, alpha * d, y) @ g
    denominator = g0 @ p @ g0 if name == "ttprp" else d @ y
    return -p @ g + ((g @ p @ y) * d - (g @ d) * p @ y) / denominator


def direction(rule, g, g0, d, alpha):
    theta, beta, gamma = map(float, rule(products(g, g0, d, alpha)))
    return -theta * g + beta * d + gamma * (g - g0)


@given(steps())
def test_descent_identities(step):
    g, g0, d, alpha = step
    y = g - g0
    for name in "ttprp", "tths":
        assert_allclose(g @ direction(RULES[name], *step), -g @ g, rtol=1e-7)
    new, share = direction(RULES["mbfgs"], *step), g @ d / (d @ y)
    assert_allclose(g @ new, -(norm(g - share * y) ** 2) - share**2 * alpha * d @ y, rtol=1e-7)
    assert_allclose(y @ new, -alpha * d @ g, rtol=1e-6)  # the secant equation


def reads_all(p):
    return 1 + p.gy**2 / (p.yy * p.gg), p.gg / jnp.sqrt(p.dd * p.g0g0), -p.gd / p.g0g0


def replay(following, alphas, metric=lambda pairs: P):
    """The last iterate with these step lengths, and the directions `following(g, g0, d, α, P)`."""
    x, g, pairs = X0, np.array(gradient(X0)), []
    d = -metric(pairs) @ g
    for alpha in np.array(alphas):
        x, g0 = x + alpha * d, g
        g = np.array(gradient(x))
        pairs.append((alpha * d, g - g0))
        d = following(g, g0, d, alpha, metric(pairs))
    return x


def solve(beta, **options):
    search = jaxcg.StrongWolfe(c2=0.9)  # loose, so that the third term is large
    options |= dict(line_search=search, maxiter=8, history=True, preconditioner=lambda g: P @ g)
    return jaxcg.minimize(rosenbrock, X0, beta=beta, **options)


def test_the_iterates_are_those_of_the_formula_in_the_preconditioners_variables():
    def in_changed_variables(g, g0, d, alpha, p):
        root = np.linalg.cholesky(p)
        return root @ direction(reads_all, g @ root, g0 @ root, np.linalg.solve(root, d), alpha)

    rules = [*map(RULES.get, THREE_TERM), reads_all]
    formulas = [*(functools.partial(printed, name) for name in THREE_TERM), in_changed_variables]
    # At a traced index, the rules share one compiled solve.
    res = jax.vmap(lambda i: solve(lambda p: tuple(jnp.array([r(p) for r in rules])[i])))(
        np.arange(len(rules))
    )
    for x, alphas, formula in zip(
        np.array(res.x), np.array(res.history.step), formulas, strict=True
    ):
        assert_allclose(x, replay(formula, alphas[1:]), rtol=1e-8)


def test_over_pairs_memoryless_bfgs_is_l_bfgs():
    def older_pairs(pairs):
        if not pairs:  # the first direction has unit length
            g = np.array(gradient(X0))
            return P / np.sqrt(g @ P @ g)
        s, y = pairs[-1]
        h = P * (s @ y) / (y @ P @ y)
        for pair in pairs[-3:-1]:
            h = bfgs_update(h, *pair)
        return h

    res, formula = solve("mbfgs", memory=3), functools.partial(printed, "mbfgs")
    assert_allclose(res.x, replay(formula, res.history.step[1:], older_pairs), rtol=1e-8)


@jax.jit
def in_a_box(x0, a, centre, p):
    options = dict(bounds=(-1, 1), preconditioner=lambda g: p @ g, gtol=1e-7, beta="ttprp")
    return audited_minimize(convex, x0, args=(a, centre), **options)


@given(st.integers(0, 2**31), st.booleans())
def test_descent_holds_among_bounds(seed, dense):
    a, centre = random_spd(seed, 12)
    p = random_spd(seed + 1, 12, condition=5)[0] if dense else np.eye(12)
    res, audit = in_a_box(np.random.default_rng(seed).choice([-1.0, 1.0], 12), a, centre, p)
    assert_allclose(audit, (-1, 0, 0), atol=1e-9)
    # A convex function's minimum is the fixed point of a projected gradient step.
    r = (x := np.array(res.x)) - centre
    assert_allclose(np.clip(x - a @ r - r / np.sqrt(1 + r**2), -1, 1), x, atol=1e-7)


@pytest.mark.parametrize("gamma", [-0.2, 0.2])
def test_the_third_term_leaves_alone_a_variable_on_its_bound(gamma):
    # The first is free to leave its bound, but its part of `y` could push it either way.
    x, g, y = jnp.array([0.0, 1.0]), jnp.array([-0.1, 1.0]), jnp.array([-1.0, -1.0])
    directions = auto.choose_directions(lambda p: (1, 0, gamma), None, 0, x, x.dtype)
    old, one, no = initial(directions.metric, x, x.dtype), np.float64(1), np.False_
    admissible = functools.partial(Box(0.0, np.inf).admissible, x, g)
    step, pair = StepSummary(one, one - 1, one, no, no), CurvaturePair(x, y)
    new = turn(directions, old, step, g, pair, None, admissible=admissible).from_direction(old.d)
    assert_allclose(new.d, [0.1, -1 - gamma])
    assert_allclose([new.summary.line.slope, new.summary.line.dd], [g @ new.d, new.d @ new.d])


@given(steps())
def test_a_third_term_that_cancels_the_descent_but_for_rounding_is_refused(step):
    p = products(*step)
    for share, descends in (0.5, True), (1 - 1e-15, False), (2, False), (np.nan, False):
        assert restart.descends(p, Coefficients(1, 0, share * p.gg / p.gy)) == descends


def test_two_terms_pay_nothing_for_a_third():
    def products_with_p(*coefficients):
        options = dict(beta=lambda p: coefficients, preconditioner=jnp.sin)  # the only sine
        program = jax.make_jaxpr(lambda x: jaxcg.minimize(rosenbrock, x, **options))(X0)
        return str(program).count("= sin ")

    assert (products_with_p(1.0, 0.5), products_with_p(1.0, 0.5, 0.0)) == (1, 2)


def test_errors():
    with pytest.raises(ValueError, match=r"blends β alone.*third term"):
        jaxcg.minimize(rosenbrock, X0, beta=jaxcg.convex_hybrid("hs", "tths"))
    for answer in (1, 0, None), (1, 0, 1j), (1, 0, 0, 0):
        with pytest.raises(TypeError, match=r"a triple \(θ, β, γ\)"):
            jaxcg.minimize(rosenbrock, X0, beta=lambda p, answer=answer: answer)
