"""A trial point, and the few sums by which it is judged."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._vectors import Tree
from jaxcg.objective.staged import Evaluation
from jaxcg.spaces import Space


class Trial(NamedTuple):
    """The scalars of an evaluation. Its `g` is the gradient that counts in the space."""

    value: Array  # φ(α)
    slope: Array  # φ′(α)
    g_sum: Array  # Σ|g|; not finite if any entry of the gradient is not
    x_sum: Array  # Σ|x|
    excess: Array  # positive if the gradient's norm is above the threshold
    cut_off: Array  # how much of the direction the breakpoints on the way have removed
    nearness: Array  # the path is straight for a further step of at least `nearness**-0.5`
    has_gradient: Array | bool
    stride: Array | None = None  # for `xtol`: the largest move from the iterate, over 1 + |x|
    longest: Array | None = None  # for `max_step`: the longest step allowed along this line

    @property
    def is_finite(self) -> Array:
        # A function that levels off can have a finite value and gradient at an infinite point.
        return jnp.isfinite(self.value) & jnp.isfinite(self.g_sum) & jnp.isfinite(self.x_sum)

    @property
    def meets_threshold(self) -> Array:
        return (self.excess <= 0) & self.has_gradient

    @property
    def is_past_breakpoint(self) -> Array:
        return self.cut_off > 0


def measure(
    space: Space, at: Evaluation, d: Tree, threshold: Array, norm: float, look_ahead: bool = False
) -> Trial:
    """All of them are sums, so that across devices they share one all-reduce."""
    passed = space.breakpoints_passed(at.x, d)
    ahead = space.breakpoints_ahead(at.x, d) if look_ahead else None
    squares = None if ahead is None else jax.tree.map(jnp.square, ahead)

    def terms(
        x: Array, g: Array, velocity: Array, counted: Array, *breakpoints: Array
    ) -> list[Array]:
        excess, sizes = _excess(counted, threshold, norm), map(jnp.abs, (counted, x, *breakpoints))
        return [vectors.inner(g, velocity), excess, *sizes]

    trees = at.x, at.g, space.velocity(at.x, d), space.gradient(at.x, at.g), passed, squares
    given = (tree for tree in trees if tree is not None)
    slope, excess, g_sum, x_sum, *breakpoints = vectors.totals(terms, *given, dtype=threshold.dtype)
    zero = jnp.zeros_like(slope)
    nearness = zero if ahead is None else breakpoints[-1]
    return Trial(
        value=at.value.astype(threshold.dtype),
        slope=slope,
        g_sum=g_sum,
        x_sum=x_sum,
        excess=excess if norm == jnp.inf else excess - 1,
        cut_off=zero if passed is None else breakpoints[0],
        nearness=nearness if space.is_straight else zero + jnp.inf,
        has_gradient=at.has_gradient,
    )


def _excess(g: Array, threshold: Array, order: float) -> Array:
    limit = threshold.astype(g.real.dtype)
    if order != jnp.inf:
        return (jnp.abs(g) / jnp.maximum(limit, jnp.finfo(limit.dtype).tiny)) ** order
    return jnp.where(jnp.abs(g) <= limit, 0, jnp.ones_like(limit))
