"""Skipping work. A branch costs a CPU nothing, while on a GPU the host must wait for the device."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxcg._control import like, rarely, select, when
from jaxcg._xla.platform import on_cpu

T = TypeVar("T")


class Stage(NamedTuple, Generic[T]):
    condition: Array
    change: Callable[[T], T]


def only_if(condition: Array, change: Callable[[T], T], state: T) -> T:
    """`when`, but on an accelerator the change is always computed and then chosen or not."""
    return when(condition, change, state) if on_cpu() else _chosen(state, Stage(condition, change))


def in_stages(state: T, usual: Stage[T], *rare: Stage[T], may_branch: bool) -> T:
    """Make each change in turn if its condition holds.

    An accelerator gets one conditional for all of them, or none unless it `may_branch`.
    """
    if on_cpu():
        state = when(*usual, state)
        for stage in rare:
            state = rarely(*stage, state)
        return state
    if not may_branch:
        return _chosen(state, usual, *rare)
    if not rare:
        return when(*usual, state)
    any_rare = jnp.any(jnp.stack([stage.condition for stage in rare]))
    cases = [
        lambda: state,
        lambda: _chosen(state, *rare),
        lambda: like(usual.change(state), state),
        lambda: _chosen(like(usual.change(state), state), *rare),
    ]
    return lax.switch(2 * usual.condition.astype(jnp.int32) + any_rare.astype(jnp.int32), cases)


def _chosen(state: T, *stages: Stage[T]) -> T:
    for condition, change in stages:
        state = select(condition, like(change(state), state), state)
    return state
