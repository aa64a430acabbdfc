"""An L1 penalty `Σ w|x|` is linear on each orthant, and each orthant is a box.

So every search keeps to one, as in OWL-QN (Andrew and Gao 2007), and variables stop exactly at
zero. The objective includes the penalty, and its `g` includes `w sign(x)`, which is 0 at zero.

Among correlated variables, most that could leave zero would soon return, and bend every path on
their way. So one waits until its gradient stands out from those of the variables that have left.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._vectors import Tree
from jaxcg._xla import buffers
from jaxcg.spaces.base import Space
from jaxcg.spaces.box import Box

_STANDS_OUT = 3  # times their typical size; on sparse regressions, 2 to 8 do about as well


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Orthant(Box):
    slopes: Tree  # of the penalty in it

    def one_sided(self, x: Tree, g: Tree) -> Tree:
        return jax.tree.map(lambda x, g, slope: jnp.where(x == 0, g + slope, g), x, g, self.slopes)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Orthants(Space):
    """Weights with the structure and dtypes of `x`, which broadcast as bounds do."""

    weights: Tree
    bounds: Box

    is_straight = True

    @property
    def box(self) -> Box:
        return self.bounds

    def piece(self, x: Tree, g: Tree, margin: Array | float = 0) -> Orthant:
        """A variable may leave zero, downhill, where its gradient is `margin` above its weight."""

        def side(x: Array, g: Array, w: Array) -> Array:
            leaves = (x == 0) & (jnp.abs(g) - w >= jnp.asarray(margin).astype(g.dtype))
            return jnp.sign(jnp.where(leaves, -g, x))

        return self._orthant(jax.tree.map(side, x, g, self.weights))

    def project(self, x: Tree, g: Tree, v: Tree) -> Tree:
        orthant = self.piece(x, g)
        return orthant.project(x, orthant.one_sided(x, g), v)

    def gradient(self, x: Tree, g: Tree) -> Tree:
        """The subgradient of least norm."""
        orthant = self.piece(x, g)
        return orthant.gradient(x, orthant.one_sided(x, g))

    def pursued(self, x: Tree, g: Tree) -> Tree:
        orthant = self.piece(x, g, self._margin(x, g))
        return orthant.gradient(x, orthant.one_sided(x, g))

    def admissible(self, x: Tree, g: Tree, z: Tree) -> Tree:
        orthant = self.piece(x, g, self._margin(x, g))
        return orthant.admissible(x, orthant.one_sided(x, g), z)

    def retract(self, x: Tree, step: Array, d: Tree) -> Tree:
        return self._face(x).retract(x, step, d)

    def velocity(self, x: Tree, d: Tree) -> Tree:
        return self._face(x).velocity(x, d)

    def curvature_pair(self, x: Tree, g: Tree, s: Tree, y: Tree) -> tuple[Tree, Tree]:
        return self._face(x).curvature_pair(x, g, s, y)

    def breakpoints_passed(self, x: Tree, d: Tree) -> Tree:
        return self._face(x).breakpoints_passed(x, d)

    def breakpoints_ahead(self, x: Tree, d: Tree) -> Tree:
        return self._face(x).breakpoints_ahead(x, d)

    def motion(self, x: Tree, g: Tree, dot: "Orthants") -> Tree:
        """The weights act through the objective, so only the bounds carry `x` along."""
        orthant = self.piece(x, g)
        return self.bounds.motion(x, orthant.one_sided(x, g), dot.bounds)

    def is_valid(self) -> Array:
        weights = jax.tree.leaves(buffers.opaque(self.weights))
        proper = [jnp.all((w >= 0) & (w < jnp.inf)) for w in weights]
        return jax.tree.reduce(jnp.logical_and, proper, self.bounds.is_valid())

    def _margin(self, x: Tree, g: Tree) -> Array:
        """From the geometric mean, which a few variables in other units hardly move."""

        def terms(g: Array) -> list[Array]:
            return [jnp.log(jnp.where(g == 0, 1, jnp.abs(g))), (g != 0).astype(g.dtype)]

        penalised = jax.tree.map(lambda w: w > 0, self.weights)
        on_support = vectors.masked(penalised, self._face(x).gradient(x, g))
        logs, count = vectors.totals(terms, on_support, dtype=vectors.scalar_dtype(g))
        return jnp.where(count > 0, _STANDS_OUT * jnp.exp(logs / jnp.maximum(count, 1)), 0)

    def _face(self, x: Tree) -> Orthant:
        """On which the zeros of `x` stay."""
        return self._orthant(jax.tree.map(jnp.sign, x))

    def _orthant(self, signs: Tree) -> Orthant:
        """Within the bounds. A sign of zero holds its variable, unless that has no weight."""

        def end(way: int) -> Tree:
            def entries(sign: Array, w: Array, lower: Array, upper: Array) -> Array:
                is_open = (sign == way) | (w == 0)
                return jnp.clip(jnp.where(is_open, way * jnp.inf, jnp.zeros_like(w)), lower, upper)

            return jax.tree.map(entries, signs, self.weights, self.bounds.lower, self.bounds.upper)

        return Orthant(end(-1), end(1), slopes=jax.tree.map(jnp.multiply, signs, self.weights))
