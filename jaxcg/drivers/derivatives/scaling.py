"""Units for the variables in which a Hessian's rows have about unit size.

In those units its condition number is the problem's own, and no longer that of the user's units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._control import like, vary, varying_axes
from jaxcg._vectors import FULL_PRECISION, Operator, Tree

_PROBES = 8  # per sweep; they find the sizes of a million rows within a factor of `_EVEN`
_EVEN = 16.0  # the largest row over the smallest
_MOST_SWEEPS = 12  # each halves the rows' spread in decades, and a float64 has 600
_COLUMNS_AT_ONCE = 8


class Scaling(NamedTuple):
    """`A = U H U`, where `U` is diagonal."""

    units: Tree  # zero for a row of zeros
    precondition: Operator  # an estimate of A⁻¹
    signs: Tree  # of the direction with least curvature if that is known, and otherwise random


def by_factorising(hessian: Operator, x: Tree) -> Scaling:
    """Jacobi's scaling and, unless `A` is singular to working precision, its inverse."""
    matrix = as_matrix(hessian, x)
    diagonal = vectors.from_real_vector(jnp.diagonal(matrix), jax.tree.map(vectors.widen, x))
    units = jax.tree.map(lambda entry: _inverse_root(jnp.abs(entry)), diagonal)
    both_parts = jax.tree.map(
        lambda u, a: lax.complex(u, u) if jnp.iscomplexobj(a) else u, units, x
    )
    u = vectors.to_real_vector(both_parts, matrix.dtype)
    scaled = u[:, None] * matrix * u[None, :] + jnp.diag((u == 0).astype(u.dtype))
    identity = jnp.eye(len(u), dtype=u.dtype)
    eps = vectors.epsilon(x)
    # The shift lets the factor show the softest direction, even if its curvature is lost.
    factor = lax.linalg.cholesky(scaled + eps * identity)
    root = lax.linalg.triangular_solve(factor, identity, lower=True)
    softest = jnp.nan_to_num(root[jnp.argmax(jnp.sum(root**2, axis=1))])
    signs = jnp.where(softest == 0, vectors.scattered(softest, -1), softest)
    signs = vectors.from_real_vector(jnp.sign(signs), diagonal)
    # The sum is the trace of A⁻¹. Near 1/ε, the inverse would be mostly rounding error.
    root = jnp.where(jnp.sum(root**2) < 0.1 / eps, root, identity)

    def precondition(r: Tree) -> Tree:
        half = jnp.matmul(root, vectors.to_real_vector(r, u.dtype), precision=FULL_PRECISION)
        return vectors.from_real_vector(jnp.matmul(half, root, precision=FULL_PRECISION), r)

    return Scaling(units, precondition, signs)


def by_probing(hessian: Operator, x: Tree, preconditioner: Operator | None) -> Scaling:
    """Ruiz's equilibration, with the rows' sizes estimated from products with random vectors.

    Rows that are even already get one unit for all, since noise in the units would cost CG any
    clusters of eigenvalues.
    """
    dtype = vectors.scalar_dtype(x)

    def sweep(state: tuple[Tree, Array, Array]) -> tuple[Tree, Array, Array]:
        units, sweeps, _ = state

        def add_probe(probe: Array, total: Tree) -> Tree:
            z = vectors.product(units, vectors.scattered(x, sweeps * _PROBES + probe))
            return jax.tree.map(lambda t, hz: t + jnp.abs(hz) / _PROBES, total, hessian(z))

        zeros = jax.tree.map(jnp.zeros_like, units)
        rows = vectors.product(units, lax.fori_loop(0, _PROBES, add_probe, zeros))
        least, most = extremes(rows, dtype)
        even = most <= _EVEN * least

        def rescale(unit: Array, row: Array) -> Array:
            row = jnp.where(even & (sweeps == 0) & (row > 0), most.astype(row.dtype), row)
            return unit * _inverse_root(row)

        return like((jax.tree.map(rescale, units, rows), sweeps + 1, even), state)

    ones = jax.tree.map(lambda leaf: jnp.ones_like(vectors.widen(leaf).real), x)
    start = vary((ones, jnp.int32(0), jnp.asarray(False)), varying_axes(x))
    units, *_ = lax.while_loop(lambda state: ~state[2] & (state[1] < _MOST_SWEEPS), sweep, start)
    inverse = reciprocal(units)

    def precondition(r: Tree) -> Tree:
        if preconditioner is None:
            return r
        return vectors.product(inverse, preconditioner(vectors.product(inverse, r)))

    return Scaling(units, precondition, vectors.scattered(x, -1))


def extremes(tree: Tree, dtype: jnp.dtype) -> tuple[Array, Array]:
    """The least and the largest positive entry."""
    return 1 / vectors.norm(reciprocal(tree), jnp.inf, dtype), vectors.norm(tree, jnp.inf, dtype)


def reciprocal(tree: Tree) -> Tree:
    """Zeros stay zero."""
    return jax.tree.map(lambda leaf: 1 / jnp.where(leaf == 0, jnp.inf, leaf), tree)


def _inverse_root(size: Array) -> Array:
    return lax.rsqrt(jnp.where(size == 0, jnp.inf, size))


def as_matrix(hessian: Operator, x: Tree) -> Array:
    dtype, x = vectors.scalar_dtype(x), jax.tree.map(vectors.widen, x)
    n = vectors.real_size(x)

    def column(v: Array) -> Array:
        return vectors.to_real_vector(hessian(vectors.from_real_vector(v, x)), dtype)

    # Whole batches, since a remainder would compile the objective once more.
    batch = min(n, _COLUMNS_AT_ONCE)
    basis = vary(jnp.eye(n + -n % batch, n, dtype=dtype), varying_axes(x))
    return lax.map(column, basis, batch_size=batch)[:n]
