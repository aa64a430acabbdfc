"""The problems that are timed."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from benchmarks import batches, large, networks
from benchmarks.solvers import Answer

LIMIT = 1000  # on steps


class Job(NamedTuple):
    fun: Callable[..., Array]  # of `x` and the data; for a batch, the sum over its lanes
    x0: Array
    data: tuple[Array, ...] = ()
    batch: batches.Batch | None = None
    products: str | None = None  # the precision of matrix products, the same for every solver

    def program(self, solve: Callable[..., Answer], is_peer: bool) -> Callable[..., Answer]:
        if self.batch is None:
            return lambda x0, *data: solve(lambda x: self.fun(x, *data), x0, limit=LIMIT)
        limit = batches.lowest_limit(solve, self.batch) if is_peer else LIMIT
        return self.batch.mapped(solve, limit)


def one_problem(n: int) -> Job:
    jax.config.update("jax_enable_x64", True)
    _, fun, x0 = next(large.problems(n))
    return Job(fun, x0)


def many_problems(lanes: int) -> Job:
    jax.config.update("jax_enable_x64", True)
    batch = batches.multistarts(lanes=lanes)
    return Job(batch.total, batch.starts, (batch.data,), batch)


def network(width: int, products: str) -> Job:
    jax.config.update("jax_enable_x64", False)
    x0, unravel = ravel_pytree(networks.network(16, width, width, 8))
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(64 * width, 16))
    targets = np.sin(inputs @ rng.normal(size=(16, 8)) / 4)

    def loss(x: Array, inputs: Array, targets: Array) -> Array:
        return jnp.mean((networks.apply(unravel(x), inputs) - targets) ** 2)

    return Job(loss, x0, (jnp.asarray(inputs), jnp.asarray(targets)), products=products)


def catalogue(quick: bool) -> dict[str, Callable[[], Job]]:
    """The most informative first, since the last may find no time left."""
    tiny, small, medium, huge, lanes, width = (
        (10, 250, 500, 600_000, 100, 4) if quick else (100, 10**4, 10**6, 10**8, 10**5, 64)
    )
    return {
        f"Rosenbrock, n = {medium:,}": partial(one_problem, medium),
        f"Rosenbrock, n = {huge:,}": partial(one_problem, huge),
        f"Rosenbrock, {lanes:,} lanes of n = 8": partial(many_problems, lanes),
        f"Rosenbrock, n = {small:,}": partial(one_problem, small),
        f"Rosenbrock, n = {tiny:,}": partial(one_problem, tiny),
        "Network, float32": partial(network, width, "highest"),
        "Network, float32, ten-bit products": partial(network, width, "tensorfloat32"),
    }
