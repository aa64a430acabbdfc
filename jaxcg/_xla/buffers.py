"""Identities that tell XLA when to write an array to memory, and where."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._control import lane_max, select
from jaxcg._xla.platform import on_cpu

T = TypeVar("T")

_SHORT = 16  # entries, up to which a kernel costs more to launch than to run


def after(count: Array, new: T, old: T) -> T:
    """`new`, computed only once `count` is known, which must not be negative.

    If everything that reads `old` goes into `count`, XLA can then overwrite `old` without a copy.
    """
    return select(count < 0, old, new)


def repeated(compute: Callable[[], T], result: T, cheap: bool) -> T:
    """`result`, which `compute` gives too. If that is `cheap`, it need never be written out."""
    return compute() if cheap else result


def opaque(tree: T) -> T:
    """`tree`, behind a barrier that hides from XLA how it was made.

    XLA would otherwise repeat that work for each reader, or do it slowly while it compiles.
    """
    return lax.optimization_barrier(tree)


def factors(*vectors: Array) -> tuple[Array, ...]:
    """Arrays that XLA would compute afresh for each reader, as for an outer product's entries."""
    return vectors if vectors[0].size <= _SHORT else tuple(opaque(jnp.stack(vectors)))


@jax.custom_jvp
def with_rows(index: Array, stacks: T, rows: T) -> T:
    """Each stack with its row at `index`, which must not be negative.

    XLA's CPU compiler would copy a stack with more than two axes, except in a loop of one trip.
    """
    if not on_cpu() or all(stack.ndim <= 2 for stack in jax.tree.leaves(stacks)):
        return _set_rows(index, stacks, rows)
    return lax.while_loop(
        lambda at: at[0],
        lambda at: (~at[0], _set_rows(index, at[1], rows)),
        (lane_max(index >= 0), stacks),
    )[1]


def _set_rows(index: Array, stacks: T, rows: T) -> T:
    return jax.tree.map(lambda stack, row: stack.at[index].set(row), stacks, rows)


with_rows.defjvp(lambda primals, tangents: jax.jvp(_set_rows, primals, tangents))
