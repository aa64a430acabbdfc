"""What the metrics share."""


import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._vectors import Tree


def matvec(matrix: Array, vector: Array) -> Array:
    """Written as a sum, which fuses with its neighbours and is fast under `vmap`."""
    return jnp.sum(matrix * vector[None, :], axis=1)


def normalise(s: Tree, y: Tree, dtype: jnp.dtype) -> tuple[Tree, Tree, Array]:
    """The pair with `s·y = 1`, which is in range at any scale of `f`, and whether it is usable.

    A pair that shows no positive curvature becomes zeros.
    """
    sy = vectors.dot(s, y, dtype)
    curved = jnp.isfinite(sy) & (sy > 0)
    factor = jax.lax.rsqrt(jnp.where(curved, sy, 1))
    s, y = jax.tree.map(lambda leaf: jnp.where(curved, vectors.times(factor, leaf), 0), (s, y))
    return s, y, curved


