"""Solves with a matrix that is stored whole.

A small matrix is eliminated in a loop of array operations, which `vmap` runs across its lanes. A
large one goes to LAPACK a lane at a time.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy import linalg

from jaxcg._control import lane_max, repeat
from jaxcg._xla.lapack import lane_by_lane

_MOST_ELIMINATED = 16  # rows, from which on LAPACK is the quicker in a batch


def solve(matrix: Array, columns: Array) -> Array:
    """`matrix⁻¹ columns`, by elimination with partial pivoting."""
    if len(matrix) <= _MOST_ELIMINATED:
        return _by_elimination(matrix, columns, is_definite=False)
    return lane_by_lane(lambda a, b: linalg.lu_solve(linalg.lu_factor(a), b))(matrix, columns)


def solve_definite(matrix: Array, columns: Array) -> Array:
    """The same for a symmetric matrix. It is NaN unless that is positive definite."""
    if len(matrix) <= _MOST_ELIMINATED:
        return _by_elimination(matrix, columns, is_definite=True)
    return lane_by_lane(lambda a, b: linalg.cho_solve(linalg.cho_factor(a), b))(matrix, columns)


def _by_elimination(matrix: Array, columns: Array, is_definite: bool) -> Array:
    n = len(matrix)
    index = jnp.arange(n, dtype=jnp.int32)

    def eliminate(state: tuple[Array, Array]) -> tuple[Array, Array]:
        k, rows = lane_max(state[0]), state[1]  # lanes are in step
        is_own = (index == k)[:, None]
        if is_definite:
            row = rows[k] / jnp.where(rows[k, k] > 0, rows[k, k], jnp.nan)
        else:
            pivot = jnp.argmax(jnp.where(index >= k, jnp.abs(rows[:, k]), -1)).astype(jnp.int32)
            is_pivot = (index == pivot)[:, None]
            row = jnp.sum(jnp.where(is_pivot, rows, 0), axis=0)
            row, rows = row / row[k], jnp.where(is_pivot, rows[k][None], rows)
        below = jnp.where(index > k, rows[:, k], 0)
        return k + 1, jnp.where(is_own, row[None], rows - below[:, None] * row[None])

    def substitute(state: tuple[Array, Array]) -> tuple[Array, Array]:
        k, found = lane_max(state[0]), state[1]
        return k - 1, found - jnp.where(index < k, upper[:, k], 0)[:, None] * found[k][None]

    start = jnp.int32(0), jnp.concatenate([matrix, columns], axis=1)
    _, upper = repeat(lambda state: state[0] < n, eliminate, start, matrix, in_step=True)
    start = jnp.int32(n - 1), upper[:, n:]
    return repeat(lambda state: state[0] > 0, substitute, start, upper, in_step=True)[1]
