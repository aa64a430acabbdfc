"""Units for the variables in which a matrix's rows have about unit size (Ruiz 2001).

In those units its condition number is the problem's own, and no longer that of the user's units.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._control import repeat
from jaxcg._vectors import Tree
from jaxcg.linalg.operators import LinearOperator

_LEAST_PROBES = 8  # products with random vectors in each sweep
_EVEN = 16.0  # the largest row over the smallest
_MOST_SWEEPS = 12  # each halves the rows' spread in decades, and a float64 has 600


class _Sweeps(NamedTuple):
    units: Tree
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    is_even: Array
    usage: Any


def equilibrate(operator: LinearOperator, like: Tree, usage: Any) -> tuple[Tree, Any]:
    """The diagonal `U` that scales the matrix to `U H U`. A row of zeros gets the unit zero.

    The rows' sizes are estimated from products with random vectors. Rows that are even already get
    one unit for all, since noise in the units would cost CG any clusters of eigenvalues.
    """
    dtype = vectors.scalar_dtype(like)
    # A row's product with a random vector may nearly cancel, with a probability of up to about ½.
    # With fewer than log₂ n vectors, one of the n rows would cancel with all of them. Its norm
    # would be underestimated, and the sweeps would not converge.
    probes = max(_LEAST_PROBES, vectors.real_size(like).bit_length() - 1)

    def sweep(old: _Sweeps) -> _Sweeps:
        def add_probe(state: tuple[Array, Tree, Any]) -> tuple[Array, Tree, Any]:
            k, total, usage = state
            z = vectors.product(old.units, vectors.scattered(like, old.count * probes + k))
            hz, _, usage = operator(z, usage)
            return k + 1, jax.tree.map(lambda t, hz: t + jnp.abs(hz) / probes, total, hz), usage

        start = jnp.int32(0), jax.tree.map(jnp.zeros_like, old.units), old.usage
        _, rows, usage = repeat(lambda at: at[0] < probes, add_probe, start, like, in_step=True)
        rows = vectors.product(old.units, rows)
        least, most = extremes(rows, dtype)
        is_even = ~(most > _EVEN * least)

        def rescale(unit: Array, row: Array) -> Array:
            row = jnp.where(is_even & (old.count == 0) & (row > 0), most.astype(row.dtype), row)
            return unit * lax.rsqrt(jnp.where(row == 0, jnp.inf, row))

        return _Sweeps(jax.tree.map(rescale, old.units, rows), old.count + 1, is_even, usage)

    ones = jax.tree.map(lambda leaf: jnp.ones_like(vectors.widen(leaf).real), like)
    start = _Sweeps(ones, jnp.int32(0), jnp.asarray(False), usage)
    end = repeat(lambda state: ~state.is_even & (state.count < _MOST_SWEEPS), sweep, start, like)
    return end.units, end.usage


def extremes(tree: Tree, dtype: jnp.dtype) -> tuple[Array, Array]:
    """The least and the largest positive entry."""
    return 1 / vectors.norm(reciprocal(tree), jnp.inf, dtype), vectors.norm(tree, jnp.inf, dtype)


def reciprocal(tree: Tree) -> Tree:
    """Zeros stay zero."""
    return jax.tree.map(lambda leaf: 1 / jnp.where(leaf == 0, jnp.inf, leaf), tree)
