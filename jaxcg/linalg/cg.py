"""Linear CG (Nocedal and Wright, algorithm 5.3), for a matrix that may be singular or indefinite.

CG is Lanczos's process in other terms: its curvatures are the pivots of Lanczos's tridiagonal
matrix. While they are positive, no step shrinks the residual's part along an eigenvector whose
eigenvalue is not. So from a random right-hand side, CG cannot converge without meeting one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import repeat, select
from jaxcg._vectors import Operator, Tree
from jaxcg._xla.kernels import fused
from jaxcg.linalg.operators import NULL_MARGIN, LinearOperator


class Progress(NamedTuple):
    """For a right-hand side of unit length."""

    residual: Array  # its length
    energy: Array  # b·x, which rises toward bᵀH⁻¹b
    steps: Array
    blocked: Array  # whether CG has met a direction whose curvature is not positive
    length: Array  # of the last direction
    curvature: Array  # along it, taken at unit length
    slope: Array  # the residual's component along it


class Solution(NamedTuple):
    x: Tree
    direction: Tree  # the last
    progress: Progress
    usage: Any


class _Iterate(NamedTuple):
    """The residual and direction are kept near unit length, so that no product underflows."""

    x: Tree
    r: Tree
    p: Tree
    rescale: Array  # the factor that gives `r` unit length
    weight: Array  # of `p` in the next direction, over the next `r·z`
    progress: Progress
    is_open: Array
    usage: Any
    best: tuple[Tree, Array] | None  # the iterate with the least residual, and that residual


def conjugate_gradients(
    operator: LinearOperator,
    precondition: Operator | None,
    b: Tree,
    goes_on: Callable[[Progress], Array],
    eps: float,
    usage: Any,
    keeps_best: bool = False,
) -> Solution:
    """Solve `H x = b`. The norm of `H` is about 1, and `b` has unit length or is zero.

    If `H` is singular, the iterates diverge once the residual is down to what no `x` can match.
    So with `keeps_best`, the one returned is that with the least residual.
    """
    dtype = vectors.scalar_dtype(b)

    def is_open(progress: Progress) -> Array:
        return (progress.residual > 0) & ~progress.blocked & goes_on(progress)

    def improve(old: _Iterate) -> _Iterate:
        residual, energy, steps, *_ = old.progress
        r = vectors.scale(old.rescale, old.r)
        z = r if precondition is None else precondition(r)
        rz = jnp.ones_like(residual) if precondition is None else vectors.dot(r, z, dtype)
        p = vectors.combine(1, z, old.weight * rz, old.p)
        q, error, usage = operator(p, old.usage)
        pq, pp = vectors.totals(
            lambda p, q: [vectors.inner(p, q), vectors.inner(p, p)], p, q, dtype=dtype
        )
        alpha = jnp.where(pq > jnp.maximum((NULL_MARGIN * eps) ** 2 * pp, error), rz / pq, 0)
        x, r = vectors.combine(1, old.x, alpha * residual, p), vectors.combine(1, r, -alpha, q)
        rr = vectors.dot(r, r, dtype)

        def scalars() -> tuple[Array, Array, Progress, Array]:
            shrink = jnp.sqrt(rr)
            progress = Progress(
                residual=residual * shrink,
                energy=energy + alpha * rz * residual**2,
                steps=steps + 1,
                blocked=alpha == 0,
                length=jnp.sqrt(pp),
                curvature=pq / pp,
                slope=residual * rz / jnp.sqrt(pp),
            )
            return 1 / jnp.where(shrink > 0, shrink, 1), shrink / rz, progress, is_open(progress)

        new = _Iterate(x, r, p, *fused(scalars), usage, old.best)
        if old.best is None:
            return new
        reached = new.progress.residual
        return new._replace(best=select(reached < old.best[1], (x, reached), old.best))

    zeros, zero = optax.tree.zeros_like(b), jnp.zeros((), dtype)
    residual = jnp.sign(vectors.sum_abs(b, dtype))
    progress = Progress(residual, zero, jnp.int32(0), jnp.asarray(False), zero, zero, zero)
    best = (zeros, residual) if keeps_best else None
    start = _Iterate(zeros, b, zeros, zero + 1, zero, progress, is_open(progress), usage, best)
    end = repeat(lambda state: state.is_open, improve, start, b)
    return Solution(end.x if end.best is None else end.best[0], end.p, end.progress, end.usage)


def normalised(b: Tree) -> tuple[Tree, Array]:
    """`b` at unit length, unless it is zero, and its own length."""
    length = vectors.norm(b, 2, vectors.scalar_dtype(b))
    return vectors.scale(1 / jnp.where(length > 0, length, 1), b), length
