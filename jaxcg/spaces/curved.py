"""Variables on manifolds, each embedded in its leaf's arrays, beside others that are not.

A direction is carried along by the derivative of the retraction, so that its product with the
gradient is the search's own slope (Ring and Wirth 2012). Other vectors are carried by projection.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import select
from jaxcg._vectors import Tree
from jaxcg._xla.staging import Staged
from jaxcg.spaces.base import Space


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Geometry:
    """The manifolds' functions, on all variables at once. On a free leaf they are flat space's."""

    nearest: Staged  # x -> the start; not finite if there is none
    retract: Staged  # x, v -> the point reached
    carry: Staged  # x, v, d -> the derivative of that point as `v` moves along `d`
    project: Staged  # x, v -> its tangent part
    turn: Staged  # x, g, v -> the derivative of the tangent part of `g` as `x` moves along `v`
    leaf_means: Staged  # v -> the mean size of each leaf's entries in all of them; 0 if it is free


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Curved(Space):
    geometry: Geometry
    rest: Space  # of the other leaves; it leaves those on manifolds alone

    @property
    def box(self) -> Any:
        return self.rest.box

    def enter(self, x: Tree) -> tuple[Tree, Array]:
        nearest = optax.tree.cast_like(self.geometry.nearest(x), x)
        found = _is_finite(nearest)
        # A start that is not finite is for the solver to report.
        return select(found, nearest, x), found | ~_is_finite(x)

    def retract(self, x: Tree, step: Array, d: Tree) -> Tree:
        reached = optax.tree.cast_like(self.geometry.retract(x, _along(step, d)), x)
        return self.rest.retract(select(step == 0, x, reached), jnp.zeros_like(step), d)

    def piece(self, x: Tree, g: Tree) -> Space:
        return Curved(self.geometry, self.rest.piece(x, g))

    def one_sided(self, x: Tree, g: Tree) -> Tree:
        return self.rest.one_sided(x, g)

    def tangent(self, x: Tree, v: Tree) -> Tree:
        return optax.tree.cast_like(self.geometry.project(x, jax.tree.map(vectors.widen, v)), v)

    def project(self, x: Tree, g: Tree, v: Tree) -> Tree:
        return self.rest.project(x, g, self.tangent(x, v))

    def gradient(self, x: Tree, g: Tree) -> Tree:
        return self.rest.gradient(x, self.tangent(x, g))

    def pursued(self, x: Tree, g: Tree) -> Tree:
        return self.rest.pursued(x, self.tangent(x, g))

    def admissible(self, x: Tree, g: Tree, z: Tree) -> Tree:
        return self.rest.admissible(x, g, self.tangent(x, z))

    def transport(self, x: Tree, step: Array, d: Tree) -> Tree:
        return self.geometry.carry(x, _along(step, d), d)

    def velocity(self, x: Tree, d: Tree) -> Tree:
        return self.rest.velocity(x, d)

    def curvature_pair(self, x: Tree, g: Tree, s: Tree, y: Tree) -> tuple[Tree, Tree]:
        x0, g0 = optax.tree.cast_like(vectors.difference(x, s), x), vectors.difference(g, y)
        y = self.tangent(x, vectors.difference(g, self.tangent(x0, g0)))
        return self.rest.curvature_pair(x, g, self.tangent(x, s), y)

    def critical(self, x: Tree, g: Tree, v: Tree) -> Tree:
        return self.rest.critical(x, g, self.tangent(x, v))

    def hessian_product(self, x: Tree, g: Tree, v: Tree, hv: Tree) -> Tree:
        turning = self.geometry.turn(x, *jax.tree.map(vectors.widen, (g, v)))
        return self.tangent(x, optax.tree.add(hv, turning))

    def breakpoints_passed(self, x: Tree, d: Tree) -> Tree | None:
        return self.rest.breakpoints_passed(x, d)

    def breakpoints_ahead(self, x: Tree, d: Tree) -> Tree | None:
        return self.rest.breakpoints_ahead(x, d)

    def motion(self, x: Tree, g: Tree, dot: Any) -> Tree:
        return self.rest.motion(x, g, dot.rest)

    def is_valid(self) -> Array | bool:
        return self.rest.is_valid()


def _along(step: Array, d: Tree) -> Tree:
    """`step d`, which is zero for a step of zero even if `d` is not finite."""
    return vectors.advance(optax.tree.zeros_like(d), step, d)


def _is_finite(tree: Tree) -> Array:
    return jnp.all(jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]))
