"""Sums, arranged to suit XLA on one CPU device."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# XLA spends up to four kernels on each sum shorter than this, and a fast library on longer ones.
_SHORT = 4096
# That library reads the arrays once for each sum. From this size on, a vectorised kernel that reads
# them once for all is worth its compile time.
_BLOCKED = 2048
_BLOCK = 8, 8  # rows that LLVM unrolls, of a width that it vectorises


def is_local(tree: Any) -> bool:
    """Whether `tree` is surely on one CPU device. Under `jit`, types need not show a sharding."""
    meshless = all(jax.typeof(leaf).sharding.mesh.empty for leaf in jax.tree.leaves(tree))
    return meshless and jax.default_backend() == "cpu" and jax.device_count() == 1


def sums(terms: Callable[..., Sequence[Array]], arrays: Sequence[Array]) -> Sequence[Array]:
    """The sum of each of the elementwise `terms(*arrays)`, which have one dtype."""
    whole = list(terms(*arrays))
    size, axes = whole[0].size, tuple(range(whole[0].ndim))
    # Across devices, one reduction with several results would be an all-gather.
    if len(whole) == 1 or not is_local(whole):
        return [jnp.sum(term) for term in whole]
    if size < _BLOCKED:
        return _in_one_kernel(axes, whole)
    end = size - size % math.prod(_BLOCK)
    blocks = [array.ravel()[:end].reshape(-1, *_BLOCK) for array in arrays]
    columns = _in_one_kernel((1,), list(terms(*blocks)))
    rest = list(terms(*(array.ravel()[end:] for array in arrays)))
    if columns[0].size < _SHORT:
        return _in_one_kernel((0,), list(map(jnp.append, columns, rest)))
    return [jnp.sum(a) + b for a, b in zip(columns, _in_one_kernel((0,), rest), strict=True)]


def column_sums(terms: list[Array]) -> list[Array]:
    """Sums over the first axis. Taken one by one, they would run tens of times slower."""
    return _in_one_kernel((0,), terms)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_one_kernel(axes: tuple[int, ...], terms: list[Array]) -> list[Array]:
    zeros = [np.zeros((), term.dtype) for term in terms]
    return lax.reduce(terms, zeros, lambda a, b: list(map(lax.add, a, b)), axes)


@_in_one_kernel.defjvp
def _tangents(axes: tuple[int, ...], primals: Any, tangents: Any) -> Any:
    return _in_one_kernel(axes, *primals), [jnp.sum(term, axes) for term in tangents[0]]
