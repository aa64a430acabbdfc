"""Matrix products. Small ones are written out, since a library's call would cost more."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._xla.sums import column_sums

_FUSED_COLUMNS = 8
_SUMMED_ROWS = 16


def matmul(a: Array, b: Array) -> Array:
    """At full precision. Accelerators otherwise multiply in fewer bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def matvec(matrix: Array, vector: Array) -> Array:
    if len(vector) <= _FUSED_COLUMNS:
        return functools.reduce(jnp.add, (matrix[:, j] * v for j, v in enumerate(vector)))
    return matmul(matrix, vector)


def vecmat(vector: Array, matrix: Array) -> Array:
    if len(vector) <= _FUSED_COLUMNS:
        return matvec(matrix.T, vector)
    return matmul(vector, matrix)


def symmetric_products(matrix: Array, *columns: Array) -> list[Array]:
    """A symmetric matrix times each of the columns, in one read of it."""
    if len(matrix) <= _SUMMED_ROWS:
        return column_sums([matrix * v[:, None] for v in columns])
    return list(matmul(jnp.stack(columns), matrix))
