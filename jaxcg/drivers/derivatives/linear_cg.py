"""Linear CG for a symmetric operator, which may be singular."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._control import like, select, vary, varying_axes
from jaxcg._vectors import Operator, Tree

# Rounding a null vector gives it a curvature of a few ε². A quadratic trend over calendar years,
# which is no symmetry, has (135 ε)² in float32.
_NULL = 16


class Iterate(NamedTuple):
    """The residual and the direction are divided by `level`, so that no product underflows."""

    x: Tree
    r: Tree
    p: Tree
    level: Array  # the residual's length, over the first
    weight: Array  # of `p` in the next direction, over the next `r·z`
    null: Array  # whether `p` has no curvature
    best: Tree  # the `x` with the least residual
    best_level: Array
    steps: Array


def conjugate_gradients(
    operator: Operator, precondition: Operator, b: Tree, reduction: Array, eps: float
) -> Iterate:
    """Iterate until the residual has fallen by `reduction`. The operator's norm is about 1.

    If it is singular, CG diverges along a null vector once it is down to what no `x` can match.
    """
    dtype = vectors.scalar_dtype(b)
    most_steps = min(100 + 20 * vectors.size(b), 100_000)

    def going(it: Iterate) -> Array:
        return (it.level > reduction) & ~it.null & (it.steps < most_steps)

    def improve(it: Iterate) -> Iterate:
        z = precondition(it.r)
        rz = jnp.ones_like(it.level) if z is it.r else vectors.dot(it.r, z, dtype)
        p = vectors.combine(1, z, it.weight * rz, it.p)
        q = operator(p)
        pq, pp = vectors.dot(p, q, dtype), vectors.dot(p, p, dtype)
        null = jnp.abs(pq) <= (_NULL * eps) ** 2 * pp
        alpha = rz / jnp.where(null, jnp.inf, pq)
        x, r = vectors.combine(1, it.x, alpha * it.level, p), vectors.combine(1, it.r, -alpha, q)
        shrink = jnp.sqrt(vectors.dot(r, r, dtype))
        r, level = _divided(r, shrink), it.level * shrink
        best = select(level < it.best_level, (x, level), (it.best, it.best_level))
        return like(Iterate(x, r, p, level, shrink / rz, null, *best, it.steps + 1), it)

    length = vectors.norm(b, 2, dtype)
    zero, level, no = optax.tree.zeros_like(b), jnp.sign(length), jnp.asarray(False)
    start = Iterate(zero, _divided(b, length), zero, level, level, no, zero, level, jnp.int32(0))
    end = lax.while_loop(going, improve, vary(start, varying_axes(b)))
    return end._replace(x=vectors.scale(length, end.x), best=vectors.scale(length, end.best))


def _divided(v: Tree, length: Array) -> Tree:
    return vectors.scale(1 / jnp.where(length > 0, length, 1), v)
