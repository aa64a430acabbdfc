"""Physics-informed networks: the loss after a fixed number of evaluations, in float64."""

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import ssbroyden_optimistix
from jax import Array
from jax.flatten_util import ravel_pytree

import jaxcg
from benchmarks import networks, report, solvers
from benchmarks.solvers import Fun

EVALUATIONS = 3000


def poisson() -> tuple[Fun, Array]:
    """u″ = −9π² sin 3πx on [0, 1], with u = 0 at both ends."""
    w0, unravel = ravel_pytree(networks.network(1, 20, 20, 1))
    return lambda w: networks.poisson_loss(unravel(w)), w0


def burgers() -> tuple[Fun, Array]:
    """uₜ + u uₓ = uₓₓ / 10 on [−1, 1], from −sin πx, with u = 0 at both ends."""
    w0, unravel = ravel_pytree(networks.network(2, 16, 16, 16, 1))
    t, x = np.random.default_rng(0).uniform([0, -1], 1, (400, 2)).T

    def loss(w: Array) -> Array:
        def u(t: Array, x: Array) -> Array:
            free = networks.apply(unravel(w), jnp.stack([t, x], axis=1))[:, 0]
            return t * (1 - x**2) * free - jnp.sin(jnp.pi * x)

        def along(f: Callable[[Array], Any], at: Array) -> tuple[Any, Any]:
            return jax.jvp(f, (at,), (np.ones(len(at)),))

        (value, ux), (_, uxx) = along(lambda x: along(lambda x: u(t, x), x), x)
        return jnp.mean((along(lambda t: u(t, x), t)[1] + value * ux - uxx / 10) ** 2)

    return loss, w0


def ours(**options: Any) -> Callable[[Fun, Array], Array]:
    return lambda fun, w0: jaxcg.minimize(fun, w0, maxfev=EVALUATIONS, **options).x


def self_scaled(kind: type) -> Callable[[Fun, Array], Array]:
    """Each of its steps is one evaluation."""
    return lambda fun, w0: (
        optimistix.minimise(
            lambda w, _: fun(w), kind(rtol=0.0, atol=0.0), w0, max_steps=EVALUATIONS, throw=False
        ).value
    )


SOLVERS = {
    "default": ours(),
    'memory="dense"': ours(memory="dense"),
    "SSBroyden": self_scaled(ssbroyden_optimistix.SSBroyden),
    "SSBFGS": self_scaled(ssbroyden_optimistix.SSBFGS),
    "optax.lbfgs": lambda fun, w0: solvers.optax_lbfgs(fun, w0, gtol=0, calls=EVALUATIONS).x,
}


def rows(starts: int) -> Iterator[list[Any]]:
    for name, solve in SOLVERS.items():
        cells = []
        for fun, w0 in (poisson(), burgers()):
            run = jax.jit(lambda w0, fun=fun, solve=solve: fun(solve(fun, w0))).lower(w0).compile()
            moved = w0 + 0.1 * np.random.default_rng(0).normal(size=(starts, w0.size))
            found = [solvers.best_time(lambda w=w, run=run: run(w), most=1) for w in moved]
            cells += np.exp(np.log(found).mean(axis=0)).tolist()
        yield [name, *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=3)
    starts = parser.parse_args().starts
    report.start()
    title = f"After {EVALUATIONS:,} evaluations; geometric means over {starts} starts"
    report.table(title, ["Solver", "Poisson", "Seconds", "Burgers", "Seconds"], rows(starts))


if __name__ == "__main__":
    main()
