"""The searches as scalar machines, on the test functions of Moré and Thuente (1994)."""

import decimal
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcg
from jaxcg.line_search import base, interpolation
from tests.functions import START, rosenbrock


def wiggly(a, beta=0.01, waves=39):
    smooth = jnp.where(jnp.abs(a - 1) >= beta, jnp.abs(a - 1), (a - 1) ** 2 / (2 * beta) + beta / 2)
    return smooth + 2 * (1 - beta) / (waves * jnp.pi) * jnp.sin(waves * jnp.pi * a / 2)


def yanai(b1, b2):
    def gamma(b):
        return np.sqrt(1 + b * b) - b

    return lambda a: gamma(b1) * jnp.sqrt((1 - a) ** 2 + b2**2) + gamma(b2) * jnp.sqrt(a**2 + b1**2)


# Each with the paper's c2. Its c1 equals c2 in most, which is not allowed here.
MORE_THUENTE = [
    (lambda a: -a / (a**2 + 2), 0.1),
    (lambda a: (a + 0.004) ** 5 - 2 * (a + 0.004) ** 4, 0.1),
    (wiggly, 0.1),
    (yanai(0.001, 0.001), 0.001),
    (yanai(0.01, 0.001), 0.001),
    (yanai(0.001, 0.01), 0.001),
]


@functools.partial(jax.jit, static_argnums=0)
def run(phi, options, first, *args):
    """The ended search, and (φ, φ′) at 0 and at its step."""
    both = jax.value_and_grad(lambda a: phi(a, *args))
    value, slope = both(jnp.zeros(()))
    noise = 1e-14 * jnp.abs(value)
    search = base.begin(value, slope, jnp.float64(first), noise, value + noise, jnp.int32(0))
    search = jax.lax.while_loop(
        lambda s: s.outcome == 0, lambda s: base.step(options, s, *both(s.step)), search
    )
    return search, (value, slope), both(search.step)


def assert_accepted(options, search, start, end):
    assert search.outcome == int(base.Outcome.ACCEPTED)
    assert end[0] <= start[0] + getattr(options, "c1", 0) * search.step * start[1] + search.noise
    if isinstance(options, jaxcg.StrongWolfe):
        assert abs(end[1]) <= options.c2 * abs(start[1])
    if isinstance(options, jaxcg.Wolfe):
        assert end[1] >= options.c2 * start[1]
    if isinstance(options, jaxcg.Exact):
        assert abs(end[1]) <= 1e-5 * abs(start[1])


@pytest.mark.parametrize(("phi", "c2"), MORE_THUENTE)
@pytest.mark.parametrize("first", [1e-3, 1e-1, 10.0, 1000.0])
def test_more_thuente(phi, c2, first):
    options = jaxcg.StrongWolfe(c1=0.99 * c2, c2=c2)
    search, start, end = run(phi, options, first)
    assert_accepted(options, search, start, end)
    assert search.trials <= 25


def bumpy(a, c):
    """Downhill at 0, bounded below, with several minima, and NaN far out."""
    value = c[0] * (a - c[1]) ** 2 + c[2] * (a - c[1]) ** 4 - c[3] * jnp.sin(c[4] * a)
    return jnp.where(a < 100 * c[1] + 100, value, jnp.nan)


@pytest.mark.parametrize(
    "kind", [jaxcg.StrongWolfe, jaxcg.Wolfe, jaxcg.Armijo, jaxcg.ModifiedArmijo, jaxcg.Exact]
)
@given(
    c=st.lists(st.floats(-2, 1), min_size=5, max_size=5),
    first=st.floats(-6, 6),
    c1=st.floats(1e-6, 0.3),
    gap=st.floats(0.01, 0.65),
)
def test_accepted_steps_meet_the_conditions(kind, c, first, c1, gap):
    constants = {jaxcg.Exact: (), jaxcg.StrongWolfe: (c1, c1 + gap), jaxcg.Wolfe: (c1, c1 + gap)}
    options = kind(*constants.get(kind, (c1,)))
    assert_accepted(options, *run(bumpy, options, 10.0**first, 10.0 ** np.array(c)))


@given(c2=st.floats(-200, 200), c3=st.floats(-3, 200), sign=st.sampled_from([-1, 1]))
def test_the_cubics_minimiser_keeps_its_digits(c2, c3, sign):
    c2, c3 = sign * 10.0**c2, 10.0**c3
    with decimal.localcontext(prec=900):
        b, a = decimal.Decimal(c2), decimal.Decimal(c3)
        root = float(((b * b + 3 * a).sqrt() - b) / (3 * a))
    assert_allclose(interpolation._cubic_minimiser(jnp.float64(c2), jnp.float64(c3)), root, 1e-14)


WALLS = {
    "sextic": (lambda a: (a - 1) ** 6 + (a - 1) ** 2, 50),
    "overflowing": (lambda a: jnp.cosh(a - 1), 30),
    "linear": (lambda a: jnp.sqrt(1 + (a - 1) ** 2), 80),
    "logarithmic": (lambda a: jnp.log1p((a - 1) ** 2), 80),
    "level": (lambda a: -jnp.exp(-((a - 1) ** 2)), 80),
}


@pytest.mark.parametrize("wall", WALLS)
@pytest.mark.parametrize("kind", [jaxcg.StrongWolfe, jaxcg.Wolfe])
def test_a_first_trial_may_be_too_long_by_many_decades(kind, wall):
    phi, decades = WALLS[wall]
    for first in 10.0 ** np.arange(5, decades + 1, 5):
        assert_accepted(kind(), *run(phi, kind(), first))


def test_slopes_lead_when_values_are_noise():
    search, _, _ = run(lambda a: 1e20 + (a - 3) ** 2, jaxcg.StrongWolfe(), 1.0)
    assert search.trials == 2
    assert_allclose(search.step, 3)


def trials(options):
    seen = []

    def f(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return rosenbrock(x)

    res = jaxcg.minimize(f, START, beta="fr", line_search=options, maxiter=2, history=True)
    return np.array(seen), res


def first_search(options):
    """The steps α of the first iteration's trials, without the repeat that adds the gradient."""
    seen, _ = trials(options)
    g = np.array(jax.grad(rosenbrock)(START))
    alphas = (START - seen[1:]) @ g / (g @ g)
    return alphas[: np.argmax(np.diff(alphas) == 0) + 1]


def test_armijo_starts_at_one_and_halves():
    alphas = first_search("armijo")
    assert len(alphas) > 5
    assert_allclose(alphas, 0.5 ** np.arange(len(alphas)))


def test_modified_armijo_draws_each_factor_anew_and_repeats():
    alphas = first_search("modified_armijo")
    factors = alphas[1:] / alphas[:-1]
    assert np.all((factors > 0.1) & (factors < 0.5)) and len(set(factors)) == len(factors) > 2
    assert_allclose(first_search(jaxcg.ModifiedArmijo(key=jax.random.key(0))), alphas)
    assert first_search(jaxcg.ModifiedArmijo(key=jax.random.PRNGKey(1)))[1] != alphas[1]


def test_the_kh2_first_trial_keeps_the_length_of_the_last_step():
    seen, res = trials(jaxcg.StrongWolfe(first_trial="same_length"))
    assert_allclose(np.linalg.norm(seen[1] - START), 1)
    x1 = START - res.history.step[1] * jax.grad(rosenbrock)(START)
    accepted = np.argmin(np.linalg.norm(seen - np.array([x1]), axis=1))
    assert_allclose(np.linalg.norm(seen[accepted + 1] - x1), np.linalg.norm(x1 - START))
