"""Each rule against its printed formula on vectors, and the known facts about the rules."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose

import jaxcg
from jaxcg import RULES
from jaxcg.rules.restart import keeps_to_plane
from tests.functions import START, quadratic, random_spd, rosenbrock

THREE_TERM = ["ttprp", "tths", "mbfgs"]  # which `test_three_term.py` solves with
TWO_TERM = [name for name in RULES if name not in THREE_TERM]


@st.composite
def steps(draw):
    """g, g0, d and α, with d downhill for g0 and positive curvature along it."""
    rng = np.random.default_rng(draw(st.integers(0, 2**31)))
    g, g0, d = (
        rng.normal(size=(3, 4)) * 10.0 ** rng.uniform(-1, 1, (3, 1)) * 10.0 ** rng.uniform(-3, 1)
    )
    d *= -np.sign(g0 @ d)
    assume(d @ (g - g0) > 0)
    return g, g0, d, 10 ** rng.uniform(-2, 1)


def products(g, g0, d, alpha):
    y = g - g0
    sums = dict(gg=g @ g, g0g0=g0 @ g0, gy=g @ y, yy=y @ y, gd=g @ d, g0d=g0 @ d, dd=d @ d)
    return jaxcg.Products(alpha=np.float64(alpha), **sums)


def printed(g, g0, d, alpha):
    """Every β, (θ, β) or (θ, β, γ), as the papers print it, weights included."""
    s, y = alpha * d, g - g0
    hs, prp, ls = g @ y / (d @ y), g @ y / (g0 @ g0), -(g @ y) / (g0 @ d)
    dy, fr, cd = g @ g / (d @ y), g @ g / (g0 @ g0), -(g @ g) / (g0 @ d)
    mmwu, rmar = g @ g / (d @ d), (g @ g - norm(g) / norm(d) * (g @ d)) / (d @ d)
    wyl = (g @ g - norm(g) / norm(g0) * (g @ g0)) / (g0 @ g0)
    kh2 = (g @ y) ** 2 / (g0 @ g0 * (2 * g @ y - g @ g))
    dk = (g @ y - (y @ y) * (g @ d) / (d @ y)) / (d @ y)
    hz = (g @ y - 2 * (y @ y) * (g @ d) / (d @ y)) / (d @ y)
    phi = ((s @ g - g @ y) * norm(d) ** 3 + g @ g * norm(d) * (d @ y)) / (
        norm(g) * (g @ d) * (d @ y)
    )

    def mix(a, b, weight):
        return a + np.clip(weight, 0, 1) * (b - a)

    return {
        "hs": hs,
        "prp": prp,
        "pr": prp,
        "ls": ls,
        "dy": dy,
        "fr": fr,
        "cd": cd,
        "ban": -(g @ y) / (g0 @ y),
        "prp+": max(prp, 0),
        "hs+": max(hs, 0),
        "mmwu": mmwu,
        "rmar": rmar,
        "hfg": mix(mmwu, rmar, phi),
        "kh2": (0.1 + kh2 * (d @ y) / (g @ g), kh2) if 2 * g @ y > g @ g else (1, 0),
        "clcs": mix(ls, cd, s @ g * (g0 @ s - g @ y) / (g0 @ g * (s @ y))),
        "lscdcc": mix(ls, cd, -(g @ y) * (s @ g) / (g0 @ g * (s @ y))),
        "hcg": mix(max(hs, 0), dy, -2 * (y @ y) / (s @ y) * (s @ g) / (g0 @ g)),
        "wyl": wyl,
        "scg": (1 + wyl * (g @ d) / (g @ g), wyl),
        "ts": prp if 0 <= prp <= fr else fr,
        "hus": max(0, min(prp, fr)),
        "gn": max(-fr, min(prp, fr)),
        "hdyz": max(0, min(hs, dy)),
        "dl+": max(hs, 0) - 0.1 * (s @ g) / (d @ y),
        "hz": max(hz, -1 / (norm(d) * min(0.01, norm(g0)))),
        "dk": max(dk, 0.5 * (g @ d) / (d @ d)),
        "hz6": max(dk, 0.4 * (g0 @ d) / (d @ d)),
        "ttprp": (1, prp, -(g @ d) / (g0 @ g0)),
        "tths": (1, hs, -(g @ d) / (d @ y)),
        "mbfgs": (
            1,
            alpha * (g @ y - (1 + y @ y / (s @ y)) * (s @ g)) / (s @ y),
            s @ g / (s @ y),
        ),
    }


@given(steps())
def test_every_rule_is_its_printed_formula(step):
    expected = printed(*step)
    assert expected.keys() == RULES.keys()
    for name, rule in RULES.items():
        assert_allclose(rule(products(*step)), expected[name], rtol=1e-7, atol=1e-12, err_msg=name)


@given(steps())
def test_descent_identities(step):
    g, g0, d, _ = step
    p = products(*step)
    theta, beta = RULES["scg"](p)
    assert_allclose(g @ (beta * d - theta * g), -g @ g, rtol=1e-7)
    if 2 * p.gy > p.gg:
        theta, beta = RULES["kh2"](p, xi=0.3)
        assert_allclose(g @ (beta * d - theta * g), -0.3 * g @ g + beta * g0 @ d, rtol=1e-7)
    assert g @ (RULES["hz"](p) * d - g) <= -7 / 8 * g @ g
    assert 0 <= RULES["wyl"](p) <= 2 * RULES["fr"](p)


@pytest.mark.parametrize(
    ("rule", "parents", "t"),
    [
        (RULES["hfg"], ("mmwu", "rmar"), 1),
        (RULES["clcs"], ("ls", "cd"), 1),
        (RULES["lscdcc"], ("ls", "cd"), 0),
        (jaxcg.convex_hybrid("prp", RULES["dy"], t=0.5), ("prp", "dy"), 0.5),
    ],
)
def test_hybrids_lie_between_their_parents_and_there_meet_the_secant_condition(rule, parents, t):
    rng, between = np.random.default_rng(0), 0
    for g, g0, d in rng.normal(size=(200, 3, 3)):
        p = products(g, g0, d, 0.7)
        low, high = sorted(RULES[name](p) for name in parents)
        assert low <= rule(p) <= high
        if low < rule(p) < high:
            between += 1
            assert_allclose((g - g0) @ (rule(p) * d - g), -t * 0.7 * d @ g, atol=1e-10)
    assert between > 10


def test_a_weight_with_a_zero_denominator_is_zero():
    g0, d = np.array([1.0, 0.0]), np.array([-1.0, 0.5])
    no_curvature = jax.tree.map(jnp.asarray, products(np.array([2.0, 2.0]), g0, d, 1.0))
    assert RULES["hfg"](no_curvature) == RULES["mmwu"](no_curvature)
    orthogonal = jax.tree.map(jnp.asarray, products(np.array([0.0, 2.0]), g0, d, 1.0))
    assert RULES["hcg"](orthogonal) == RULES["hs+"](orthogonal)


def test_the_registry_is_read_only_and_documented():
    with pytest.raises(TypeError):
        RULES["mine"] = RULES["hs"]
    assert all(r"\beta" in rule.__doc__ for rule in RULES.values())


def any_rule(index):
    """The two-term rule at a traced index, so that all of them share one compiled solve."""

    def pair(answer):
        return jnp.array(answer if isinstance(answer, tuple) else (jnp.ones_like(answer), answer))

    return lambda p: tuple(jnp.stack([pair(RULES[name](p)) for name in TWO_TERM])[index])


def for_all_rules(solve):
    batch = jax.vmap(lambda index: solve(any_rule(index)))(np.arange(len(TWO_TERM)))
    return {name: jax.tree.map(lambda a, i=i: a[i], batch) for i, name in enumerate(TWO_TERM)}


NOT_LINEAR_CG = {"mmwu", "rmar", "hfg", "kh2"}


def test_exact_searches_on_a_quadratic_give_linear_cg():
    a, b = random_spd(0, 6, condition=20)
    x, r, p, values = np.zeros(6), b, b, [0.0]
    for _ in range(6):
        alpha = r @ r / (p @ a @ p)
        x, r, old = x + alpha * p, r - alpha * a @ p, r
        p = r + r @ r / (old @ old) * p
        values.append(quadratic(x, a, b))

    options = dict(line_search="exact", gtol=1e-9, maxiter=500, history=True)
    results = for_all_rules(
        lambda rule: jaxcg.minimize(quadratic, np.zeros(6), (a, b), beta=rule, **options)
    )
    for name, res in results.items():
        assert res.success, name
        if name in NOT_LINEAR_CG:
            assert res.nit > 10, name
        else:
            assert res.nit == 6, name
            assert (res.nfev, res.nhev) == (1 + 6, 6)  # one trial and one product per step
            assert_allclose(res.history.fun[:7], values, rtol=1e-10, err_msg=name)


def test_a_preconditioner_is_a_change_of_variables():
    p, _ = random_spd(1, 4, condition=30)
    eigenvalues, vectors = np.linalg.eigh(p)
    root, x0 = (vectors * np.sqrt(eigenvalues)) @ vectors.T, np.tile(START, 2) * [1, 1, 0.5, 2]
    options = dict(maxiter=5, gtol=0.0)
    direct = for_all_rules(
        lambda rule: (
            jaxcg.minimize(rosenbrock, x0, beta=rule, preconditioner=lambda g: p @ g, **options).x
        )
    )
    changed = for_all_rules(
        lambda rule: (
            jaxcg.minimize(
                lambda z: rosenbrock(root @ z), np.linalg.solve(root, x0), beta=rule, **options
            ).x
        )
    )
    for name in TWO_TERM:
        assert_allclose(direct[name], root @ changed[name], rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("beta", ["auto", "hfg"])
def test_the_exact_diagonal_solves_at_once(beta):
    h = np.geomspace(1, 1e8, 30)
    res = jaxcg.minimize(
        lambda x: h @ (x - 1) ** 2, np.zeros(30), beta=beta, preconditioner=1 / h, gtol=1e-3
    )
    assert res.success and res.nit <= 2


def test_memory_works_with_every_rule_and_helps():
    a, b = random_spd(2, 20, condition=1e4)

    def solve(rule, memory):
        return jaxcg.minimize(quadratic, np.zeros(20), (a, b), beta=rule, memory=memory, gtol=1e-7)

    plain, helped = (for_all_rules(functools.partial(solve, memory=m)) for m in (0, 20))
    for name in TWO_TERM:
        assert helped[name].success, name
        assert_allclose(helped[name].x, np.linalg.solve(a, b), atol=1e-6)
    # One rule's count can double with a change in rounding.
    assert np.median([helped[name].nit / plain[name].nit for name in TWO_TERM]) < 0.5


def test_rescaling_inside_keeps_the_beta_of_the_users_function():
    # In float32 this gradient is rescaled; in float64 it is not.
    def betas(dtype):
        def solve(rule):
            x0 = np.array([-1.2, 1.0, 0.3, 0.8], dtype)
            search = jaxcg.StrongWolfe(c2=0.9)
            return jaxcg.minimize(
                lambda x: 1e18 * rosenbrock(x),
                x0,
                beta=rule,
                line_search=search,
                maxiter=2,
                history=True,
            )

        return {name: res.history.beta[1] for name, res in for_all_rules(solve).items()}

    single, double = betas(np.float32), betas(np.float64)
    for name in TWO_TERM:
        assert_allclose(single[name], double[name], rtol=2e-3, err_msg=name)


def path(**options):
    iterates = []
    res = jaxcg.minimize(
        rosenbrock, START, callback=iterates.append, history=True, maxiter=20, **options
    )
    return np.array([jax.grad(rosenbrock)(START), *(it.jac for it in iterates)]), res.history


@pytest.mark.parametrize("beta", ["scg", functools.partial(RULES["scg"])])
def test_the_papers_rules_restart_as_powell_says(beta):
    g, history = path(beta=beta)
    due = np.abs(np.sum(g[1:] * g[:-1], axis=1)) >= 0.2 * np.sum(g[1:] ** 2, axis=1)
    assert 0 < due.sum() < 20
    assert history.restart[1:].tolist() == due.tolist()


def test_auto_restarts_as_powell_says_where_the_gradient_leaves_the_plane():
    x0 = np.array([-1.2, 1.0, -1.21, 1.0])  # two valleys, nearly in step
    iterates = []
    res = jaxcg.minimize(
        rosenbrock, x0, memory=0, callback=iterates.append, history=True, maxiter=30
    )
    x = np.array([x0, *(it.x for it in iterates)])
    g = np.array(jax.vmap(jax.grad(rosenbrock))(x))
    due = np.abs(np.sum(g[1:] * g[:-1], axis=1)) >= 0.9 * np.sum(g[1:] ** 2, axis=1)
    # QR gives the gradient's parts along the step, across it in the plane, and out of the plane.
    parts = np.array(
        [
            np.linalg.qr(np.c_[s, a, b], "r")[:, 2]
            for s, a, b in zip(np.diff(x, axis=0), g, g[1:], strict=False)
        ]
    )
    stays = (parts[:, 1] ** 2 >= 99 * parts[:, 2] ** 2) & ~np.array(res.history.restart[:-1])
    assert (due & stays).any() and (due & ~stays).any()
    assert res.history.restart[1:].tolist() == (due & ~stays).tolist()


def test_auto_follows_a_valley_in_fewer_steps_than_with_the_users_powell_restart():
    plane, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(50, 2)))
    starts = (START + np.random.default_rng(1).uniform(-0.3, 0.3, (16, 2))) @ plane.T

    def evaluations(restart):
        res = jax.vmap(
            lambda x0: jaxcg.minimize(
                lambda x: rosenbrock(x @ plane), x0, memory=0, restart=restart, gtol=1e-8
            )
        )(starts)
        assert_allclose(res.x @ plane, 1, atol=1e-6)
        return int(res.nfev.sum())

    assert evaluations(None) < 0.9 * evaluations(jaxcg.Restart(powell=0.5))


@given(steps(), st.floats(-0.45, 0.45), st.floats(-20, 20))
def test_a_gradient_keeps_to_the_plane_only_if_it_lies_there(step, slope_left, exponent):
    other, g0, d, alpha = (10**exponent * a for a in step)
    along, across, out = np.linalg.qr(np.c_[d, g0, other])[0].T * norm(g0)
    along *= (g0 @ d) / (along @ d)
    assert keeps_to_plane(products(across + slope_left * along, g0, d, alpha))
    assert not keeps_to_plane(products(across + out / 5 + slope_left * along, g0, d, alpha))
    # A short step, as without a search; and a restart, after which there is no plane.
    assert not keeps_to_plane(products(across + 0.9 * along, g0, d, alpha))
    assert not keeps_to_plane(products(across, g0, -g0 * 1.1 + across * 1e-6, alpha))


def test_auto_keeps_beta_below_dai_and_yuans():
    iterates, x0 = [], np.random.default_rng(0).uniform(-2, 2, 20)
    search = jaxcg.StrongWolfe(c2=0.3)  # so that no gradient is interpolated
    options = {"memory": 0, "line_search": search, "history": True, "maxiter": 40}
    res = jaxcg.minimize(rosenbrock, x0, callback=iterates.append, **options)
    x = np.array([x0, *(it.x for it in iterates)])
    g = np.array(jax.vmap(jax.grad(rosenbrock))(x))
    d = np.diff(x, axis=0) / np.array(res.history.step[1:, None])
    share = res.history.beta[1:] * np.sum(d * np.diff(g, axis=0), 1) / np.sum(g[1:] ** 2, 1)
    assert_allclose(share.max(), 1, rtol=1e-6)


def test_periodic_restarts():
    _, history = path(beta="fr", restart=jaxcg.Restart(powell=None, every=3))
    assert history.restart.tolist() == [k % 3 == 0 for k in range(21)]


def test_a_rule_that_is_not_finite_or_points_uphill_restarts():
    def first_steps(theta, beta):
        return jaxcg.minimize(
            rosenbrock, START, beta=lambda p: (theta, beta / p.gd * p.gg), maxiter=5
        ).x

    steepest, *others = jax.vmap(first_steps)(
        jnp.array([1, 1, 1, jnp.inf, -1]), jnp.array([0, jnp.nan, 2, 0, 0])
    )
    assert_allclose(others, [steepest] * 4)
