"""Many small arrays as one flat array, and back."""

import functools
import itertools
import math
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._xla.platform import on_cpu

Shapes: TypeAlias = tuple[tuple[int, ...], ...]


def split(array: Any, shapes: Shapes) -> list[Any]:
    """The inverse of `_sums.join`, for a JAX or a NumPy array."""
    if len(shapes) == 1:
        return [array]
    if isinstance(array, np.ndarray) or not on_cpu():
        return _slices(array, shapes)
    return jax.jit(_shared_slices, static_argnums=1)(array, shapes)


def _ends(shapes: Shapes) -> list[int]:
    return list(itertools.accumulate(map(math.prod, shapes)))


def _slices(array: Any, shapes: Shapes) -> list[Any]:
    pieces = (np if isinstance(array, np.ndarray) else jnp).split(array, _ends(shapes)[:-1])
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _shared_slices(array: Array, shapes: Shapes) -> list[Array]:
    """On a CPU, XLA compiles a kernel per offset if it knows them, and otherwise one per shape."""
    starts = list(np.array([0, *_ends(shapes)[:-1]], np.uint32))
    hidden = lax.cond(lax.optimization_barrier(np.True_), lambda: starts, lambda: starts[::-1])
    return [
        lax.dynamic_slice(array, [start], [math.prod(shape)]).reshape(shape)
        for start, shape in zip(hidden, shapes, strict=True)
    ]


@_shared_slices.defjvp
def _tangents(shapes: Shapes, primals: tuple[Array], tangents: tuple[Array]) -> Any:
    # Transposed, plain slices are one concatenation.
    return _shared_slices(*primals, shapes), _slices(*tangents, shapes)
