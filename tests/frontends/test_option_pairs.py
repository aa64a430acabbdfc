"""Every two options work together, or are refused with a message that names both.

A solve for each pair would take a quarter of an hour to compile. So a few solves have many options
each, and between them every pair that is not refused.
"""

import inspect
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcg
from jaxcg.frontends.options import Options

# Each option that changes the answer has a leaf of its own.
TARGET = {
    "bounds": np.array([2.0, 0.5]),
    "constraints": np.array([1.0, 2.0]),
    "l1": np.array([0.25, 2.0]),
    "manifold": np.array([3.0, 4.0]),
    "fixed": np.array([1.5, 0.5]),
}
MOVED = {"bounds": [1, 0.5], "constraints": [0, 1], "l1": [0, 1.5], "manifold": [0.6, 0.8]}
START = dict.fromkeys(TARGET, np.array([0.8, -0.6]))
MOVED["fixed"] = [0.8, 0.5]


def only(leaf, value):
    return dict.fromkeys(TARGET) | {leaf: value}


def misfit(x, weight):
    squares = [jnp.sum((x[leaf] - TARGET[leaf]) ** 2) for leaf in TARGET]
    return weight * jnp.sum(jnp.stack(squares))


CHOICES = [
    ("beta", "hfg"),
    ("beta", lambda p: (1.0, p.gy / p.g0g0, -p.gd / p.g0g0)),
    ("line_search", "wolfe"),
    ("line_search", "armijo"),
    ("line_search", "exact"),
    ("restart", jaxcg.Restart(every=8)),
    ("gtol", 1e-6),
    ("norm", 2),
    ("ftol", 1e-15),
    ("xtol", 1e-11),
    ("max_step", 0.5),
    ("maxiter", 5000),
    ("maxfev", 50_000),
    ("has_aux", True),
    ("jac", jax.grad(misfit)),
    ("memory", 3),
    ("memory", "dense"),
    ("preconditioner", dict.fromkeys(TARGET, np.array([0.5, 0.4]))),
    ("preconditioner_at", lambda x: jax.tree.map(lambda leaf: 1 / (2 + jnp.cos(leaf) / 4), x)),
    ("bounds", (None, only("bounds", 1.0))),
    ("manifold", only("manifold", jaxcg.manifolds.Sphere())),
    ("l1", only("l1", 1.0)),
    ("constraints", {"type": "eq", "fun": lambda x: jnp.sum(x["constraints"]) - 1}),
    ("fixed", ["fixed[0]"]),
    ("history", True),
    ("hess_inv", True),
    ("callback", lambda res: None),
    ("progress", True),
    ("approximate_derivatives", True),
]
NAMES = [name for name, _ in CHOICES]
PAIRS = [(i, j) for i, j in itertools.combinations(range(len(NAMES)), 2) if NAMES[i] != NAMES[j]]


def is_refused(i, j):
    names = {NAMES[i], NAMES[j]}
    if any(CHOICES[k] == ("memory", "dense") for k in (i, j) if NAMES[k] == "memory"):
        return bool(names & {"beta", "preconditioner", "preconditioner_at"})
    return names in (
        {"preconditioner", "preconditioner_at"},
        {"hess_inv", "manifold"},
    )


def covering():
    """Greedily, sets of choices that hold every allowed pair."""
    allowed = {pair for pair in PAIRS if not is_refused(*pair)}
    left = set(allowed)
    while left:
        chosen = list(min(left))

        def pairs(k, chosen=chosen):
            return {(min(k, other), max(k, other)) for other in chosen}

        while fitting := [k for k in range(len(NAMES)) if pairs(k) <= allowed]:
            chosen.append(max(fitting, key=lambda k: len(pairs(k) & left)))
        left -= set(itertools.combinations(sorted(chosen), 2))
        yield sorted(chosen)


def solve(chosen):
    options = dict(CHOICES[k] for k in chosen)
    fun = (lambda x, weight: (misfit(x, weight), x["l1"])) if "has_aux" in options else misfit
    return options, jaxcg.minimize(fun, START, args=(1.0,), **options)


def check(options, res):
    assert res.success, res.message
    for leaf in TARGET:
        assert_allclose(res.x[leaf], MOVED[leaf] if leaf in options else TARGET[leaf], atol=1e-5)
        assert_allclose(res.jac[leaf], 2 * (res.x[leaf] - TARGET[leaf]), atol=1e-12)
    assert_allclose(res.fun, misfit(res.x, 1) + ("l1" in options) * np.abs(res.x["l1"]).sum())
    if "has_aux" in options:
        assert_allclose(res.aux, res.x["l1"])
    if "history" in options:
        assert_allclose(res.history.fun[-1], res.fun)
    if "hess_inv" in options:
        assert_allclose(res.stderr["manifold"], 0.5**0.5)
    if "constraints" in options:
        assert_allclose(res.multipliers, [-2], atol=1e-4)


def test_every_option_is_tried():
    assert {"fun", *NAMES} == set(inspect.signature(Options).parameters)
    shown = inspect.signature(jaxcg.minimize).parameters
    assert all(shown[name].default == getattr(Options, name) for name in NAMES)
    assert shown.keys() == {"fun", "x0", "args", *NAMES}


@pytest.mark.parametrize("chosen", list(covering()))
def test_pairs_that_combine(chosen):
    check(*solve(chosen))


@pytest.mark.parametrize("pair", [pair for pair in PAIRS if is_refused(*pair)], ids=str)
def test_pairs_that_are_refused(pair):
    with pytest.raises(ValueError) as raised:
        solve(pair)
    assert all(NAMES[k] in str(raised.value) for k in pair)


@pytest.mark.parametrize("other", ["bounds", "l1"])
def test_a_manifold_shares_its_leaf_with_neither(other):
    options = {other: (0, 1) if other == "bounds" else 1.0}
    with pytest.raises(ValueError, match=f"(?s)(?=.*manifold)(?=.*{other})"):
        jaxcg.minimize(jnp.sum, jnp.ones(2), manifold=jaxcg.manifolds.Sphere(), **options)
