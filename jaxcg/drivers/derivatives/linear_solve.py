"""`H x = b`, with an estimate of the error to say whether `x` can be trusted.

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
from jaxcg._vectors import Operator, Tree
from jaxcg.drivers.derivatives.linear_cg import conjugate_gradients
from jaxcg.drivers.derivatives.scaling import Scaling, extremes

_TOLERANCE = 8e-3  # of the estimated error; on random systems the true one is then under 2%
_MOST_SOLVES = 4
_FULL_REDUCTION = 1e-12  # of the residual in the first solve, or ε if that is larger
_CORRECTION_REDUCTION = 0.01  # of one direction's share of the residual
_CURVATURE_SAMPLES = 8
_SCATTER = 2.5  # times the samples' range, within which a curvature counts as zero


class Solution(NamedTuple):
    x: Tree
    error: Tree  # an estimate for each entry; zero if there are flat directions
    accurate: Array  # as a whole, in the units of the scaling


class _Refinement(NamedTuple):
    x: Tree
    doubt: Tree  # the residual, and the rounding that it may hide
    residual: Array  # its length; infinite if it is not zero in a row of zeros
    error: Tree  # the last correction, or the null vector that CG met in its place
    small: Array  # whether that correction is within the tolerance
    null: Array
    solves: Array
    going: Array


def tolerance(eps: float) -> float:
    return max(_TOLERANCE, 8 * eps)


def solve(
    hessian: Operator, nearby: Callable[[Array, Tree], Tree], scaling: Scaling, b: Tree, eps: float
) -> Solution:
    """`H` is symmetric, and may be singular. `nearby(k, v)` is `H v` at the k-th point nearby."""
    end, units = _refine(hessian, scaling, b, eps), scaling.units

    def is_symmetry(_: Array) -> Array:
        """Whether the error lies along a flat direction, and `b` does not."""
        v = vectors.product(units, vectors.scale(1 / _length(end.error), end.error))

        def sample(k: Array) -> Array:
            stretch = 1 + k / 11  # so that each sample rounds differently
            return vectors.dot(v, nearby(k, vectors.scale(stretch, v)), k.dtype) / stretch

        indices = jnp.arange(_CURVATURE_SAMPLES, dtype=vectors.scalar_dtype(b))
        samples = lax.map(sample, vary(indices, varying_axes(b)))
        curvature = jnp.abs(samples[0])
        # Curvature that is real is the same in every sample, however small it is.
        flat = end.null | (curvature <= _SCATTER * jnp.ptp(samples))
        along = end.residual + (curvature + eps) * _length(end.x)
        return flat & (along <= 2 * eps**0.5 * _length(vectors.product(units, b)))

    accurate = rarely(~end.small, is_symmetry, end.small & jnp.isfinite(end.residual))
    error = select(end.small, end.error, optax.tree.zeros_like(end.error))
    return Solution(vectors.product(units, end.x), vectors.product(units, error), accurate)


def _refine(hessian: Operator, scaling: Scaling, b: Tree, eps: float) -> _Refinement:
    """In the units of the scaling, solve for `x` and then for its error."""
    dtype, units = vectors.scalar_dtype(b), scaling.units
    rhs = vectors.product(units, b)
    # A row in small units is a small part of the residual, and must be solved for all the same.
    least, most = extremes(units, dtype)
    depth = jnp.where(most > 0, least / most, 1)

    def operator(v: Tree) -> Tree:
        return vectors.product(units, hessian(vectors.product(units, v)))

    def one_solve(old: _Refinement) -> _Refinement:
        first = old.solves == 0
        # Rounding is spread over all directions, so a correction must resolve each one's share.
        share = _CORRECTION_REDUCTION / vectors.size(b) ** 0.5
        reduction = depth * jnp.where(first, max(eps, _FULL_REDUCTION), share)
        found = conjugate_gradients(operator, scaling.precondition, old.doubt, reduction, eps)
        size = _length(old.x)
        small = (found.level <= reduction) & (_length(found.x) <= tolerance(eps) * size)

        def unsettled(error: Array, x: Array) -> Array:
            floor = (depth * size).astype(x.real.dtype)
            return jnp.abs(error) > tolerance(eps) / 10 * jnp.maximum(jnp.abs(x), floor)

        # While CG works on stiff rows it can spoil soft ones, which a correction then mends.
        mends = small & (vectors.total(unsettled, found.x, old.x, dtype=dtype) > 0)
        going = first | (mends & (old.solves + 1 < _MOST_SOLVES))
        x = select(going, optax.tree.add(old.x, found.best), old.x)
        error = select(found.null, found.p, found.x)
        new = _Refinement(x, *doubt_about(x), error, small, found.null, old.solves + 1, going)
        return like(new, old)

    def doubt_about(x: Tree) -> tuple[Tree, Array]:
        unscaled = vectors.difference(b, hessian(vectors.product(units, x)))
        r = vectors.product(units, unscaled)
        sizes = jax.tree.map(lambda p, q: jnp.abs(p) + jnp.abs(q), rhs, x)
        # With the residual's own sign, so that the two cannot cancel along the softest direction.
        roundoff = jnp.copysign(eps / 2, vectors.dot(r, scaling.signs, dtype))
        doubt = vectors.combine(1, r, roundoff, vectors.product(sizes, scaling.signs))
        unmatched = jax.tree.map(lambda unit, r: jnp.where(unit == 0, r, 0), units, unscaled)
        return doubt, jnp.where(vectors.sum_abs(unmatched, dtype) == 0, _length(r), jnp.inf)

    zero, no = optax.tree.zeros_like(rhs), jnp.asarray(False)
    start = _Refinement(zero, rhs, jnp.zeros((), dtype), zero, no, no, jnp.int32(0), ~no)
    return lax.while_loop(lambda state: state.going, one_solve, vary(start, varying_axes(b)))


def _length(v: Tree) -> Array:
    return vectors.norm(v, 2, vectors.scalar_dtype(v))
