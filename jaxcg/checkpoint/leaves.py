"""Format 1 keeps a few leaves apart, where the solver packs them into one array."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxcg._xla import packing
from jaxcg._xla.sums import join
from jaxcg.checkpoint.layout import Direction


@functools.partial(jax.jit, static_argnums=1)
def parted(direction: Direction, shapes: packing.Shapes) -> Direction:
    return _map_vectors(lambda leaves: packing.split(leaves[0], shapes), direction, ndim=1)


@functools.partial(jax.jit, static_argnums=1)
def packed(direction: Direction, shapes: packing.Shapes) -> Direction:
    return _map_vectors(lambda leaves: [join(leaves)], direction, ndim=len(shapes[0]))


def _map_vectors(change: Callable[[list[Array]], Any], direction: Direction, ndim: int) -> Any:
    """Vectors are the lists. One whose first leaf has more than `ndim` axes is a stack of them."""

    def is_vector(node: Any) -> bool:
        return isinstance(node, list)

    def visit(node: Any) -> Any:
        if not is_vector(node):
            return node
        return (jax.vmap(change) if node[0].ndim > ndim else change)(node)

    return jax.tree.map(visit, direction, is_leaf=is_vector)
