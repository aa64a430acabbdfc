"""The quadratic model's least value within bounds, by a primal-dual active set method.

Which variables are free depends on the gradient after Newton's step, and not on that at `x`. In a
nearly singular problem, rounding alone can give the two opposite signs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import repeat
from jaxcg._vectors import Tree
from jaxcg.certify import quadratic
from jaxcg.certify.model import Model
from jaxcg.certify.noise import Noise
from jaxcg.certify.point import Point, Usage
from jaxcg.linalg.operators import LinearOperator

_MOST_CHANGES = 8  # of the active set; the method usually needs two or three, but it may cycle


class _Guess(NamedTuple):
    sides: Tree  # for each variable, −1 or 1 if its lower or upper bound is active, and otherwise 0
    model: Model
    number: Array
    is_open: Array
    usage: Usage


def minimise(
    at: Point, hessian: LinearOperator, noise: Noise, tolerance: Array, usage: Usage
) -> tuple[Model, Usage]:
    """It stops at the first active set that shows a decrease within `tolerance`."""
    ones = optax.tree.ones_like(at.g)
    if at.space.breakpoints_passed(at.x, ones) is None:
        free = jax.tree.map(lambda g: jnp.ones_like(g, bool), at.g)
        minimiser, usage = quadratic.minimiser(at, hessian, noise, free, usage)
        return minimiser(free, at.g, usage)

    def room(way: Tree) -> Tree:
        """How far each variable can go that way."""
        return jax.tree.map(lambda a: 1 / jnp.abs(a), at.space.breakpoints_ahead(at.x, way))

    def active_side(g: Array, above: Array, below: Array) -> Array:
        lower, upper = (below == 0) & ((g > 0) | (above == 0)), (above == 0) & (g < 0)
        return jnp.where(lower, -1, upper.astype(g.dtype))

    above, below = room(ones), room(vectors.scale(-1, ones))
    sides = jax.tree.map(active_side, at.g, above, below)
    minimiser, usage = quadratic.minimiser(at, hessian, noise, _free(sides), usage)

    def improve(old: _Guess) -> _Guess:
        def gap(side: Array, above: Array, below: Array) -> Array:
            return jnp.where(side > 0, above, jnp.where(side < 0, -below, 0))

        # The active variables go to their bounds, and the free ones take Newton's step from there.
        gaps = jax.tree.map(gap, old.sides, above, below)
        change, _, usage = hessian(gaps, old.usage)
        g = optax.tree.add(at.g, change)
        model, usage = minimiser(_free(old.sides), g, usage)
        change, _, usage = hessian(model.step, usage)
        multipliers = optax.tree.add(g, change)

        def is_released(side: Array, multiplier: Array, above: Array, below: Array) -> Array:
            return (side * multiplier > 0) & (above + below > 0)

        def crossed(p: Array, above: Array, below: Array) -> Array:
            return jnp.where(p > above, 1, -(p < -below).astype(p.dtype))

        released = jax.tree.map(is_released, old.sides, multipliers, above, below)
        crossing = jax.tree.map(crossed, model.step, above, below)
        to_bounds, releases, crossings = vectors.totals(
            lambda gap, g0, g, cut, side: [-vectors.inner(gap, g0 + g) / 2, abs(cut), abs(side)],
            *(gaps, at.g, g, vectors.masked(released, ones), crossing),
            dtype=at.dtype,
        )
        # By duality, multipliers of the right signs make this a bound on the decrease in the box.
        model = model._replace(
            step=optax.tree.add(model.step, gaps),
            decrement=jnp.maximum(model.decrement + to_bounds, 0),
            unsolved=jnp.where(releases > 0, jnp.inf, model.unsolved),
        )
        is_large = model.decrement > tolerance
        sides = jax.tree.map(
            lambda side, cut, new: jnp.where(cut, 0, side) + jnp.where(is_large, new, 0),
            *(old.sides, released, crossing),
        )
        is_open = ((releases > 0) | (is_large & (crossings > 0))) & (old.number < _MOST_CHANGES)
        return _Guess(sides, model, old.number + 1, is_open & ~usage.is_spent, usage)

    zero, zeros = jnp.zeros_like(at.value), optax.tree.zeros_like(at.g)
    blank = Model(zeros, zero, zero, zeros, zero, zeros)
    start = _Guess(sides, blank, jnp.int32(0), jnp.asarray(True), usage)
    end = repeat(lambda guess: guess.is_open, improve, start, at.x)
    return end.model, end.usage


def _free(sides: Tree) -> Tree:
    return jax.tree.map(lambda side: side == 0, sides)
