"""The least of the quadratic model `g·p + ½ pᵀHp`, over the variables that are free.

A few variables get a factorisation, and many get CG. Both find the same things.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._control import is_split
from jaxcg._vectors import Tree
from jaxcg._xla.products import matvec, vecmat
from jaxcg.certify.iterative import Iterative
from jaxcg.certify.model import Model
from jaxcg.certify.noise import Noise
from jaxcg.certify.point import Point, Usage
from jaxcg.linalg.cholesky import factorise
from jaxcg.linalg.operators import SIGNIFICANT, LinearOperator

MOST_FACTORISED = 64  # variables, since each costs a product

# `minimiser(free, g, usage)`, for a tree of flags and the model's gradient.
Minimiser: TypeAlias = Callable[[Tree, Tree, Usage], tuple[Model, Usage]]


def minimiser(
    at: Point, hessian: LinearOperator, noise: Noise, free: Tree, usage: Usage
) -> tuple[Minimiser, Usage]:
    # The axes are no basis of a manifold's tangent space.
    few = at.space.is_straight and 0 < vectors.real_size(at.x) <= MOST_FACTORISED
    if few and not any(map(is_split, jax.tree.leaves(at.x))):
        return functools.partial(_by_factorising, at, hessian, noise), usage
    return Iterative.prepared(at, hessian, noise, free, usage)


def _by_factorising(
    at: Point, hessian: LinearOperator, noise: Noise, free: Tree, g: Tree, usage: Usage
) -> tuple[Model, Usage]:
    sizes = vectors.for_both_parts(vectors.masked(free, at.sizes), at.g)
    factor, usage = factorise(hessian, sizes, at.eps, usage)
    rows, pivots, positive, diagonal, lengths = at.in_own_dtype(factor)
    scales, x, g = (vectors.to_real_vector(tree, at.dtype) for tree in (sizes, at.x, g))
    slopes = matvec(rows, scales * g)
    decreases = jnp.where(slopes == 0, 0, slopes * (slopes / jnp.abs(pivots)) / 2)

    # Along a symmetry both the slope and the curvature may be rounding, and their ratio anything.
    is_significant = jnp.abs(pivots) > SIGNIFICANT * at.eps * lengths
    curved = positive & (is_significant | (decreases > noise.in_gradient))
    step = vecmat(jnp.where(curved, -slopes / pivots, 0), rows)

    size = jnp.sum(diagonal * jnp.square(x / jnp.where(scales > 0, scales, jnp.inf)))
    furthest = jnp.where(lengths > 0, jnp.sqrt(size / lengths), jnp.inf)
    unsolved = jnp.where(curved | (slopes == 0), 0, jnp.minimum(decreases, abs(slopes) * furthest))

    # The most concave row; or else the sum of the flat ones; or else the least convex.
    is_signed = curved | (is_significant & (pivots < 0))
    convexity = jnp.where(scales == 0, jnp.inf, jnp.where(is_signed, pivots / lengths, 0))
    chosen = convexity == jnp.min(convexity)
    terms = jnp.where(curved, decreases, 0), unsolved, jnp.where(chosen & is_signed, pivots, 0)
    decrement, unsolved, curvature = vectors.totals(lambda *terms: terms, *terms, dtype=at.dtype)

    def as_tree(flat: Array) -> Tree:
        return vectors.from_real_vector(flat, at.g)

    model = Model(
        step=as_tree(scales * step),
        decrement=decrement,
        unsolved=unsolved,
        softest=as_tree(scales * vecmat(chosen.astype(at.dtype), rows)),
        curvature=curvature,
        diagonal=jax.tree.map(jnp.abs, as_tree(diagonal)),
    )
    return model, usage
