"""Sums, arranged to suit XLA on one CPU device."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._xla.platform import on_cpu

# XLA spends up to four kernels on each sum shorter than this, and a fast library on longer ones.
_SHORT = 4096
# That library reads the arrays once for each sum. From this size on, a vectorised kernel that reads
# them once for all is worth its compile time.
_BLOCKED = 2048
_WIDTH = 8  # of a block's rows


def is_local(tree: Any) -> bool:
    """Whether `tree` is on one CPU device. The type of an array on several names their mesh."""
    meshless = all(jax.typeof(leaf).sharding.mesh.empty for leaf in jax.tree.leaves(tree))
    return meshless and on_cpu()


def joined(*trees: Any) -> list[list[Array]]:
    """Each tree's leaves, with the short ones end to end, so that a single sum has few kernels."""
    leaves = [jax.tree.leaves(tree) for tree in trees]
    if not is_local(leaves):
        return leaves
    groups: dict[Any, list[int]] = {}
    for i, row in enumerate(zip(*leaves, strict=True)):
        key = tuple(leaf.dtype for leaf in row) if row[0].size < _SHORT else i
        groups.setdefault(key, []).append(i)
    return [[join([own[i] for i in group]) for group in groups.values()] for own in leaves]


def join(arrays: Sequence[Array]) -> Array:
    """One array alone keeps its shape."""
    return arrays[0] if len(arrays) == 1 else jnp.concatenate([a.ravel() for a in arrays])


def sums(terms: Callable[..., Sequence[Array]], arrays: Sequence[Array]) -> Sequence[Array]:
    """The sum of each of the elementwise `terms(*arrays)`, which have one dtype."""
    whole = list(terms(*arrays))
    size, axes = whole[0].size, tuple(range(whole[0].ndim))
    # Across devices, one reduction with several results would be an all-gather.
    if len(whole) == 1 or not is_local(whole):
        return [jnp.sum(term) for term in whole]
    if size < _BLOCKED:
        return _in_one_kernel(axes, whole)
    # LLVM vectorises a row only if it unrolls the loop over rows, which must not be too long.
    rows = 4 if len(whole) > 4 or any(map(jnp.iscomplexobj, arrays)) else 8
    end = size - size % (rows * _WIDTH)
    blocks = [array.ravel()[:end].reshape(-1, rows, _WIDTH) for array in arrays]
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
