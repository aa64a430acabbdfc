"""A small dense network."""

import jax
import jax.numpy as jnp
from jax import Array

Params = list[tuple[Array, Array]]


def network(*widths: int) -> Params:
    keys = jax.random.split(jax.random.key(0), len(widths) - 1)
    shapes = zip(keys, widths, widths[1:], strict=False)
    return [(jax.random.normal(key, (m, n)) / m**0.5, jnp.zeros(n)) for key, m, n in shapes]


def apply(params: Params, x: Array) -> Array:
    for w, b in params[:-1]:
        x = jnp.tanh(x @ w + b)
    return x @ params[-1][0] + params[-1][1]


def poisson_loss(params: Params) -> Array:
    """For u″ = −9π² sin 3πx on [0, 1], with u = 0 at both ends."""

    def u(x: Array) -> Array:
        return x * (1 - x) * apply(params, (6 * x - 3)[None])[0]

    x = jnp.linspace(0, 1, 128)
    curvature = jax.vmap(jax.grad(jax.grad(u)))(x) / (3 * jnp.pi) ** 2
    return jnp.mean((curvature + jnp.sin(3 * jnp.pi * x)) ** 2)
