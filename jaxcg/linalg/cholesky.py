"""The inverse of Cholesky's factor, by Gram–Schmidt in the inner product that `H` defines.

The rows of `V` are conjugate, so `V H Vᵀ = D` and `H⁻¹ = Vᵀ D⁻¹ V` (Benzi, Meyer and Tůma 1996).
Each row is multiplied by `H` only once it is conjugate to those before it. A sum of squares then
shows condition numbers near 1/ε², where its matrix of second derivatives could hold only 1/ε.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._control import lane_max, repeat
from jaxcg._vectors import Operator, Tree
from jaxcg._xla.kernels import fused
from jaxcg._xla.products import matmul, matvec, vecmat
from jaxcg.linalg.operators import NULL_MARGIN, LinearOperator, Product

_BLOCK = 128  # rows; with these, 5,000 variables take about as long as with LAPACK


class Factor(NamedTuple):
    """Of `S H S`, for the diagonal `S` of sizes, over the real and imaginary parts in turn.

    A row whose pivot is not `positive` is conjugate only to the rows whose pivots are. Those rows
    have signs that make their sum a direction of negative curvature, if `H` couples any of them.
    """

    rows: Array
    pivots: Array
    positive: Array  # whether the pivot is, by more than rounding
    diagonal: Array  # of `S H S`, in magnitude
    lengths: Array  # of the rows, squared, with that diagonal for weights


class _Elimination(NamedTuple):
    rows: Array
    # For each row: its pivot; one over that, if it is positive; the diagonal entry; the length; and
    # its product with `H` times the sum of the rows set aside. In one array they cost one kernel.
    table: Array
    row: Array
    usage: Any


def factorise(operator: LinearOperator, sizes: Tree, eps: float, usage: Any) -> tuple[Factor, Any]:
    """One product for each variable. A variable whose size is zero is left out."""
    dtype = vectors.scalar_dtype(sizes)
    scales = vectors.to_real_vector(sizes, dtype)
    n = len(scales)
    index = np.arange(n, dtype=np.int32)

    def eliminate(old: _Elimination) -> _Elimination:
        rows, (pivots, reciprocals, diagonal, lengths, coupling), k, usage = old
        row, own, later = rows[lane_max(k)], index == k, index > k  # lanes are in step
        y, error, usage = operator(vectors.from_real_vector(scales * row, sizes), usage)
        y = scales * vectors.to_real_vector(y, dtype)
        products = matvec(rows, y)

        # Rounding has left the row a part along the earlier ones, which this product measures.
        strays = products * reciprocals
        v = row - vecmat(strays, rows)
        terms = (
            jnp.where(own, products, -strays * products),
            diagonal * v * v,
            jnp.where(own, coupling, 0),
        )
        pivot, earlier, coupled = vectors.totals(lambda *terms: terms, *terms, dtype=dtype)

        def judge() -> tuple[Array, Array, Array]:
            length = earlier + jnp.abs(pivot)
            is_positive = pivot > jnp.maximum((NULL_MARGIN * eps) ** 2 * length, error)
            sign = jnp.where(~is_positive & (coupled > 0), -1, jnp.ones_like(pivot))
            return length, jnp.where(is_positive, 1 / pivot, 0), sign

        length, reciprocal, sign = fused(judge)
        shares = jnp.where((reciprocal > 0) & (reciprocals == 0), products * reciprocal, 0)
        added = jnp.where(later & (reciprocal > 0), y * (y * reciprocal), 0)
        table = (
            jnp.where(own, pivot, pivots),
            jnp.where(own, reciprocal, reciprocals),
            diagonal + jnp.where(own, jnp.abs(pivot), added),
            jnp.where(own, length, lengths),
            coupling + jnp.where(reciprocal > 0, 0, sign * products),
        )
        rows = jnp.where(own[:, None], sign * v[None, :], rows - shares[:, None] * v[None, :])
        return _Elimination(rows, jnp.stack(table), k + 1, usage)

    axes = jnp.where((scales != 0)[None, :], np.eye(n, dtype=dtype), 0)
    start = _Elimination(axes, jnp.zeros((5, n), dtype), jnp.int32(0), usage)
    end = repeat(lambda state: state.row < n, eliminate, start, sizes, in_step=True)
    pivots, reciprocals, diagonal, lengths, _ = end.table
    return Factor(end.rows, pivots, reciprocals > 0, diagonal, lengths), end.usage


def factorise_in_blocks(times: Operator, sizes: Tree, eps: float, at_once: int | None) -> Factor:
    """`factorise`, with its work in products of matrices and `at_once` rows multiplied by `H`.

    Row by row, 5,000 variables take 15 times as long. The price is that a block's pivots come
    from a matrix, so that those below ε are rounding.
    """
    dtype = vectors.scalar_dtype(sizes)
    scales = vectors.to_real_vector(sizes, dtype)
    n = len(scales)
    height = min(n, _BLOCK)
    padded = n + -n % height

    def product(row: Array) -> Array:
        y = times(vectors.from_real_vector(scales * row, sizes))
        return scales * vectors.to_real_vector(y, dtype)

    def eliminate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        first, rows, pivots, reciprocals, diagonal = state
        block = lax.dynamic_slice_in_dim(rows, first, height)
        products = lax.map(product, block, batch_size=at_once)
        gram = matmul(block, products.T)

        def by_gram(v: Array, usage: None) -> Product:
            return Product(matvec(gram, v), 0.0, usage)

        own, _ = factorise(by_gram, jnp.ones_like(gram[0]), eps, None)
        block, products = matmul(own.rows, block), matmul(own.rows, products)
        weights = jnp.where(own.positive, 1 / own.pivots, 0)
        shares = weights[:, None] * products
        is_open = (reciprocals == 0)[:, None]
        rows -= matmul(jnp.where(is_open, matmul(rows, shares.T), 0), block)
        old, new = (rows, pivots, reciprocals), (block, own.pivots, weights)
        placed = (lax.dynamic_update_slice_in_dim(*pair, first, 0) for pair in zip(old, new))  # noqa: B905
        return first + height, *placed, diagonal + jnp.sum(shares * products, axis=0)

    axes = jnp.where((scales != 0)[None, :], jnp.eye(padded, n, dtype=dtype), 0)
    start = jnp.int32(0), axes, *jnp.zeros((2, padded), dtype), jnp.zeros(n, dtype)
    end = repeat(lambda state: state[0] < n, eliminate, start, sizes, in_step=True)
    rows, pivots, reciprocals, diagonal = (part[:n] for part in end[1:])
    return Factor(rows, pivots, reciprocals > 0, diagonal, jnp.sum(diagonal[None] * rows**2, 1))
