"""`H x = b` by linear CG, with an estimate of the error to say whether `x` can be trusted.

A small residual can hide a large error. So the residual, with the rounding that `b` may hold, is
itself solved for, as in iterative refinement, and it is that correction which must be small.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._control import like, rarely, select, vary, varying_axes
from jaxcg._minimize.derivatives.scaling import Scaling, extremes, random_like
from jaxcg._vectors import Operator, Tree

_TOLERANCE = 5e-3  # of the estimated error, which may be low by half where 1% is promised
_NULL = 16  # a direction is null if its curvature is under this many ε, squared
_CURVATURE_SAMPLES = 4


class Solution(NamedTuple):
    x: Tree
    error: Tree  # an estimate for each entry, which is zero where there are flat directions
    accurate: Array  # as a whole, in the units of the scaling


def tolerance(b: Tree) -> float:
    return max(_TOLERANCE, 8 * vectors.epsilon(b))


def solve(
    hessian: Operator, nearby: Callable[[Array, Tree], Tree], scaling: Scaling, b: Tree
) -> Solution:
    """`H` is symmetric, and may be singular. `nearby(k, v)` is `H v` at the k-th point nearby."""
    dtype, eps, units = vectors.scalar_dtype(b), vectors.epsilon(b), scaling.units

    def scaled(operator: Operator, v: Tree) -> Tree:
        return vectors.product(units, operator(vectors.product(units, v)))

    def length(v: Tree) -> Array:
        return vectors.norm(v, 2, dtype)

    # A row in small units is a small part of the residual, and must be solved for all the same.
    least, most = extremes(units, dtype)
    depth = jnp.where(most > 0, least / most, 1)
    # Rounding is spread over all directions, so the second solve must reach a share of it as well.
    reductions = jnp.array([max(eps, 1e-12), 0.01 / max(vectors.size(b), 1) ** 0.5], dtype) * depth

    given, b = b, jax.tree.map(vectors.widen, b)
    rhs = vectors.product(units, b)

    def one_solve(r: Tree, reduction: Array) -> tuple[Tree, tuple[_Iterate, Tree]]:
        end = _conjugate_gradients(
            lambda v: scaled(hessian, v), scaling.precondition, r, reduction, eps
        )
        residual = vectors.difference(b, hessian(vectors.product(units, end.best)))
        sizes = jax.tree.map(lambda p, q: eps * (jnp.abs(p) + jnp.abs(q)), rhs, end.best)
        noise = vectors.product(sizes, _worst_signs(scaling.precondition, rhs))
        return like(optax.tree.add(vectors.product(units, residual), noise), r), (end, residual)

    # In a loop, the two solves share their compiled code.
    _, both = lax.scan(one_solve, rhs, reductions)
    (first, residual), (second, _) = (jax.tree.map(lambda a, i=i: a[i], both) for i in (0, 1))
    x, error = first.best, second.x

    regular = (second.level <= reductions[1]) & (length(error) <= tolerance(given) * length(x))

    def is_flat(_: Array) -> Array:
        """Whether the error lies along a symmetry, and `b` does not."""
        v = select(second.null, second.p, error)
        v = vectors.scale(1 / length(v), v)

        def sample(k: Array) -> Array:
            stretch = 1 + k / 7  # so that each sample rounds differently
            hv = scaled(lambda v: nearby(k, v), vectors.scale(stretch, v))
            return vectors.dot(v, hv, dtype) / stretch

        samples = lax.map(
            sample, vary(jnp.arange(_CURVATURE_SAMPLES, dtype=dtype), varying_axes(b))
        )
        curvature = jnp.abs(samples[0])
        # Curvature that is real is the same in every sample, however small it is.
        flat = second.null | (curvature <= 4 * jnp.ptp(samples))
        along = length(vectors.product(units, residual)) + (curvature + eps) * length(x)
        return flat & (along <= 2 * eps**0.5 * length(rhs))

    flat = rarely(~regular, is_flat, jnp.zeros_like(regular))
    # Rows of zeros have no units, and so no part in the tests above.
    unmatched = jax.tree.map(lambda unit, r: jnp.where(unit == 0, r, 0), units, residual)
    accurate = (regular | flat) & (vectors.sum_abs(unmatched, dtype) == 0)
    error = vectors.scale(regular.astype(dtype), jax.tree.map(jnp.nan_to_num, error))
    return Solution(vectors.product(units, x), vectors.product(units, error), accurate)


def _worst_signs(precondition: Operator, like: Tree) -> Tree:
    """Random, but along the softest direction if the preconditioner knows it."""
    z = random_like(like, -1)
    return jax.tree.map(lambda z, w: jnp.abs(z).astype(z.dtype) * jnp.sign(w), z, precondition(z))


class _Iterate(NamedTuple):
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


def _conjugate_gradients(
    operator: Operator, precondition: Operator, b: Tree, reduction: Array, eps: float
) -> _Iterate:
    """If the operator is singular, CG diverges once it is down to what no `x` can match."""
    dtype = vectors.scalar_dtype(b)
    most_steps = min(100 + 20 * vectors.size(b), 100_000)
    first = vectors.norm(b, 2, dtype)

    def going(it: _Iterate) -> Array:
        return (it.level > reduction) & ~it.null & (it.steps < most_steps)

    def improve(it: _Iterate) -> _Iterate:
        z = precondition(it.r)
        rz = jnp.ones_like(it.level) if z is it.r else vectors.dot(it.r, z, dtype)
        p = vectors.combine(1, z, it.weight * rz, it.p)
        q = operator(p)
        pq, pp = vectors.totals(
            lambda p, q: [vectors.inner(p, q), vectors.inner(p, p)], p, q, dtype=dtype
        )
        null = jnp.abs(pq) <= (_NULL * eps) ** 2 * pp
        alpha = jnp.where(null, 0, rz / jnp.where(null, 1, pq))
        x, r = vectors.combine(1, it.x, alpha * it.level, p), vectors.combine(1, it.r, -alpha, q)
        shrink = jnp.sqrt(vectors.dot(r, r, dtype))
        level = it.level * shrink
        best = select(level < it.best_level, (x, level), (it.best, it.best_level))
        return like(
            _Iterate(x, _over(r, shrink), p, level, shrink / rz, null, *best, it.steps + 1), it
        )

    zero, level = optax.tree.zeros_like(b), jnp.sign(first)
    start = _Iterate(
        zero, _over(b, first), zero, level, 0 * level, jnp.asarray(False), zero, level, jnp.int32(0)
    )
    end = lax.while_loop(going, improve, vary(start, varying_axes(b)))
    return end._replace(x=vectors.scale(first, end.x), best=vectors.scale(first, end.best))


def _over(v: Tree, length: Array) -> Tree:
    return vectors.scale(1 / jnp.where(length > 0, length, 1), v)
