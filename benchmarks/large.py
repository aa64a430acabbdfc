"""One problem with a million variables, and how cost grows with size and with leaves."""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jaxcg
from benchmarks import report, solvers
from benchmarks.cutest_problems import moved
from benchmarks.solvers import Fun, Timing


def problems(n: int) -> Iterator[tuple[str, Fun, Array]]:
    def rosenbrock(x: Array) -> Array:
        a, b = x[::2], x[1::2]
        return jnp.sum(100 * (b - a**2) ** 2 + (1 - a) ** 2)

    def wood(x: Array) -> Array:
        a, b, c, d = (x[i::4] for i in range(4))
        valleys = 100 * (a**2 - b) ** 2 + (a - 1) ** 2 + 90 * (c**2 - d) ** 2 + (1 - c) ** 2
        return jnp.sum(valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1))

    def wolfe(x: Array) -> Array:
        padded = jnp.pad(x, 1)
        return jnp.sum((padded[:-2] - x * (3 - x / 2) + 2 * padded[2:] - 1) ** 2)

    yield "Extended Rosenbrock", rosenbrock, jnp.tile(jnp.array([-1.2, 1.0]), n // 2)
    yield "Extended Wood", wood, jnp.tile(jnp.array([-3.0, -1.0]), n // 2)
    yield "WOLFE", wolfe, jnp.full(n, -1.0)


def gradient_seconds(fun: Callable[..., Array], x0: Array, *args: Any, repeats: int = 40) -> float:
    """The time of one value and gradient inside a compiled loop, where nothing is allocated."""

    def loop(x: Array, *args: Any) -> Any:
        def body(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, value, g = carry
            x = x.at[0].add(jnp.finfo(x.dtype).tiny ** 0.5 * (value + g[0]))
            return x, *jax.value_and_grad(fun)(x, *args)

        return jax.lax.fori_loop(0, repeats, body, (x, 0.0, x))

    return solvers.time_jitted(loop, x0, *args).seconds / repeats


def compare(fun: Fun, x0: Array, peers: bool) -> Iterator[list[Any]]:
    gradient, objective = gradient_seconds(fun, x0), solvers.HostObjective(fun)

    def row(name: str, timing: Timing) -> list[Any]:
        x, _, ng, _ = timing.answer
        solved = bool(jnp.abs(objective.gradient(x)).max() <= solvers.GTOL)
        vectors = timing.bytes_held / x0.nbytes or float("nan")
        cost = timing.seconds / (int(ng) * gradient)
        return [name, solved, int(ng), timing.seconds, timing.compile_seconds, cost, vectors]

    jitted = {"default": solvers.ours(), "hfg": solvers.ours(beta="hfg")}
    for name, solve in (jitted | ({"optax.lbfgs": solvers.optax_lbfgs} if peers else {})).items():
        yield row(name, solvers.time_jitted(lambda x, solve=solve: solve(fun, x), x0, budget=2))
    on_host = {
        "CG_DESCENT, memory 0": solvers.cg_descent(0),
        "SciPy CG": solvers.scipy_solver("CG"),
        "SciPy L-BFGS-B": solvers.scipy_solver("L-BFGS-B"),
    }
    for name, solve in on_host.items() if peers else ():
        yield row(name, solvers.time_on_host(solve, objective, x0, budget=1))


def growth() -> Iterator[list[Any]]:
    for n in (10**6, 10**7):
        _, fun, x0 = next(problems(n))
        res, seconds, _, held = solvers.time_jitted(functools.partial(jaxcg.minimize, fun), x0)
        yield [n, bool(res.success), int(res.nfev), int(res.nhev), seconds, held / 1e6]


def residual_network(leaves: int) -> tuple[Callable[[Any], Array], Any]:
    def loss(layers: list[tuple[Array, Array]]) -> Array:
        h = jnp.ones((4, 8))
        for weights, bias in layers:
            h += jnp.tanh(h @ weights + bias[None]) / 10
        return jnp.sum(h**2)

    return loss, [(jnp.eye(8), jnp.zeros(8))] * (leaves // 2)


def many_leaves(count: int = 500) -> Iterator[list[Any]]:
    def unlike_terms(tree: list[Array]) -> Array:
        return sum(jnp.sum((leaf - i / count) ** 4) for i, leaf in enumerate(tree))

    for name, fun, tree in [
        ("A residual network", *residual_network(count)),
        (
            "A different term for each",
            unlike_terms,
            [jnp.zeros((8, 8 + i % 5)) for i in range(count)],
        ),
    ]:
        programs = jax.value_and_grad(fun), functools.partial(jaxcg.minimize, fun)
        _, plain = solvers.best_time(functools.partial(jaxcg.minimize, fun, tree), most=1)
        yield [name, plain, *(solvers.compile_timed(program, tree)[1] for program in programs)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-peers", action="store_true", help="time jaxcg alone")
    parser.add_argument("--jitter", type=float, default=0.0, help="move the starts by this share")
    options = parser.parse_args()
    peers = not options.no_peers
    report.start()
    header = [
        "Solver",
        "Solved",
        "Gradients",
        "Seconds",
        "Compile",
        "Over its gradients",
        "Vectors",
    ]
    for name, fun, x0 in problems(10**6):
        report.table(name, header, compare(fun, moved(x0, options.jitter), peers))
    if peers and not options.jitter:
        header = ["n", "Solved", "Evaluations", "Hessian products", "Seconds", "MB held"]
        report.table("The default stop", header, growth())
        header = ["Objective", "A first call", "Compiling the gradient", "Compiling under jit"]
        report.table("500 leaves", header, many_leaves())


if __name__ == "__main__":
    main()
