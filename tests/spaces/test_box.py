"""Box bounds."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy import inf
from numpy.testing import assert_allclose, assert_array_equal

import jaxcg
from tests.functions import START, quadratic, random_spd, rosenbrock
from tests.rules.test_rules import for_all_rules

TARGET = np.array([-2.0, 0.5, 3.0])


def distance(x):
    return jnp.sum((x - TARGET[: x.size]) ** 2)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ((0, 1), [0, 0.5, 1]),
        ((None, 1), [-2, 0.5, 1]),
        ([0, None], [0, 0.5, 3]),
        (([-inf, 2, 0], [0, 2, None]), [-2, 2, 3]),
        (np.array([[-1, -1, -1], [1, 0, 1]]), [-1, 0, 1]),
        ([(0, 1), (None, 0), (4, None)], [0, 0, 4]),
        (np.array([[0, 1], [-inf, 0], [4, inf]]), [0, 0, 4]),
        (scipy.optimize.Bounds(0, [1, 0.2, 9]), [0, 0.2, 3]),
        ((np.array([0, 1]), np.array([2, 3])), [0, 1]),
        (scipy.optimize.Bounds([0, 1], [2, 3]), [0, 1]),
        ([(0, 1)], [0]),
        ([(0, 1)], [0, 0.5, 1]),
        ([(None, 0)], [-2, 0]),
        (np.array([(0, None)]), [0, 0.5, 3]),
        (np.array([(0, 1), (None, 0), (4, None)]), [0, 0, 4]),
        ((np.array([0, None, 4]), None), [0, 0.5, 4]),
        ([(0, 5), (-3, 0)], [0, 0]),  # as two sides, these leave no room
        ([(0, -1), (5, 0)], [0, 0]),  # and nor do these as pairs
        ([(0, 1), (1, 2)], [0, 1]),  # the same either way
    ],
    ids=str,
)
def test_spellings(bounds, expected):
    res = jaxcg.minimize(distance, np.full(len(expected), 7.0), bounds=bounds)
    assert res.success
    assert_allclose(res.x, expected, atol=1e-8)


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize(
    "pairs",
    [zip, lambda *sides: ([a, b] for a, b in zip(*sides, strict=True))],
    ids=["zip", "generator"],
)
def test_an_iterator_of_pairs_serves_every_call(pairs, n):
    solver = jaxcg.Solver(distance, bounds=pairs([0, 2, None][:n], jnp.array([1, 3, 2])[:n]))
    res = solver.run(solver.step(solver.init(np.full(n, 7.0))))
    assert_allclose(res.x, [0, 2, 2][:n])


def test_a_pytree_prefix():
    x0 = {"a": (np.zeros(3), np.zeros(2)), "b": np.zeros(3)}
    bounds = {"a": (-1, None), "b": np.array([0, 1, 0])}, {"a": 2, "b": None}
    res = jaxcg.minimize(lambda p: sum(map(distance, jax.tree.leaves(p))), x0, bounds=bounds)
    assert_allclose(
        np.concatenate(jax.tree.leaves(res.x)), [-1, 0.5, 2, -2, 0.5, 0, 1, 3], atol=1e-8
    )


@pytest.mark.parametrize(
    ("x0", "bounds", "words"),
    [
        (START, [(0, 1), (2, 3)], r"two ways.*\[0, 1\].*\[2, 3\].*\[0, 2\].*\[1, 3\]"),
        (START, ((0, None), (0, None)), "two ways"),
        (START, np.array([[0, 1], [2, 3]]), "two ways"),
        (START, (1, 0), "lower > upper"),
        (START, (inf, None), "no room"),
        (START, (np.nan, 1), "NaN"),
        (START, (np.zeros(3), 1), "Each side of bounds"),
        (START, [(0, 1)] * 3, "got 3 entries"),
        (START, 5, "bounds must be"),
        (START, {(0, 1), (2, 3)}, "bounds must be"),
        (START, itertools.repeat((0, 1)), "at most 10,000,000 pairs"),
        (START, map(np.array, [(0, 1), (2, 3)]), "two ways"),
        (np.zeros((3, 2)), zip([0, 1], [2, 3], strict=True), "got 2 entries"),
        (START + 0j, (0, 1), "complex"),
    ],
)
def test_bad_bounds_are_named(x0, bounds, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxcg.minimize(lambda x: jnp.sum(jnp.abs(x) ** 2), x0, bounds=bounds)


def test_bounds_per_lane():
    res = jax.vmap(lambda lower: jaxcg.minimize(distance, np.zeros(3), bounds=(lower, 1.0)))(
        jnp.array([-1.0, 2.0, np.nan, 1.0])
    )
    assert res.status.tolist() == [0, jaxcg.Status.INVALID_BOUNDS, jaxcg.Status.INVALID_BOUNDS, 0]
    assert_allclose(res.x, [[-1, 0.5, 1], [0, 0, 0], [0, 0, 0], [1, 1, 1]], atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"beta": "hfg"},
        {"beta": "fr", "line_search": "armijo"},
        {"beta": "hs", "line_search": "exact"},
    ],
    ids=str,
)
def test_fun_is_never_evaluated_outside_the_box(options):
    seen = []

    def f(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return rosenbrock(x)

    solver = jaxcg.Solver(f, bounds=(-1.0, 0.5), **options)
    res = solver.run(solver.init(START))
    assert res.success and res.x[0] == 0.5
    assert_allclose(res.x[1], 0.25, atol=1e-7)
    assert np.min(seen) >= -1 and np.max(seen) <= 0.5


def test_many_bounds_are_reached_in_one_iteration():
    slopes = np.linspace(1, 2, 1000)
    res = jaxcg.minimize(lambda x: slopes @ x, np.linspace(1, 9, 1000), bounds=(0, None))
    assert res.success and res.nit <= 2
    assert_array_equal(res.x, 0)


def test_every_rule_matches_scipys_nnls():
    from sklearn.datasets import load_diabetes

    x, y = load_diabetes(return_X_y=True)
    expected, _ = scipy.optimize.nnls(x, y)

    def solve(beta):
        return jaxcg.minimize(
            lambda w: jnp.sum((x @ w - y) ** 2), np.ones(10), bounds=(0, None), beta=beta
        )

    for name, res in (for_all_rules(solve) | {"auto": solve("auto")}).items():
        assert res.success, name
        assert_allclose(res.x, expected, rtol=1e-6, err_msg=name)  # so zeros are exact


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def solve_box(beta, memory, preconditioned, a, b, lower, upper):
    p = (lambda g: jnp.linalg.solve(a, g)) if preconditioned else None
    options = dict(beta=beta, memory=memory, preconditioner=p, gtol=1e-7)
    return jaxcg.minimize(quadratic, jnp.zeros(12), (a, b), bounds=(lower, upper), **options)


@pytest.mark.parametrize(
    "method",
    [
        ("auto", None, False),
        ("auto", 4, False),
        ("auto", 0, False),
        ("hfg", 0, False),
        ("hs", 4, False),
        ("hs", 0, True),
    ],
    ids=str,
)
@given(seed=st.integers(0, 2**31))
def test_optimality_conditions_on_random_quadratics(method, seed):
    a, b = random_spd(seed, 12)
    rng = np.random.default_rng(seed + 1)
    lower = rng.normal(size=12)
    upper = lower + rng.choice([0, 0.1, 1, inf], 12)
    lower[rng.random(12) < 0.3] = -inf
    res = solve_box(*method, a, 30 * b, lower, upper)
    x = np.array(res.x)
    g = a @ x - 30 * b
    assert res.success
    assert np.all((lower <= x) & (x <= upper))
    assert np.all(g[x > lower] <= 2e-7) and np.all(g[x < upper] >= -2e-7)
