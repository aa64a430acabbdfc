"""A diagonal initial matrix for L-BFGS, fitted to its own pairs.

The weights and their misfit are those of `Diagonal`, taken over all the pairs at once. Unlike CG,
L-BFGS needs no restart when they change, so each step fits them afresh and nothing is stored.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg import _vectors as vectors
from jaxcg._sums import column_sums
from jaxcg._vectors import Operator, Tree
from jaxcg.solver.memory.pairs import Pairs

_FEWEST_PAIRS = 4  # some diagonal fits a pair or two, whatever the Hessian


def fitted_diagonal(pairs: Pairs) -> Operator:
    """The weights, as multiples of `pairs.gamma`, if they fit far better than none do."""
    in_use = jnp.diagonal(pairs.r_inverse)  # `s·y` is 1, and a forgotten pair has 0
    count = jnp.sum(in_use)
    ss, yy = _mean_squares(pairs, in_use / jnp.maximum(count, 1))
    sy = jax.tree.map(_geometric_mean, ss, yy)
    s_total, y_total, level = vectors.totals(lambda *terms: terms, ss, yy, sy, dtype=count.dtype)
    unweighted, left = s_total * y_total, level * level  # the misfits
    adopt = (count >= _FEWEST_PAIRS) & (unweighted > left * jnp.maximum(level, 2))

    def weigh(ss: Array, sy: Array, v: Array) -> Array:
        known = adopt & (sy > 0)
        # Dividing by `level` makes `y·Wy` equal `s·y` on average.
        weights = ss / jnp.where(known, vectors.times(level, sy), 1)
        return vectors.times(jnp.where(known, weights, 1), v)

    return lambda v: jax.tree.map(weigh, ss, sy, v)


def _mean_squares(pairs: Pairs, shares: Array) -> tuple[Tree, Tree]:
    """Each variable's mean `s² / γ` and `γ y²`, which are in range at any scale of the function."""

    def squares(factors: Array, rows: Array) -> Array:
        column = jnp.expand_dims(factors, range(1, rows.ndim))
        return vectors.inner(rows, vectors.times(column, rows))

    def means(s: Array, y: Array) -> list[Array]:
        return column_sums([squares(shares / pairs.gamma, s), squares(shares * pairs.gamma, y)])

    both = jax.tree.map(means, pairs.s, pairs.y)
    ss, yy = (jax.tree.map(lambda _, two, i=i: two[i], pairs.s, both) for i in (0, 1))
    return ss, yy


def _geometric_mean(a: Array, b: Array) -> Array:
    positive = a * b > 0  # at zero the root has no derivative
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, a * b, 1)), 0)
