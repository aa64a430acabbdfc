"""A trial point, and the few sums by which it is judged."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._vectors import Tree
from jaxcg.spaces import Space


class Evaluation(NamedTuple):
    x: Tree
    value: Array
    g: Tree  # conjugated, so that it points uphill
    aux: Any = None
    has_gradient: Array | bool = True


class Trial(NamedTuple):
    """The scalars of an evaluation. Its `g` is the gradient that counts in the space."""

    value: Array  # φ(α)
    slope: Array  # φ′(α)
    g_sum: Array  # Σ|g|; not finite if any entry of the gradient is not
    x_sum: Array  # Σ|x|
    excess: Array  # positive if the gradient's norm is above the threshold
    shed: Array  # positive if the path has turned a corner
    has_gradient: Array | bool

    @property
    def is_finite(self) -> Array:
        # A function that levels off can have a finite value and gradient at an infinite point.
        return jnp.isfinite(self.value) & jnp.isfinite(self.g_sum) & jnp.isfinite(self.x_sum)

    @property
    def meets_threshold(self) -> Array:
        return (self.excess <= 0) & self.has_gradient

    @property
    def is_past_corner(self) -> Array:
        return self.shed > 0


def measure(space: Space, at: Evaluation, d: Tree, threshold: Array, norm: float) -> Trial:
    """All of them are sums, so that across devices they share one all-reduce."""
    dtype, lost = threshold.dtype, space.lost_at_corners(at.x, d)

    def terms(x: Array, g: Array, velocity: Array, counted: Array, *lost: Array) -> list[Array]:
        excess = _excess(counted, threshold, norm)
        return [
            vectors.inner(g, velocity),
            jnp.abs(counted),
            jnp.abs(x),
            excess,
            *map(jnp.abs, lost),
        ]

    trees = [at.x, at.g, space.velocity(at.x, d), space.gradient(at.x, at.g)]
    trees += [] if lost is None else [lost]
    slope, g_sum, x_sum, excess, *shed = vectors.totals(terms, *trees, dtype=dtype)
    excess = excess if norm == jnp.inf else excess - 1
    shed = shed[0] if shed else jnp.zeros((), dtype)
    return Trial(at.value.astype(dtype), slope, g_sum, x_sum, excess, shed, at.has_gradient)


def _excess(g: Array, threshold: Array, order: float) -> Array:
    limit = threshold.astype(g.real.dtype)
    if order != jnp.inf:
        return (jnp.abs(g) / jnp.maximum(limit, jnp.finfo(limit.dtype).tiny)) ** order
    return jnp.where(jnp.abs(g) <= limit, 0, jnp.ones_like(limit))
