"""Many small problems at once: multistarts, and curve fits."""

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks import large, report, solvers

LANES = 2048
TIMES = np.linspace(0, 4, 48)

Batch = tuple[Callable[[Array, Array], Array], Array, Array]  # fun(x, data), starts, data


def multistarts(n: int = 8, lanes: int = LANES) -> Batch:
    _, rosenbrock, _ = next(large.problems(n))
    starts = np.random.default_rng(0).uniform(-2, 2, (lanes, n))
    return lambda x, _: rosenbrock(x), jnp.asarray(starts), jnp.zeros(lanes)


def curve_fits() -> Batch:
    rng = np.random.default_rng(0)
    a, b, c = rng.uniform([1, 0.5, -1], [3, 2, 1], (LANES, 3)).T[:, :, None]
    data = a * np.exp(-b * TIMES) + c + 0.05 * rng.normal(size=(LANES, len(TIMES)))

    def misfit(p: Array, y: Array) -> Array:
        return jnp.sum((p[0] * jnp.exp(-p[1] * TIMES) + p[2] - y) ** 2)

    return misfit, jnp.tile(jnp.array([1.0, 1.0, 0.0]), (LANES, 1)), jnp.asarray(data)


def time_lanes(solve: Callable[..., solvers.Answer], batch: Batch) -> solvers.Timing:
    fun, starts, data = batch
    lanes = jax.vmap(lambda x0, y: solve(lambda x: fun(x, y), x0))
    return solvers.time_jitted(lanes, starts, data, budget=3)


def solved(batch: Batch, x: Array) -> int:
    fun, _, data = batch
    return int(jnp.sum(jnp.abs(jax.vmap(jax.grad(fun))(x, data)).max(axis=1) <= solvers.GTOL))


def compare(batch: Batch, peers: bool) -> Iterator[list[Any]]:
    fun, starts, data = batch
    jitted = {"default": solvers.ours(), "hfg": solvers.ours(beta="hfg")}
    if peers:
        jitted["optax.lbfgs"] = solvers.optax_lbfgs
        jitted["optimistix CG"] = solvers.optimistix_cg
        jitted["jaxopt CG"] = solvers.jaxopt_cg
    for name, solve in jitted.items():
        timing = time_lanes(solve, batch)
        longest = float(jnp.max(timing.answer.ng))
        yield [
            name,
            solved(batch, timing.answer.x),
            longest,
            timing.seconds,
            timing.compile_seconds,
        ]
    if not peers:
        return

    both, scipy_cg = jax.jit(jax.value_and_grad(fun)), solvers.scipy_solver("CG")
    both(starts[0], data[0])
    objective = solvers.HostObjective(fun)

    def alone(x0: np.ndarray, y: np.ndarray) -> np.ndarray:
        objective.compiled_both = lambda x: both(x, y)
        return scipy_cg(objective, x0, None)

    x, seconds = solvers.best_time(
        lambda: np.array(list(map(alone, np.array(starts), np.array(data))))
    )
    yield ["SciPy CG, in a loop", solved(batch, x), np.nan, seconds, np.nan]


def by_size() -> Iterator[list[Any]]:
    """Seconds for 256 multistarts, or NaN unless all are solved."""
    for n in (32, 100, 200, 400):
        batch = multistarts(n, 256)
        row: list[Any] = [n]
        for solve in (solvers.ours(), solvers.ours(memory=0), solvers.optax_lbfgs):
            timing = time_lanes(solve, batch)
            row.append(timing.seconds if solved(batch, timing.answer.x) == 256 else np.nan)
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-peers", action="store_true", help="time jaxcg alone")
    peers = not parser.parse_args().no_peers
    report.start()
    header = ["Solver", "Solved", "Gradients, longest lane", "Seconds", "Compile"]
    report.table("Extended Rosenbrock, n = 8", header, compare(multistarts(), peers))
    report.table("Fits of a exp(−b t) + c", header, compare(curve_fits(), peers))
    if peers:
        report.table("256 multistarts", ["n", "default", "memory=0", "optax.lbfgs"], by_size())


if __name__ == "__main__":
    main()
