"""Linear CG for the derivative of a solution. Unlike JAX's own, it says whether it converged."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._control import like, select, vary, varying_axes
from jaxcg._vectors import Operator, Tree


class _Iterate(NamedTuple):
    x: Tree
    r: Tree
    p: Tree
    rz: Array
    residual: Array
    best_x: Tree
    best_residual: Array
    steps: Array


def solve(operator: Operator, b: Tree, precondition: Operator) -> tuple[Tree, Array]:
    """`x` with `operator(x) = b`, and whether it was found.

    The operator is symmetric and may be singular. Rounding then leaves a part of `b` that no `x`
    can match, and CG diverges once it gets down to that; so the best iterate is the one returned.
    """
    dtype = vectors.scalar_dtype(b)
    eps = float(jnp.finfo(vectors.coarsest_dtype(b)).eps)
    # The target is far below what is accepted, because a small residual can hide a large error.
    target, acceptable = (1e-12, 1e-7) if eps < 1e-10 else (1e-9, max(2e-3, 8 * eps))
    most_iterations = min(100 + 20 * vectors.size(b), 100_000)

    magnitude = vectors.mean_abs(b, dtype)
    b = vectors.scale(1 / jnp.where(magnitude > 0, magnitude, 1), b)

    def going(it: _Iterate) -> Array:
        diverging = (it.best_residual < acceptable * b_norm) & (
            it.residual > 1e4 * it.best_residual
        )
        return (it.residual > target * b_norm) & ~diverging & (it.steps < most_iterations)

    def measure(r: Tree) -> tuple[Tree, Array, Array]:
        z = precondition(r)
        rz, rr = vectors.totals(
            lambda r, z: [vectors.inner(r, z), vectors.inner(r, r)], r, z, dtype=dtype
        )
        return z, rz, jnp.sqrt(rr)

    def improve(it: _Iterate) -> _Iterate:
        q = operator(it.p)
        alpha = it.rz / vectors.dot(it.p, q, dtype)
        x, r = vectors.combine(1, it.x, alpha, it.p), vectors.combine(1, it.r, -alpha, q)
        z, rz, residual = measure(r)
        p = vectors.combine(1, z, rz / it.rz, it.p)
        best_x, least = select(
            residual < it.best_residual, (x, residual), (it.best_x, it.best_residual)
        )
        return like(_Iterate(x, r, p, rz, residual, best_x, least, it.steps + 1), it)

    zero = optax.tree.zeros_like(b)
    z, rz, b_norm = measure(b)
    start = _Iterate(zero, b, like(z, b), rz, b_norm, zero, b_norm, jnp.int32(0))
    x = lax.while_loop(going, improve, vary(start, varying_axes(b))).best_x
    r = vectors.difference(b, operator(x))
    return vectors.scale(magnitude, x), jnp.sqrt(vectors.dot(r, r, dtype)) <= acceptable * b_norm
