"""Small matrix products, written out where a call to a library would cost more than they do."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._xla.sums import column_sums

_FUSED_COLUMNS = 8
_SUMMED_ROWS = 16


def matvec(matrix: Array, vector: Array) -> Array:
    if len(vector) <= _FUSED_COLUMNS:
        return functools.reduce(jnp.add, (matrix[:, j] * v for j, v in enumerate(vector)))
    return jnp.matmul(matrix, vector, precision=lax.Precision.HIGHEST)


def vecmat(vector: Array, matrix: Array) -> Array:
    if len(vector) <= _FUSED_COLUMNS:
        return matvec(matrix.T, vector)
    return jnp.matmul(vector, matrix, precision=lax.Precision.HIGHEST)


def symmetric_products(matrix: Array, *columns: Array) -> list[Array]:
    """A symmetric matrix times each of the columns, in one read of it."""
    if len(matrix) <= _SUMMED_ROWS:
        return column_sums([matrix * v[:, None] for v in columns])
    return list(jnp.matmul(jnp.stack(columns), matrix, precision=lax.Precision.HIGHEST))
