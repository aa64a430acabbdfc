"""The thin QR factorisation, which solves least squares without squaring the condition number."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._xla.lapack import lane_by_lane
from jaxcg._xla.products import matvec

_MOST_ORTHOGONALISED = 12  # columns, since each adds its own kernels to the compile


# Under `jit` every caller shares one trace, which the compile cache can then recognise.
@functools.partial(jax.jit, static_argnums=1)
def qr(columns: Array, dependent: float = 0) -> tuple[Array, Array]:
    """`Qᵀ` and `R` of the matrix whose columns are the rows of `columns`.

    Of a few columns, one counts as `dependent` if the earlier ones leave that share of its length.
    Its row of `R` is then zero. LAPACK, which takes more columns, leaves the rounding there.
    """
    n, m = columns.shape
    if n > _MOST_ORTHOGONALISED:
        tall = jnp.pad(columns.T, ((0, max(n - m, 0)), (0, 0)))
        q, r = lane_by_lane(lambda a: tuple(jnp.linalg.qr(a)))(tall)
        return q.T[:, :m], r

    # Modified Gram–Schmidt, whose R is as accurate as Householder's (Björck and Paige 1992).
    least, basis, triangle = dependent**2 * jnp.sum(columns * columns, axis=1), [], []
    for k in range(n):
        products = matvec(columns, columns[0])
        inverse = jnp.where(products[0] > least[k], 1 / products[0], 0)
        basis.append(jnp.sqrt(inverse) * columns[0])
        triangle.append(jnp.pad(jnp.sqrt(inverse) * products, (k, 0)))
        columns = columns[1:] - (products[1:] * inverse)[:, None] * columns[0][None]
    return jnp.stack(basis), jnp.stack(triangle)
