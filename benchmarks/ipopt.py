"""Swinging up a pendulum by collocation, beside IPOPT with exact sparse derivatives."""

import argparse
import time
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcg
from benchmarks import report

DURATION, TORQUE = 6.0, 0.9


def effort(z: Array) -> Array:
    """Each row of `z` is an angle, its rate and the torque."""
    return DURATION * jnp.mean(z[:, 2] ** 2)


def defect(pair: Array, step: float) -> Array:
    """Of the trapezoidal rule, between two rows end to end."""
    rows = pair.reshape(2, 3)
    rates = jnp.stack([rows[:, 1], rows[:, 2] - jnp.sin(rows[:, 0])], axis=1)
    return rows[1, :2] - rows[0, :2] - step * jnp.mean(rates, axis=0)


def pairs(z: Any) -> Array:
    return jnp.concatenate([z[:-1], z[1:]], axis=1)


def defects(z: Array) -> Array:
    return jax.vmap(defect, (0, None))(pairs(z), DURATION / (len(z) - 1)).ravel()


def start_and_bounds(nodes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    start = np.linspace([0, 0, 0], [np.pi, 0, 0], nodes)
    upper = np.tile([np.inf, np.inf, TORQUE], (nodes, 1))
    lower = -upper
    lower[[0, -1], :2] = upper[[0, -1], :2] = start[[0, -1], :2]
    return start, lower, upper


def ours(nodes: int) -> Callable[[], tuple[float, int]]:
    start, *bounds = start_and_bounds(nodes)

    def solve() -> tuple[float, int]:
        dynamics = {"type": "eq", "fun": defects}
        res = jaxcg.minimize(effort, start, bounds=tuple(bounds), constraints=dynamics)
        return float(res.fun) if res.success else np.nan, int(res.nfev)

    return solve


def ipopt(nodes: int) -> Callable[[], tuple[float, int]]:
    import cyipopt

    start, lower, upper = (a.ravel() for a in start_and_bounds(nodes))
    step, calls = DURATION / (nodes - 1), []
    places = np.array(pairs(np.arange(3 * nodes).reshape(-1, 3)))
    rows, columns = np.tril_indices(6)
    torques = np.arange(2, 3 * nodes, 3)

    def on_rows(function: Callable[..., Array]) -> Callable[..., np.ndarray]:
        compiled = jax.jit(lambda x, *rest: jnp.ravel(function(x.reshape(-1, 3), *rest)))
        return lambda *args: np.asarray(compiled(*args))

    def hessian(z: Array, multipliers: Array, weight: Array) -> Array:
        block = jax.hessian(lambda pair, own: own @ defect(pair, step))
        blocks = jax.vmap(block)(pairs(z), multipliers.reshape(-1, 2))[:, rows, columns]
        return jnp.append(blocks, jnp.full(nodes, 2 * weight * DURATION / nodes))

    value = on_rows(effort)
    functions = types.SimpleNamespace(
        objective=lambda x: calls.append(None) or value(x).item(),
        gradient=on_rows(jax.grad(effort)),
        constraints=on_rows(defects),
        jacobian=on_rows(lambda z: jax.vmap(jax.jacfwd(defect), (0, None))(pairs(z), step)),
        jacobianstructure=lambda: (np.arange(2 * nodes - 2).repeat(6), places.repeat(2, 0).ravel()),
        hessian=on_rows(hessian),
        hessianstructure=lambda: tuple(np.append(places[:, k], torques) for k in (rows, columns)),
    )

    def solve() -> tuple[float, int]:
        zeros = np.zeros(2 * nodes - 2)
        problem = cyipopt.Problem(start.size, zeros.size, functions, lower, upper, zeros, zeros)
        problem.add_option("print_level", 0)
        problem.add_option("sb", "yes")
        calls.clear()
        info = problem.solve(start)[1]
        return info["obj_val"] if info["status"] == 0 else np.nan, len(calls)

    return solve


def rows(sizes: list[int]) -> Iterator[list[Any]]:
    for nodes in sizes:
        for name, solver in {"jaxcg": ours, "IPOPT": ipopt}.items():
            solve, times = solver(nodes), []
            for _ in range(2):
                began = time.perf_counter()
                value, evaluations = solve()
                times.append(time.perf_counter() - began)
            yield [5 * nodes - 2, name, f"{value:.6f}", evaluations, *times]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nodes", type=int, nargs="*", default=[10, 30, 100, 200])
    sizes = parser.parse_args().nodes
    report.start()
    header = ["Variables and constraints", "Solver", "Value", "Evaluations", "First call", "Second"]
    report.table("Seconds", header, rows(sizes))


if __name__ == "__main__":
    main()
