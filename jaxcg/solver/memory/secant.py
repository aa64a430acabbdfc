"""What the metrics share."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._vectors import Tree

FULL_PRECISION = jax.lax.Precision.HIGHEST  # accelerators otherwise multiply in fewer bits


def matvec(matrix: Array, vector: Array) -> Array:
    if len(vector) <= 8:  # written out, it fuses with its neighbours
        return functools.reduce(jnp.add, (matrix[:, j] * v for j, v in enumerate(vector)))
    return jnp.matmul(matrix, vector, precision=FULL_PRECISION)


def normalise(s: Tree, y: Tree, sy: Array) -> tuple[Tree, Tree, Array]:
    """The pair with `s·y = 1`, which is in range at any scale of `f`, and whether it is usable.

    A pair that shows no positive curvature becomes zeros.
    """
    curved = jnp.isfinite(sy) & (sy > 0)
    factor = jax.lax.rsqrt(jnp.where(curved, sy, 1))
    s, y = jax.tree.map(lambda leaf: jnp.where(curved, vectors.times(factor, leaf), 0), (s, y))
    return s, y, curved
