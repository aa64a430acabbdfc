"""The whole inverse of the Hessian at a solution."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._vectors import Tree
from jaxcg._xla.products import matmul
from jaxcg._xla.staging import call_compiled, holds_refs, without_numpy
from jaxcg.linalg.cholesky import factorise, factorise_in_blocks
from jaxcg.linalg.operators import SIGNIFICANT
from jaxcg.sensitivity.hessian import Hessian
from jaxcg.sensitivity.inverses import MOST_ROWS, free_variables
from jaxcg.sensitivity.saddle_point import Jacobian

MOST_CONSTRAINTS = 5000  # as for the variables
_DEPENDENT = 0.375  # the power of ε whose square is the least pivot of an independent constraint
_SINGULAR = 0.02  # ε times the trace of the scaled inverse, which is about its relative error
_ROWS_AT_ONCE = 8  # more would multiply the memory that the objective needs, and save little time
_MOST_COMPARED = 32  # variances, one by one, with differences; more are compared in as many groups


def covariance(hessian: Hessian, trusted: Array) -> Array:
    """`H⁻¹`, with zeros for the active set; NaN unless it is accurate and the point `trusted`."""
    if holds_refs(hessian):  # which custom_jvp does not take
        return call_compiled(_invert, hessian, trusted)[0]
    return _differentiable(*without_numpy((hessian, trusted)))[0]


@jax.custom_jvp
def _differentiable(hessian: Hessian, trusted: Array) -> tuple[Array, Array]:
    return call_compiled(_invert, hessian, trusted)


@_differentiable.defjvp
def _tangents(primals: tuple[Hessian, Array], tangents: tuple[Hessian, Array]) -> Tree:
    inverse, exactness = _differentiable(*primals)

    def products(hessian: Hessian) -> Array:
        def product(row: Array) -> Array:
            hv = hessian.times(vectors.from_real_vector(row, hessian.x))
            return vectors.to_real_vector(hv, row.dtype)

        return lax.map(product, inverse, batch_size=_ROWS_AT_ONCE)

    change = exactness * jax.jvp(products, primals[:1], tangents[:1])[1]
    return (inverse, exactness), (-matmul(change, inverse), jnp.zeros_like(exactness))


def _invert(hessian: Hessian, trusted: Array) -> tuple[Array, Array]:
    """And 1 if the products were autodiff's, or else NaN."""
    free, eps, dtype = free_variables(hessian), hessian.eps, vectors.scalar_dtype(hessian.x)
    is_free = vectors.to_real_vector(free, dtype) != 0
    if len(is_free) <= MOST_ROWS:
        operator = hessian.operator(falls_back=True)

        def noting_differences(v: Tree, is_exact: Array) -> Tree:
            product = operator(v, None)
            return product._replace(usage=is_exact & (product.error == 0))

        factor, is_exact = factorise(noting_differences, free, eps, jnp.asarray(True))
    else:
        operator, is_exact = hessian.operator(), hessian.product is not None
        at_once = _ROWS_AT_ONCE if is_exact else None  # a callback need not work under vmap
        factor = factorise_in_blocks(lambda v: operator(v, None).value, free, eps, at_once)
    weights = jnp.where(is_free, 1 / factor.pivots, 0)
    root = jnp.sqrt(weights)[:, None] * factor.rows
    inverse = matmul(root.T, root)
    good = jnp.all(factor.positive | ~is_free) & (
        eps * jnp.sum(weights * factor.lengths) < _SINGULAR
    )
    if not hessian.is_reliable:
        good &= _agrees_with_differences(hessian, inverse)
    inverse = jnp.where(is_free[:, None] & is_free[None, :], jnp.where(good, inverse, jnp.nan), 0)
    return jnp.where(trusted, inverse, jnp.nan), jnp.where(is_exact, 1, jnp.nan).astype(dtype)


def along_constraints(inverse: Array, jacobian: Jacobian, x: Tree) -> Array:
    """`H⁻¹ − H⁻¹Jᵀ (J H⁻¹Jᵀ)⁺ J H⁻¹`, the part of the KKT matrix's inverse that belongs to `x`."""
    if (m := len(jacobian.penalties)) > MOST_CONSTRAINTS:
        raise ValueError(
            f"hess_inv=True takes at most {MOST_CONSTRAINTS:,} constraints; got {m:,}."
        )
    return call_compiled(_along_constraints, inverse, jacobian, x) if m else inverse


def _along_constraints(inverse: Array, jacobian: Jacobian, x: Tree) -> Array:
    def pushed(rows: Array) -> Array:
        return jax.vmap(lambda row: jacobian.push(vectors.from_real_vector(row, x)))(rows)

    # With the penalties for units, the Schur complement's eigenvalues are at most about 1.
    roots = lax.stop_gradient(jnp.sqrt(jacobian.penalties))[None]
    side = pushed(inverse).astype(inverse.dtype) * roots.astype(inverse.dtype)
    schur = pushed(side.T).astype(inverse.dtype) * roots.astype(inverse.dtype)
    fixed, coarse = lax.stop_gradient(schur), vectors.epsilon(x) ** _DEPENDENT
    factor = factorise_in_blocks(lambda v: matmul(fixed, v), jnp.ones_like(fixed[0]), coarse, None)
    weighted = jnp.where(factor.positive, 1 / factor.pivots, 0)[:, None] * factor.rows
    pseudo = matmul(factor.rows.T, weighted)
    # A step of Newton's iteration for the inverse, which also gives it its derivative.
    pseudo = 2 * pseudo - matmul(pseudo, matmul(schur, pseudo))
    reduced = inverse - matmul(side, matmul(pseudo, side.T))
    rounding = SIGNIFICANT * vectors.epsilon(x) * jnp.diagonal(inverse)
    is_fixed = jnp.abs(jnp.diagonal(reduced)) <= rounding
    return jnp.where(is_fixed[:, None] | is_fixed[None], 0, reduced)


def _agrees_with_differences(hessian: Hessian, inverse: Array) -> Array:
    """A variance is the curvature along its own column, so the two have the same error."""
    variances, n = jnp.diagonal(inverse), len(inverse)
    scales = lax.rsqrt(jnp.where(variances == 0, jnp.inf, variances))

    def along(group: Array) -> Array:
        b = jnp.where(jnp.arange(n) % _MOST_COMPARED == group, scales, 0)
        v = matmul(inverse, b)

        def curvature(s: Tree) -> Array:
            return matmul(vectors.to_real_vector(s, b.dtype), b) ** 2 / matmul(v, b)

        like = jax.tree.map(vectors.widen, hessian.x)
        return hessian.agrees_with_differences(vectors.from_real_vector(v, like), curvature)

    return jnp.all(lax.map(along, jnp.arange(min(n, _MOST_COMPARED))))
