"""Approximate inverses of the Hessian: by a factorisation for a few variables, and CG for many."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._control import is_split, rarely
from jaxcg._vectors import Tree
from jaxcg._xla.products import matvec, vecmat
from jaxcg.certify.quadratic import MOST_FACTORISED
from jaxcg.linalg.cg import Progress, conjugate_gradients, normalised
from jaxcg.linalg.cholesky import factorise, factorise_in_blocks
from jaxcg.linalg.equilibration import equilibrate, extremes, reciprocal
from jaxcg.linalg.operators import NULL_MARGIN, SIGNIFICANT, LinearOperator, Product
from jaxcg.sensitivity.hessian import Hessian

# Up to this many variables a factorisation takes over where CG fails. Its n² numbers are set aside
# for every lane of a batch, whether or not one needs them.
MOST_ROWS = 200
_MOST_REUSED = 3000  # under constraints, whose stiff penalties CG cannot cope with
_CG_ROUNDING = 2  # times ε: CG's directions come less near to a null vector than a factor's rows


class Step(NamedTuple):
    x: Tree
    is_singular: Array  # whether some directions were left out
    soft: Tree  # one of those, unless the curvature of all is within rounding of a null vector


class Inverse(NamedTuple):
    units: Tree  # in which the rows of `H` have about unit size; zero for a row of zeros
    signs: Tree  # of the direction with least curvature if that is known, and otherwise random
    apply: Callable[[Tree, Array | float], Step]  # `b`, and the share of it that may be left
    is_iterative: bool


def inverse_of(hessian: Hessian, operator: LinearOperator, is_reused: bool) -> Inverse:
    """CG is the quicker for a middling number of variables, unless the inverse `is_reused`."""
    n = vectors.real_size(hessian.x)
    is_sharded = any(map(is_split, jax.tree.leaves(hessian.x)))
    if is_sharded or not 0 < n <= (_MOST_REUSED if is_reused else MOST_ROWS):
        return _by_cg(hessian, operator, most_steps=min(100 + 20 * n, 100_000))
    if n <= MOST_FACTORISED or is_reused:
        return _by_factorising(hessian, operator)
    first = _by_cg(hessian, operator, most_steps=2 * n)

    def apply(b: Tree, reduction: Array | float) -> Step:
        def again(_: Step) -> Step:
            return _by_factorising(hessian, operator).apply(b, reduction)

        step = first.apply(b, reduction)
        return rarely(step.is_singular, again, step)

    return first._replace(apply=apply)


def free_variables(hessian: Hessian) -> Tree:
    """One for each real or imaginary part that is free to move, and zero for the rest."""
    x = jax.tree.map(vectors.widen, hessian.x)
    # They are to differ between lanes and devices as `x` does.
    ones = ~jnp.isnan(vectors.to_real_vector(x, vectors.scalar_dtype(x)))
    return hessian.restrict(vectors.from_real_vector(ones, x))


def _by_factorising(hessian: Hessian, operator: LinearOperator) -> Inverse:
    free, eps = free_variables(hessian), hessian.eps
    # With this for ε, a row is positive only if its pivot is significant.
    coarse = (SIGNIFICANT * eps) ** 0.5 / NULL_MARGIN
    if vectors.real_size(free) <= MOST_ROWS:
        factor, _ = factorise(operator, free, coarse, None)
    else:
        factor = factorise_in_blocks(lambda v: operator(v, None).value, free, coarse, None)
    rows, pivots, is_kept, diagonal, lengths = factor
    curvatures = jnp.abs(pivots) / jnp.where(lengths > 0, lengths, 1)
    is_null = curvatures <= (NULL_MARGIN * eps) ** 2
    soft = vecmat(jnp.where(is_kept | is_null, 0, lax.rsqrt(lengths)), rows)
    softest = rows[jnp.argmin(jnp.where(is_kept, curvatures, jnp.inf))]
    signs = jnp.sign(jnp.where(softest == 0, vectors.scattered(softest, -1), softest))

    def apply(b: Tree, _: Array | float) -> Step:
        slopes = matvec(rows, vectors.to_real_vector(b, rows.dtype))
        x = vecmat(jnp.where(is_kept, slopes / pivots, 0), rows)
        return Step(as_tree(x), jnp.any(~is_kept & (lengths != 0)), as_tree(soft))

    def unit(entry: Array) -> Array:
        return lax.rsqrt(jnp.where(entry == 0, jnp.inf, jnp.abs(entry)))

    as_tree = functools.partial(vectors.from_real_vector, like=free)
    return Inverse(jax.tree.map(unit, as_tree(diagonal)), as_tree(signs), apply, False)


def _by_cg(hessian: Hessian, operator: LinearOperator, most_steps: int) -> Inverse:
    units, _ = equilibrate(operator, hessian.x, None)
    scale, unscale = (functools.partial(vectors.product, u) for u in (units, reciprocal(units)))
    # A row in small units is a small part of the residual, and must be solved for all the same.
    least, most = extremes(units, vectors.scalar_dtype(units))
    depth, eps = jnp.where(most > 0, least / most, 1), _CG_ROUNDING * hessian.eps

    def scaled(v: Tree, usage: None) -> Product:
        product = operator(scale(v), usage)
        return product._replace(value=scale(product.value))

    def precondition(r: Tree) -> Tree:
        return unscale(hessian.precondition(unscale(r)))

    def apply(b: Tree, reduction: Array | float) -> Step:
        def goes_on(progress: Progress) -> Array:
            return (progress.residual > depth * reduction) & (progress.steps < most_steps)

        b, length = normalised(scale(b))
        given = None if hessian.preconditioner is None else precondition
        x, p, end, _ = conjugate_gradients(scaled, given, b, goes_on, eps, None, keeps_best=True)
        is_singular = ~(end.residual <= depth * reduction)
        is_soft = is_singular & ~(jnp.abs(end.curvature) <= (NULL_MARGIN * eps) ** 2)
        soft = vectors.scale(jnp.where(is_soft, 1, 0), p)
        return Step(scale(vectors.scale(length, x)), is_singular, scale(soft))

    return Inverse(units, vectors.scattered(hessian.x, -1), apply, True)
