"""Identities that tell XLA when to write an array to memory, and where."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._control import lane_max, select, when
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


def once(tree: T) -> T:
    """`tree`, behind a barrier, so that XLA does not rewrite it differently for each consumer."""
    return lax.optimization_barrier(tree)


def factors(*vectors: Array) -> tuple[Array, ...]:
    """The vectors of an outer product, which XLA would compute afresh for every entry of it."""
    return vectors if len(vectors[0]) <= _SHORT else tuple(once(jnp.stack(vectors)))


def in_place(needed: Array, write: Callable[[T], T], stacks: T) -> T:
    """`write(stacks)`, which may be skipped unless `needed`.

    Outside a branch, XLA's CPU compiler would copy every stack with more than two axes.
    """
    return when(lane_max(needed), write, stacks) if on_cpu() else write(stacks)


def at_run_time(constants: T) -> T:
    """Otherwise XLA's slow interpreter would compute with them while it compiles."""
    return lax.optimization_barrier(constants)
