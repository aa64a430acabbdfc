"""Box bounds: searches follow the projected path, and directions stay on the current face.

A bound is active while its variable is on it and the gradient presses against it. Every trial is
clipped into the box, so one step can reach many bounds.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._checks import leave_room
from jaxcg._vectors import Tree
from jaxcg._xla import buffers
from jaxcg.spaces.base import Space


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Box(Space):
    """Bounds with the structure and dtypes of `x`; each leaf broadcasts against its leaf of `x`."""

    lower: Tree
    upper: Tree

    is_straight = True

    @property
    def box(self) -> "Box":
        return self

    def retract(self, x: Tree, step: Array, d: Tree) -> Tree:
        return jax.tree.map(jnp.clip, vectors.advance(x, step, d), self.lower, self.upper)

    def project(self, x: Tree, g: Tree, v: Tree) -> Tree:
        return vectors.masked(self.is_free(x, g), v)

    def admissible(self, x: Tree, g: Tree, z: Tree) -> Tree:
        return self.gradient(x, self.project(x, g, z))

    def velocity(self, x: Tree, d: Tree) -> Tree:
        return self.project(x, jax.tree.map(jnp.negative, d), d)

    def curvature_pair(self, x: Tree, g: Tree, s: Tree, y: Tree) -> tuple[Tree, Tree]:
        """A variable whose bound was active throughout tells nothing of the face's curvature."""
        involved = jax.tree.map(lambda free, s: free | (s != 0), self.is_free(x, g), s)
        return s, vectors.masked(involved, y)

    def critical(self, x: Tree, g: Tree, v: Tree) -> Tree:
        """A variable that rests on a bound without pressing on it may be on a saddle."""

        def movable(free: Array, g: Array, lower: Array, upper: Array) -> Array:
            return free | ((g == 0) & (lower < upper))

        return vectors.masked(
            jax.tree.map(movable, self.is_free(x, g), g, self.lower, self.upper), v
        )

    def breakpoints_passed(self, x: Tree, d: Tree) -> Tree:
        return vectors.difference(d, self.velocity(x, d))

    def breakpoints_ahead(self, x: Tree, d: Tree) -> Tree:
        def nearness(x: Array, d: Array, lower: Array, upper: Array) -> Array:
            gap = vectors.difference(jnp.where(d > 0, upper, lower), x)
            return d / jnp.where(d == 0, 1, gap)

        return jax.tree.map(nearness, x, d, self.lower, self.upper)

    def motion(self, x: Tree, g: Tree, dot: "Box") -> Tree:
        """A variable moves with its bound, if that is active."""

        def entries(x: Array, g: Array, free: Array, lower: Array, *dots: Array) -> Array:
            return jnp.where(free, 0, jnp.where((x <= lower) & (g >= 0), *dots))

        return jax.tree.map(entries, x, g, self.is_free(x, g), self.lower, dot.lower, dot.upper)

    def is_valid(self) -> Array:
        sides = buffers.opaque((self.lower, self.upper))
        by_leaf = jax.tree.map(lambda *ends: jnp.all(leave_room(*ends)), *sides)
        return jax.tree.reduce(jnp.logical_and, by_leaf)

    def is_free(self, x: Tree, g: Tree) -> Tree:
        """For each variable, whether it can move against `g`."""

        def free(x: Array, g: Array, lower: Array, upper: Array) -> Array:
            return ~(((x <= lower) & (g >= 0)) | ((x >= upper) & (g <= 0)))

        return jax.tree.map(free, x, g, self.lower, self.upper)
