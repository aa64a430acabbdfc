"""The units of the objective and of each constraint, so that no decision depends on the user's.

A function's scale is how much it would change, at its present rate, if each variable changed by its
own size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import repeat, select
from jaxcg._precision import epsilon, tolerances
from jaxcg._vectors import Tree
from jaxcg.constrained.lagrangian import Parts
from jaxcg.constrained.problem import ConstrainedProblem
from jaxcg.spaces import Space

# Random moves for a scale, and for rounding. With fewer, one of many constraints would all but
# cancel in each.
_PROBES, _ROUNDING_PROBES = 8, 4
_REACH = 0.5  # the power of ε of a difference, for constraints that give no products with J
_ROUNDING = 8  # how many ε of its terms a constraint's value may be off


class Scales(NamedTuple):
    size: Array  # the largest |x| so far
    objective: Array  # for the variable that matters most
    objective_sum: Array  # and for all together
    constraints: Array
    tolerances: Array  # of the constraints


def blank(c: Array) -> Scales:
    zero, zeros = jnp.zeros((), c.dtype), jnp.zeros_like(c)
    return Scales(zero, zero, zero, zeros, zeros)


def measure(problem: ConstrainedProblem, x: Tree, at: Parts, old: Scales) -> Scales:
    constraints, space, push = problem.constraints, problem.method.space, problem.penalty.push
    dtype, c = old.size.dtype, at.c
    size = jnp.maximum(old.size, vectors.norm(x, jnp.inf, dtype))

    def slopes_along(d: Tree) -> Array:
        if push is not None:
            return push(x, optax.tree.cast_like(d, x))
        step = jnp.asarray(epsilon(constraints.precision) ** _REACH, dtype)
        return (constraints.fun(_widest(space, x, d).retract(x, step, d)) - c) / step

    def probe(k: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        for_scale = k < _PROBES
        lengths = select(for_scale, _extent(x, size), jax.tree.map(jnp.abs, x))
        random = vectors.product(lengths, vectors.scattered(x, k))
        # One moves all variables toward zero, so that the terms of a long sum add up.
        d = space.tangent(x, select(k == _PROBES, vectors.scale(-1, x), random))
        rate = jnp.nan_to_num(jnp.abs(slopes_along(d)), posinf=0)
        typical, terms = found
        return select(
            for_scale, (typical + rate / _PROBES, terms), (typical, jnp.maximum(terms, rate))
        )

    _, (typical, terms) = repeat(
        lambda at: at[0] < _PROBES + _ROUNDING_PROBES,
        lambda at: (at[0] + 1, probe(*at)),
        (jnp.int32(0), (jnp.zeros_like(c), jnp.abs(c))),
        x,
        in_step=True,
    )

    gap = jnp.minimum(jnp.abs(c - constraints.lower), jnp.abs(c - constraints.upper))
    scales = jnp.maximum(typical, jnp.where(gap < jnp.inf, gap, 0))
    scales = jnp.where(scales > 0, scales, 1)
    # As for the gradient, the tolerance is both relative and absolute.
    wanted = tolerances(constraints.precision).gradient * jnp.minimum(scales, 1)
    rounding = _ROUNDING * epsilon(constraints.precision) * terms
    g = _widest(space, x, vectors.scattered(x, 0)).one_sided(x, at.g)
    slopes = changes(x, space.tangent(x, g), size)
    objective = vectors.norm(slopes, jnp.inf, dtype), vectors.sum_abs(slopes, dtype)
    return Scales(size, *objective, scales, jnp.maximum(wanted, rounding))


def changes(x: Tree, g: Tree, size: Array) -> Tree:
    """Of a function with this gradient, if each variable moved by its own size."""
    return vectors.product(_extent(x, size), g)


def _extent(x: Tree, size: Array) -> Tree:
    """A variable's size. One that is near zero is no guide to its own."""
    least = jnp.where(size > 0, jnp.minimum(size, 1), 1)
    return jax.tree.map(lambda x: jnp.maximum(abs(x), least.astype(x.real.dtype)), x)


def _widest(space: Space, x: Tree, d: Tree) -> Space:
    """The piece in which no L1 term keeps a variable from leaving zero along `d`."""
    return space.piece(x, vectors.scale(-jnp.inf, d))
