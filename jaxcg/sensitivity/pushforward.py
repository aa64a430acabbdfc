"""Tangents of a function that both modes can use, where JAX has one mode or neither."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._vectors import Operator, Tree
from jaxcg._xla.products import matmul
from jaxcg.sensitivity.differences import derivative

_COLUMNS_AT_ONCE = 32


def tangents(function: Callable[[Tree], tuple], at: Tree, dot: Tree, has_jvp: bool) -> tuple:
    """Of a function of three outputs, of which the last need not have a reverse derivative.

    Unless it `has_jvp`, they come from differences.
    """
    if has_jvp and not is_forward_only(lambda at: function(at)[:2], at):
        return jax.jvp(function, (at,), (dot,))[1]
    has_jvp = has_jvp and not _fails(lambda at: jax.jvp(function, (at,), (at,)), at)

    def of_output(k: int, shapes: Tree) -> Tree:
        """Each apart, so that a NaN in one that goes unused cannot spoil the rest."""
        leaves, structure = jax.tree.flatten(shapes)

        def floats(at: Tree) -> dict[int, Array]:
            found = enumerate(jax.tree.leaves(function(at)[k]))
            return {i: a for i, a in found if jnp.issubdtype(a.dtype, jnp.inexact)}

        def linear(dot: Tree) -> Tree:
            return jax.jvp(floats, (at,), (dot,))[1] if has_jvp else derivative(floats, at, dot)

        found = _with_transpose(linear, dot, _COLUMNS_AT_ONCE if has_jvp else None)
        nothing = (np.zeros(a.shape, jax.dtypes.float0) for a in leaves)
        return structure.unflatten(found.get(i, zero) for i, zero in enumerate(nothing))

    return tuple(of_output(*pair) for pair in enumerate(jax.eval_shape(function, at)))


def is_forward_only(function: Callable[[Tree], Tree], at: Tree) -> bool:
    def backward(at: Tree) -> Tree:
        output, pull = jax.vjp(function, at)
        return pull(output)

    return _fails(backward, at)


def _fails(function: Callable[[Tree], Tree], at: Tree) -> bool:
    try:
        jax.eval_shape(function, at)
    except (ValueError, NotImplementedError, RuntimeError):
        return True
    return False


def wholly_linear(tangent: Tree) -> Tree:
    """The same tangent, with no leaf a constant zero, which a linear solve cannot transpose."""
    leaves = jax.tree.leaves(tangent)
    nothing = sum(jnp.sum(leaf[None][:0]).real.astype(jnp.float32) for leaf in leaves)
    return jax.tree.map(lambda leaf: leaf + jnp.asarray(nothing).astype(leaf.dtype), tangent)


def _with_transpose(linear: Operator, v: Tree, at_once: int | None) -> Tree:
    """`linear(v)`, transposed if need be by taking its matrix a column at a time."""
    shapes = jax.eval_shape(linear, v)
    zero_in, zero_out = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), (v, shapes))
    n, dtype = vectors.real_size(v), vectors.scalar_dtype((v, shapes))
    if not shapes:
        return shapes

    def column(index: Array) -> Array:
        unit = vectors.from_real_vector(jax.nn.one_hot(index, n, dtype=dtype), zero_in)
        return vectors.to_real_vector(linear(unit), dtype)

    def by_columns(v: Tree) -> Tree:
        flat = vectors.to_real_vector(v, dtype)
        columns = lax.map(column, jnp.arange(n), batch_size=at_once)
        return vectors.from_real_vector(matmul(flat, columns), zero_out)

    # A linear solve is JAX's one way to give a map its own transpose under vmap. Solving
    # (v, w − L v) = (v, 0) gives w = L v, and the columns are taken only if it is transposed.
    def shear(apply: Operator, sign: int) -> Operator:
        return lambda pair: (pair[0], optax.tree.add_scale(pair[1], sign, apply(pair[0])))

    return lax.custom_linear_solve(
        shear(by_columns, -1),
        wholly_linear((v, zero_out)),
        lambda _, pair: shear(linear, 1)(pair),
        lambda _, pair: jax.linear_transpose(shear(by_columns, 1), pair)(pair)[0],
    )[1]
