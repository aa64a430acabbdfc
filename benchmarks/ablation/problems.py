"""The sets of problems on which heuristics are judged."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcg
from benchmarks import large
from benchmarks.ablation import replaced
from benchmarks.cutest_problems import load, moved
from benchmarks.models import physical, statistical
from benchmarks.models.__main__ import normalised
from jaxcg import problems

STARTS, MOST_EVALUATIONS = 6, 20_000
Counts = dict[str, np.ndarray]  # for each problem, evaluations by start; NaN where it is not solved


def hard_cases(n: int) -> dict[str, tuple[Callable[[Array], Array], np.ndarray]]:
    rng = np.random.default_rng(0)
    c, beyond, b = rng.uniform(-4, 4, n), rng.uniform(5, 30, n), rng.normal(size=n)
    inside, stiffness = rng.uniform(0.2, 0.8, n), np.repeat(np.geomspace(1, 1e4, 4), n // 4)
    left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
    outliers = left * np.sqrt(np.r_[np.linspace(1, 10, n - 10), np.geomspace(1e2, 1e9, 10)]) @ right
    return {
        "an entropy": (lambda x: jnp.sum(x * jnp.log(x) + c * x), inside),
        "weak barriers": (lambda x: jnp.sum(np.exp(c) * x - jnp.log(x) / 1000), inside),
        "a wall": (lambda x: jnp.sum((x - beyond) ** 2 - jnp.log(8 - x) / 100), inside),
        "Huber's loss": (lambda x: stiffness @ jnp.where(abs(x) < 1, x**2 / 2, abs(x) - 0.5), c),
        "ill-conditioned least squares": (lambda x: jnp.sum((outliers @ x - b) ** 2) / 10, b / 1e3),
    }


def counted(res: jaxcg.Result) -> np.ndarray:
    return np.where(res.success, res.nfev, np.nan)


def functions(n: int, in_box: bool = False, **options: Any) -> Counts:
    """The papers' 32 and the hard cases, behind one `switch`, so that they share a compile."""
    cases = {name: (p.fun, p.x0) for name in problems.SUITES["all"] if (p := problems.get(name, n))}
    cases |= hard_cases(n)
    branches = [jax.value_and_grad(fun) for fun, _ in cases.values()]

    @jax.jit
    def solve(k: Array, x0: Array) -> jaxcg.Result:
        room = 0.75 * jnp.maximum(abs(x0), 1)
        return jaxcg.minimize(
            lambda x: jax.lax.switch(k, branches, x),
            x0,
            jac=True,
            gtol=1e-6,
            maxfev=MOST_EVALUATIONS,
            bounds=(x0 - room, x0 + room) if in_box else None,
            **options,
        )

    with replaced({"frontends.options.work": lambda _: 0}):  # as for any one cheap function
        return {
            name: np.array([counted(solve(k, moved(x0, 0.1, seed))) for seed in range(STARTS)])
            for k, (name, (_, x0)) in enumerate(cases.items())
        }


def models() -> Counts:
    def count(model: Callable[[], statistical.Model]) -> np.ndarray:
        fun, x0 = normalised(model)
        return counted(jaxcg.minimize(fun, x0, gtol=1e-6, maxfev=MOST_EVALUATIONS))[None]

    chosen = statistical.poisson_regression, statistical.kernel_regression
    chosen += physical.control, physical.assimilation, physical.double_well, physical.pendulum
    return {model.__name__.replace("_", " "): count(model) for model in chosen}


def lassos() -> Counts:
    def count(correlation: float, seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        common, own = rng.normal(size=(200, 1)), rng.normal(size=(200, 500))
        a = correlation**0.5 * common + (1 - correlation) ** 0.5 * own
        y = a[:, :10] @ rng.normal(size=10) + rng.normal(size=200) / 10
        largest = np.abs(a.T @ y).max()
        options = {"l1": largest / 100, "gtol": largest / 1e6}
        res = jaxcg.minimize(lambda x: jnp.sum((a @ x - y) ** 2) / 2, np.zeros(500), **options)
        return counted(res)

    return {
        f"a correlation of {r}": np.array([count(r, seed) for seed in range(STARTS)])
        for r in (0, 0.5, 0.9)
    }


def own_starts() -> Counts:
    """Where blocks move alike, and a long curved valley."""
    cases = [*large.problems(10**6), next(load("unconstrained", ["CYCLIC3LS"]))[:3]]
    return {
        name: counted(jaxcg.minimize(fun, x0, gtol=1e-6, maxfev=5000))[None]
        for name, fun, x0 in cases
    }


def walls() -> Counts:
    def solve(beyond: Array) -> jaxcg.Result:
        return jaxcg.minimize(
            lambda x: jnp.sum((x - beyond) ** 2 - jnp.log(8 - x) / 100), np.zeros(3), gtol=1e-6
        )

    return {"a wall": counted(jax.vmap(solve)(np.random.default_rng(0).uniform(5, 30, (50, 3))))}


SETS: dict[str, Callable[[], Counts]] = {
    "BFGS": functools.partial(functions, 24),
    "CG": functools.partial(functions, 300),
    "Plain CG": functools.partial(functions, 24, memory=0),
    "Bounds": functools.partial(functions, 300, in_box=True),
    "Bounds, hfg": functools.partial(functions, 24, in_box=True, beta="hfg"),
    "Own starts": own_starts,
    "Walls": walls,
    "Models": models,
    "Lassos": lassos,
}
