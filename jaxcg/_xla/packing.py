"""Many small arrays as one flat array, and back."""

import itertools
import math
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._control import is_split
from jaxcg._xla.platform import on_cpu
from jaxcg._xla.sums import is_local

Shapes: TypeAlias = tuple[tuple[int, ...], ...]


# Compile time grows with the number of arrays, so many small leaves are packed into one. Large
# leaves are left alone, which keeps their sharding, and so are few unless they surely have none.
MANY_LEAVES = 16
_SMALL_LEAF = 65_536


class Slot(NamedTuple):
    """A leaf of `x0` that is optimised."""

    position: int
    shape: tuple[int, ...]
    dtype: np.dtype


def split(array: Any, shapes: Shapes) -> list[Any]:
    """The inverse of `sums.join`, for a JAX or a NumPy array."""
    if len(shapes) == 1:
        return [array]
    if isinstance(array, np.ndarray) or not on_cpu():
        return slices(array, shapes)
    return jax.jit(_shared_slices, static_argnums=1)(array, shapes)


def ends(shapes: Shapes) -> list[int]:
    return list(itertools.accumulate(map(math.prod, shapes)))


def slices(array: Any, shapes: Shapes) -> list[Any]:
    pieces = (np if isinstance(array, np.ndarray) else jnp).split(array, ends(shapes)[:-1])
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]


def _at_hidden_offsets(array: Array, shapes: Shapes) -> list[Array]:
    """On a CPU, XLA compiles a kernel per offset if it knows them, and otherwise one per shape."""
    starts = list(np.array([0, *ends(shapes)[:-1]], np.uint32))
    hidden = lax.cond(lax.optimization_barrier(np.True_), lambda: starts, lambda: starts[::-1])
    return [
        lax.dynamic_slice(array, [start], [math.prod(shape)]).reshape(shape)
        for start, shape in zip(hidden, shapes, strict=True)
    ]


_shared_slices = jax.custom_jvp(_at_hidden_offsets, nondiff_argnums=(1,))


@_shared_slices.defjvp
def _tangents(shapes: Shapes, primals: tuple[Array], tangents: tuple[Array]) -> Any:
    # Transposed, plain slices are one concatenation. The gradient is left with no custom rule, so
    # that its own derivative shares kernels too.
    return _at_hidden_offsets(*primals, shapes), slices(*tangents, shapes)


def _is_sharded(leaf: Any) -> bool:
    """Whether `leaf` is known to be split over devices. While tracing, only its type can tell."""
    if not isinstance(leaf, Array):
        return False
    if isinstance(leaf, jax.core.Tracer):
        return is_split(leaf)
    return not leaf.sharding.is_fully_replicated


def group(slots: list[Slot], leaves: list[Any]) -> tuple[tuple[Slot, ...], ...]:
    """Which leaves share an array. With many leaves, stored layouts fix this."""
    # BFGS stores the real and imaginary parts of each array in turn, so those stay apart.
    alike = all(slot.dtype == slots[0].dtype and slot.dtype.kind != "c" for slot in slots)
    short = sum(math.prod(slot.shape) for slot in slots) <= _SMALL_LEAF
    if alike and short and is_local([leaf for leaf in leaves if isinstance(leaf, Array)]):
        return (tuple(slots),)
    groups: dict[Any, list[Slot]] = {}
    for slot in slots:
        small = math.prod(slot.shape) <= _SMALL_LEAF and not _is_sharded(leaves[slot.position])
        key = slot.dtype.name if small and len(slots) > MANY_LEAVES else slot.position
        groups.setdefault(key, []).append(slot)
    return tuple(map(tuple, groups.values()))
