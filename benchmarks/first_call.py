"""The time from a call to its answer, with every compile counted."""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import report, solvers
from benchmarks.models.__main__ import CONFIRMATION, DESIGN, normalised

_CALLS = 100


def seconds(run: Callable[[], Any], cold: bool = False) -> float:
    if cold:
        jax.clear_caches()
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def l_bfgs_b(fun: solvers.Fun, x0: np.ndarray) -> Any:
    return solvers.scipy_solver("L-BFGS-B")(solvers.HostObjective(fun), np.array(x0), None)


def eager(model: Callable[[], Any], gtol: float | None, ratios: list[list[float]]) -> list[Any]:
    fun, x0 = normalised(model)
    peer = seconds(lambda: l_bfgs_b(fun, x0), cold=True)
    first = seconds(lambda: jaxcg.minimize(lambda x: fun(x) + 1, x0, gtol=gtol), cold=True)
    edited = seconds(lambda: jaxcg.minimize(fun, x0, gtol=gtol))
    ratios.append([first / peer, edited / peer])
    return [model.__name__.replace("_", " ").capitalize(), peer, first, edited]


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)


def traced(name: str, shape: tuple[int, ...], **options: Any) -> list[Any]:
    def first_call(solve: Callable[..., Any]) -> float:
        one, x0 = (lambda x: solve(rosenbrock, x).x), np.zeros(shape)
        return seconds(lambda: jax.jit(jax.vmap(one) if len(shape) > 1 else one)(x0), cold=True)

    ours, peer = map(
        first_call, [functools.partial(jaxcg.minimize, **options), solvers.optax_lbfgs]
    )
    return [name, ours, peer, ours / peer]


def repeated(n: int) -> list[Any]:
    x0 = np.zeros(n)
    times = [seconds(lambda: jaxcg.minimize(rosenbrock, x0), cold=k == 0) for k in range(_CALLS)]
    return [n, times[0], float(np.median(times[1:11])), float(np.median(times[-10:])), sum(times)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["models", "default-stop", "traced", "repeated"])
    table = parser.parse_args().table
    report.start()
    if table == "traced":
        cases = [
            functools.partial(traced, "jit, n = 8", (8,)),
            functools.partial(traced, "jit, n = 1,000", (1000,)),
            functools.partial(traced, "jit, n = 8, hfg with gtol", (8,), beta="hfg", gtol=1e-6),
            functools.partial(traced, "jit of vmap, 500 lanes", (500, 8)),
        ]
        report.table("Seconds", ["", "jaxcg", "optax.lbfgs", "Ratio"], (case() for case in cases))
    elif table == "repeated":
        header = ["n", "The first", "The next ten", "The last ten", f"All {_CALLS}"]
        report.table("Seconds a call", header, map(repeated, (8, 1000, 100_000)))
    else:
        ratios: list[list[float]] = []
        gtol = solvers.GTOL if table == "models" else None
        rows = (eager(model, gtol, ratios) for model in DESIGN + CONFIRMATION)
        report.table("Seconds", ["Model", "L-BFGS-B", "First call", "After an edit"], rows)
        means = ["Geometric mean", *np.exp(np.log(ratios).mean(axis=0))]
        rows = means, ["The worst", *np.max(ratios, axis=0)]
        report.table("Over L-BFGS-B's", ["", "First call", "After an edit"], rows)


if __name__ == "__main__":
    main()
