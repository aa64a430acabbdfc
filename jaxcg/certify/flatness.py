"""The variables along which the quadratic model shows no curvature."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._vectors import Tree
from jaxcg.certify.model import Model
from jaxcg.certify.point import Point

_INVOLVED = 0.1  # of the largest share by which a valley moves a variable, for another to count


class Flatness(NamedTuple):
    flat: Tree  # marks the variables whose curvature is lost in the noise
    idle: Tree  # those that have none at all
    soft: Tree  # and those that could go to zero at a `slight` cost, alone or along a valley
    slight: Array
    flat_count: Array
    idle_count: Array
    soft_count: Array
    stranded_count: Array  # of idle variables that are not zero
    trace: Array  # of the Hessian, in magnitude

    @classmethod
    def of(cls, at: Point, model: Model, noise: Array) -> "Flatness":
        # Beside a curved valley's floor, the slope adds about this much curvature along the valley.
        slight = noise / at.eps**0.5
        flat, idle = (flat_variables(at, model, level) for level in (noise, jnp.zeros_like(noise)))
        marks = flat, idle, _soft_variables(at, model, slight)
        ones = jax.tree.map(jnp.ones_like, model.diagonal)
        stranded = jax.tree.map(lambda idle, x: idle & (x != 0), idle, at.x)
        terms = *(vectors.masked(marked, ones) for marked in (*marks, stranded)), model.diagonal
        return cls(*marks, slight, *vectors.totals(lambda *terms: terms, *terms, dtype=at.dtype))

    def is_plateau(self, model: Model, has_edge: Array) -> Array:
        """A convex tail is none: there the derivatives show that the value has settled."""
        underflows = (self.idle_count > 0) & (has_edge | (self.trace == 0))
        return underflows | ((self.flat_count > 0) & (model.curvature < 0))


def flat_variables(at: Point, model: Model, level: Array) -> Tree:
    """Those that could move by their own size, and by the model raise the value by only `level`."""
    return _if_free(at, jax.tree.map(lambda d: d <= level.astype(d.dtype), model.diagonal))


def _soft_variables(at: Point, model: Model, slight: Array) -> Tree:
    def is_soft(x: Array, size: Array, diagonal: Array) -> Array:
        return diagonal * jnp.square(jnp.abs(x) / size) <= slight.astype(diagonal.dtype)

    def share(x: Array, v: Array, alone: Array) -> Array:
        return jnp.where(alone, 0, jnp.abs(v) / jnp.abs(x))

    x = jax.tree.map(vectors.widen, at.x)
    alone = jax.tree.map(is_soft, x, at.sizes, model.diagonal)
    shares = jax.tree.map(share, x, model.softest, alone)
    most = vectors.norm(shares, jnp.inf, at.dtype)
    least = jnp.where(model.curvature / most / most <= slight, _INVOLVED * most, jnp.inf)

    def either(x: Array, alone: Array, share: Array) -> Array:
        return (x != 0) & (alone | (share > least.astype(share.dtype)))

    return _if_free(at, jax.tree.map(either, x, alone, shares))


def _if_free(at: Point, marks: Tree) -> Tree:
    """Without the variables that a bound or a manifold keeps in place."""

    def entries(marked: Array, z: Array, allowed: Array) -> Array:
        return marked if allowed is z else marked & (jnp.abs(allowed) > jnp.abs(z) / 2)

    random = vectors.scattered(at.x, 2)
    return jax.tree.map(entries, marks, random, at.space.critical(at.x, at.whole_g, random))
