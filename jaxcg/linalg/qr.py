"""The thin QR factorisation, which solves least squares without squaring the condition number."""

import jax.numpy as jnp
from jax import Array

from jaxcg._control import lane_max, repeat
from jaxcg._xla.products import matvec
from jaxcg.linalg.dense import lane_by_lane

_MOST_ORTHOGONALISED = 32  # columns, from which on LAPACK is the quicker


def qr(columns: Array, dependent: float = 0) -> tuple[Array, Array]:
    """`Qᵀ` and `R` of the matrix whose columns are the rows of `columns`.

    Of a few columns, one counts as `dependent` if the earlier ones leave that share of its length.
    """
    n, m = columns.shape
    if n > _MOST_ORTHOGONALISED:
        q, r = lane_by_lane(lambda a: tuple(jnp.linalg.qr(a)))(
            jnp.pad(columns.T, ((0, max(n - m, 0)), (0, 0)))
        )
        return q.T[:, :m], r
    index, least = jnp.arange(n, dtype=jnp.int32), dependent**2 * jnp.sum(columns * columns, axis=1)

    # Modified Gram–Schmidt, whose R is as accurate as Householder's (Björck and Paige 1992).
    def eliminate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, q, r = lane_max(state[0]), state[1], state[2]  # lanes are in step
        products = matvec(q, q[k])
        inverse = jnp.where(products[k] > least[k], 1 / products[k], 0)
        root = jnp.sqrt(inverse)
        shares = jnp.where(index > k, products * inverse, 0)
        is_own = (index == k)[:, None]
        q = jnp.where(is_own, root * q, q - shares[:, None] * q[k][None])
        return k + 1, q, jnp.where(is_own & (index >= k)[None], root * products[None], r)

    start = jnp.int32(0), columns, jnp.zeros((n, n), columns.dtype)
    return repeat(lambda state: state[0] < n, eliminate, start, columns, in_step=True)[1:]
