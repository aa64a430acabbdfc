"""Reverse mode where JAX cannot transpose unaided, as through a `while_loop`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxcg import _vectors as vectors
from jaxcg._vectors import Tree
from jaxcg._xla.staging import is_moving

_COLUMNS_AT_ONCE = 32


def wholly_linear(tangent: Tree) -> Tree:
    """The same tangent, with no leaf a constant zero, which a linear solve cannot transpose."""
    leaves = jax.tree.leaves(tangent)
    nothing = sum(jnp.sum(leaf[None][:0]).real.astype(jnp.float32) for leaf in leaves)
    return jax.tree.map(lambda leaf: leaf + jnp.asarray(nothing).astype(leaf.dtype), tangent)


def is_forward_only(function: Callable[..., Tree], *primals: Tree) -> bool:
    def backward(*primals: Tree) -> Tree:
        output, pull = jax.vjp(function, *primals)
        return pull(output)

    try:
        jax.eval_shape(backward, *primals)
    except (ValueError, NotImplementedError):
        return True
    return False


def transposable(linear: Callable[[Tree], Tree], v: Tree) -> Tree:
    """`linear(v)`, transposed if need be by taking its matrix a column at a time."""
    shapes, structure = jax.tree.flatten(jax.eval_shape(linear, v))
    # Integers have no tangent to solve for.
    moving = [i for i, shape in enumerate(shapes) if is_moving(shape)]
    found = _with_transpose(lambda v: [jax.tree.leaves(linear(v))[i] for i in moving], v)
    outputs = dict(zip(moving, found, strict=True))
    return structure.unflatten(
        outputs.get(i, np.zeros(a.shape, a.dtype)) for i, a in enumerate(shapes)
    )


def _with_transpose(linear: Callable[[Tree], Tree], v: Tree) -> Tree:
    shapes = jax.eval_shape(linear, v)
    dtype = vectors.scalar_dtype((v, shapes))
    zero_in, zero_out = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), (v, shapes))
    n = vectors.real_size(v)

    def by_columns(v: Tree) -> Tree:
        def column(index: Array) -> Array:
            unit = vectors.from_real_vector(jax.nn.one_hot(index, n, dtype=dtype), zero_in)
            return vectors.to_real_vector(linear(unit), dtype)

        columns = lax.map(column, jnp.arange(n), batch_size=_COLUMNS_AT_ONCE)
        flat = jnp.matmul(
            vectors.to_real_vector(v, dtype), columns, precision=vectors.FULL_PRECISION
        )
        return vectors.from_real_vector(flat, zero_out)

    # A linear solve is JAX's one way to give a map its own transpose under vmap. Solving
    # (v, w − L v) = (v, 0) gives w = L v, and the columns are taken only if it is transposed.
    def shear(apply: Callable[[Tree], Tree], sign: int) -> Callable[[Tree], Tree]:
        return lambda pair: (pair[0], optax.tree.add_scale(pair[1], sign, apply(pair[0])))

    return lax.custom_linear_solve(
        shear(by_columns, -1),
        wholly_linear((v, zero_out)),
        lambda _, pair: shear(linear, 1)(pair),
        lambda _, pair: jax.linear_transpose(shear(by_columns, 1), pair)(pair)[0],
    )[1]
