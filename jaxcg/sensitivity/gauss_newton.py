"""`(JᵀJ)⁻¹`, for a Jacobian that may leave some parameters undetermined."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._vectors import Operator
from jaxcg._xla.products import matmul
from jaxcg.linalg.cholesky import factorise, factorise_in_blocks
from jaxcg.linalg.operators import NULL_MARGIN, Product
from jaxcg.sensitivity.inverses import MOST_ROWS

_RESOLVED = 100  # times ε: a singular value of the scaled Jacobian below this is not known to 1%


def inverse(times: Operator, is_free: Array, eps: float, dtype: jnp.dtype) -> Array:
    """From `v -> JᵀJ v`. An undetermined parameter has an infinite variance, and NaN covariances.

    The others have those of any generalised inverse, which all agree on them.
    """
    free, n = is_free.astype(dtype), len(is_free)

    def fixed(v: Array) -> Array:
        return lax.stop_gradient(times(v))

    if n <= MOST_ROWS:
        least = _RESOLVED * eps
        factor, _ = factorise(
            lambda v, _: Product(fixed(v), 0.0, None), free, least / NULL_MARGIN, None
        )
    else:  # the pivots of a block are good only to ε, and not to ε²
        least = (_RESOLVED * eps) ** 0.5
        factor = factorise_in_blocks(fixed, free, least / NULL_MARGIN, None)
    root = jnp.where(factor.positive, lax.rsqrt(factor.pivots), 0)[:, None] * factor.rows
    found = matmul(root.T, root)
    # This term is zero, and gives the inverse its derivative.
    products = lax.map(times, found)
    found -= matmul(products - lax.stop_gradient(products), found)

    is_null = is_free & ~factor.positive
    shares = jnp.square(factor.rows) * factor.diagonal[None] > least * factor.lengths[:, None]
    is_lost = is_null | jnp.any(is_null[:, None] & shares, axis=0)
    lost = jnp.where(jnp.eye(n, dtype=bool), jnp.inf, jnp.nan).astype(dtype)
    found = jnp.where(is_lost[:, None] | is_lost[None], lost, found)
    return jnp.where(is_free[:, None] & is_free[None], found, 0)
