"""`H x = b`, with an estimate of the error to say whether `x` can be trusted.

A small residual can hide a large error. So the residual, with the rounding that `b` may hold, is
itself solved for, as in iterative refinement, and it is that correction which must be small.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._control import rarely, repeat, select, vary, varying_axes
from jaxcg._vectors import Operator, Tree
from jaxcg.linalg.cg import normalised
from jaxcg.linalg.equilibration import extremes, reciprocal
from jaxcg.linalg.operators import NULL_MARGIN, SIGNIFICANT
from jaxcg.sensitivity.hessian import Hessian
from jaxcg.sensitivity.inverses import Inverse, Step

FULL_REDUCTION = 1e-12  # of the residual in a first solve, or ε if that is larger
_TOLERANCE = 7e-3  # of the estimated error; on random systems the true one is then under 2%
_MOST_SOLVES = 4
_CORRECTION_REDUCTION = 0.01  # of one direction's share of the residual
_SAMPLES = 8  # of a curvature, at points nearby
_SCATTER = 2.5  # times the samples' range, within which a curvature counts as zero
# The solver's error is at least the gradient in scaled units, and more by the condition number.
_GRADIENTS_AWAY = 10


class _Refinement(NamedTuple):
    x: Tree
    uncertainty: Tree  # the residual, and the rounding that it may hide
    residual: Array  # its scaled length; infinite if it is not zero in a row of zeros
    correction: Step  # the last, which is the estimate of the error
    is_small: Array
    solves: Array
    is_open: Array


def tolerance(eps: float) -> float:
    return max(_TOLERANCE, 8 * eps)


def solve(hessian: Hessian, times: Operator, inverse: Inverse, b: Tree) -> tuple[Tree, Tree, Array]:
    """`x`; the error of each entry, if that is known; and whether `x` is accurate as a whole."""
    end, units = _refine(times, inverse, b, hessian.eps), inverse.units
    (error, is_singular, soft), weights, eps = end.correction, reciprocal(units), hessian.eps

    def is_symmetry(_: Array) -> Array:
        """Whether the directions that are not solved for are flat, and `b` has no part in them."""
        size = _length(weights, end.x)
        p, q = (normalised(vectors.product(weights, v))[0] for v in (soft, error))
        share = jnp.where(end.is_small, 0, jnp.copysign(1, vectors.dot(p, q, size.dtype)))
        curvature, scatter, noise = _sample(hessian, units, vectors.combine(1, p, share, q))
        # Noise in `H` tilts a flat direction, and so gives `b` a part along it.
        is_noise = end.residual <= SIGNIFICANT * (noise + eps) * size
        along = end.residual + (curvature + eps) * size
        is_slight = along <= 2 * eps ** (1 / 3) * _length(units, b)
        is_flat = curvature <= jnp.maximum(_SCATTER * scatter, (NULL_MARGIN * eps) ** 2)
        return is_flat & is_noise & is_slight

    accurate = rarely(is_singular | ~end.is_small, is_symmetry, jnp.isfinite(end.residual))
    if not hessian.is_reliable:
        accurate &= _agrees_with_differences(hessian, times, units, end.x)
    return end.x, select(end.is_small, error, optax.tree.zeros_like(error)), accurate


def _refine(times: Operator, inverse: Inverse, b: Tree, eps: float) -> _Refinement:
    """Solve for `x` and then for its error."""
    dtype, units, weights = vectors.scalar_dtype(b), inverse.units, reciprocal(inverse.units)
    least, _ = extremes(units, dtype)

    def one_solve(old: _Refinement) -> _Refinement:
        is_first, size = old.solves == 0, _length(weights, old.x)
        # Rounding is spread over all directions, so a correction must resolve each one's share.
        share = _CORRECTION_REDUCTION / max(vectors.size(b), 1) ** 0.5
        step = inverse.apply(old.uncertainty, jnp.where(is_first, max(eps, FULL_REDUCTION), share))
        is_small = _length(weights, step.x) <= tolerance(eps) * size

        def unsettled(error: Array, x: Array) -> Array:
            floor = (least * size).astype(x.real.dtype)
            return jnp.abs(error) > tolerance(eps) / 10 * jnp.maximum(jnp.abs(x), floor)

        # While CG works on stiff rows it can spoil soft ones, which a correction then mends. After
        # a factorisation, a correction would add more rounding than it takes away.
        mends = is_small & (vectors.total(unsettled, step.x, old.x, dtype=dtype) > 0)
        is_open = is_first | (mends & inverse.is_iterative & (old.solves + 1 < _MOST_SOLVES))
        x = select(is_open, optax.tree.add(old.x, step.x), old.x)
        return _Refinement(x, *uncertainty_of(x), step, is_small, old.solves + 1, is_open)

    def rounding(b: Array, x: Array, weight: Array, sign: Array) -> Array:
        return vectors.times(jnp.abs(b) + weight * (weight * jnp.abs(x)), sign)

    def uncertainty_of(x: Tree) -> tuple[Tree, Array]:
        r = vectors.difference(b, times(x))
        # With the residual's own sign, so that the two cannot cancel along the softest direction.
        sign = vectors.dot(vectors.product(units, r), inverse.signs, dtype)
        hidden = jax.tree.map(rounding, b, x, weights, inverse.signs)
        unmatched = vectors.masked(jax.tree.map(lambda unit: unit == 0, units), r)
        length = jnp.where(vectors.sum_abs(unmatched, dtype) == 0, _length(units, r), jnp.inf)
        return vectors.combine(1, r, jnp.copysign(eps / 2, sign), hidden), length

    zero, no = optax.tree.zeros_like(b), jnp.asarray(False)
    start = _Refinement(zero, b, jnp.zeros((), dtype), Step(zero, no, zero), no, jnp.int32(0), ~no)
    return repeat(lambda state: state.is_open, one_solve, start, (b, units))


def _sample(hessian: Hessian, units: Tree, v: Tree) -> tuple[Array, Array, Array]:
    """The curvature along `v`, its scatter, and the size of `H v`, all in scaled units.

    The samples are at points that differ from `x` as the minimum may: by the gradient, and by
    rounding. Curvature that is real is the same in every sample, however small it is.
    """
    x, eps, dtype = hessian.x, hessian.eps, vectors.scalar_dtype(v)
    v = vectors.product(units, normalised(v)[0])
    g = hessian.space.gradient(x, hessian.g)
    descent = vectors.product(units, vectors.product(units, g))
    away = vectors.combine(
        -_GRADIENTS_AWAY, descent, eps, vectors.product(vectors.scattered(x, -2), x)
    )

    def sample(k: Array) -> tuple[Array, Array]:
        stretch = 1 + k / 11  # so that each sample rounds differently
        hv = hessian.moved(k, away).operator()(vectors.scale(stretch, v), None).value
        return vectors.dot(v, hv, dtype) / stretch, _length(units, hv)

    curvatures, sizes = lax.map(sample, vary(jnp.arange(_SAMPLES, dtype=dtype), varying_axes(v)))
    scatter = jnp.ptp(curvatures)
    # In a sum of squares, a valley whose curvature is a few ε² scatters by nearly as much.
    scatter = jnp.where(scatter > (SIGNIFICANT * eps) ** 2, scatter, 0)
    return jnp.abs(curvatures[0]), scatter, jnp.max(sizes)


def _agrees_with_differences(hessian: Hessian, times: Operator, units: Tree, x: Tree) -> Array:
    """Along `x`, where an error matters most, and at random, since a false `x` may be zero."""
    dtype = vectors.scalar_dtype(x)
    x = vectors.product(units, normalised(vectors.product(reciprocal(units), x))[0])
    random = vectors.product(units, vectors.scattered(x, 3))

    def along(is_random: Array) -> Array:
        v = select(is_random, random, x)
        return hessian.agrees_with_differences(v, lambda s: vectors.dot(s, times(s), dtype))

    return jnp.all(lax.map(along, vary(jnp.array([False, True]), varying_axes(x))))


def _length(weights: Tree, v: Tree) -> Array:
    return vectors.norm(vectors.product(weights, v), 2, vectors.scalar_dtype(v))
