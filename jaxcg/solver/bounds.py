"""Box bounds: searches follow the projected path, and directions stay on the current face.

A variable is held while it is on a bound that the gradient presses it against. Every trial is
clipped into the box, so one step can reach many bounds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._vectors import Operator, Tree


class Box(NamedTuple):
    """Bounds with the structure and dtypes of `x`; each leaf broadcasts against its leaf of `x`."""

    lower: Tree
    upper: Tree

    def is_valid(self) -> Array:
        def ordered(lower: Array, upper: Array) -> Array:
            return jnp.all((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf))

        # Bounds that are constants would be checked by XLA's slow interpreter, while it compiles.
        sides = jax.lax.optimization_barrier(tuple(self))
        return jax.tree.reduce(jnp.logical_and, jax.tree.map(ordered, *sides))

    def clip(self, x: Tree) -> Tree:
        return jax.tree.map(jnp.clip, x, *self)

    def is_free(self, x: Tree, g: Tree) -> Tree:
        """For each variable, whether it can move against `g`."""

        def free(x: Array, g: Array, lower: Array, upper: Array) -> Array:
            return ~(((x <= lower) & (g >= 0)) | ((x >= upper) & (g <= 0)))

        return jax.tree.map(free, x, g, *self)

    def project(self, x: Tree, g: Tree) -> Tree:
        """`g` without the entries against which `x` cannot move."""
        return vectors.masked(self.is_free(x, g), g)

    def tangent(self, x: Tree, d: Tree) -> Tree:
        """The direction in which the projected path goes on from its point `x`."""
        return vectors.masked(self.is_free(x, jax.tree.map(jnp.negative, d)), d)

    def on_face(self, x: Tree, g: Tree, y: Tree, s: Tree) -> tuple[Tree, Tree]:
        """The projected gradient, and its change `y` in the variables that moved or now can.

        One that was held throughout the step `s` tells nothing about the curvature on the face.
        """
        involved = jax.tree.map(lambda free, s: free | (s != 0), self.is_free(x, g), s)
        return self.project(x, g), vectors.masked(involved, y)

    def admitting(self, x: Tree, g: Tree) -> Operator:
        """A map that zeroes a preconditioned gradient where `x` is held or would leave the box."""
        return lambda z: self.project(x, vectors.masked(self.is_free(x, g), z))
