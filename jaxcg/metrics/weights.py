"""Fitting a diagonal to curvature pairs, as both `Diagonal` and L-BFGS do.

The weights `W = √(Σs² / Σy²)` are the inverse Hessian, if that is diagonal. They minimise
`(s·W⁻¹s)(y·Wy) / (s·y)²`, the ratio of Oren's two scales, and are judged by it. It is 1 if `Wy` is
parallel to `s`. By Kantorovich's inequality it is at most the condition number of the Hessian as
`W` scales it, so it is called the condition estimate here.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._vectors import Tree

LEAST_IMPROVEMENT = 2.0  # the factor by which new weights must cut that estimate; less is chance


def squares(factor: Array, v: Tree) -> Tree:
    """`factor v²`, entry by entry, with no overflow on the way."""
    return jax.tree.map(lambda leaf: vectors.inner(leaf, vectors.times(factor, leaf)), v)


def fit(ss: Array, yy: Array, otherwise: Array | float) -> Array:
    """The weights for these sums of squares, wherever they give one."""
    positive = (ss > 0) & (yy > 0)  # at zero the root has no derivative
    root = jnp.sqrt(jnp.where(positive, ss, 1) / jnp.where(positive, yy, 1))
    return jnp.where(yy > 0, jnp.where(positive, root, 0), otherwise)
