"""Sums, arranged to suit XLA on one CPU device."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# XLA spends up to four kernels on each sum shorter than this, and a fast library on longer ones.
_SHORT = 4096


def is_local(tree: Any) -> bool:
    """Whether `tree` is surely on one CPU device. Under `jit`, types need not show a sharding."""
    meshless = all(jax.typeof(leaf).sharding.mesh.empty for leaf in jax.tree.leaves(tree))
    return meshless and jax.default_backend() == "cpu" and jax.device_count() == 1


def sums(terms: Sequence[Array]) -> Sequence[Array]:
    """The sum of each of these arrays, which have one shape and dtype."""
    # Across devices, one reduction with several results would be an all-gather.
    if len(terms) > 1 and terms[0].size < _SHORT and is_local(terms):
        return _in_one_kernel(list(terms))
    return [jnp.sum(term) for term in terms]


@jax.custom_jvp
def _in_one_kernel(terms: list[Array]) -> list[Array]:
    zeros, axes = [np.zeros((), term.dtype) for term in terms], tuple(range(terms[0].ndim))
    return lax.reduce(terms, zeros, lambda a, b: list(map(lax.add, a, b)), axes)


@_in_one_kernel.defjvp
def _tangents(primals: tuple[list[Array]], tangents: tuple[list[Array]]) -> Any:
    return _in_one_kernel(*primals), [jnp.sum(term) for term in tangents[0]]
