"""A large `vmap` on a CPU, solved in a few slots that take one lane after another.

The slots fit in cache, and a slow lane holds up only its own. Accelerators and sharded batches
need all their lanes at once, so they are left alone.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._control import Tree, in_every_lane, lane_max, select
from jaxcg._xla.column_major import column_major
from jaxcg.loop.base import Loop

# Nine cache lines: at an even number, the state's many arrays would compete for the same cache
# sets. With more slots, XLA starts to share a small objective's kernels among threads.
_MOST_SLOTS = 72
_FEWEST_SLOTS = 9  # however large a lane is, since the objective may gain much from batching
_CACHED = 2**17  # numbers
# Passes that a refill is worth. It takes about three; but lanes that start together also end
# together, and can then share one call of the certifier.
_REFILL = 20


def over_lanes(
    loop: Loop, lane_size: int, lanes: Any, batched: list[Any], inputs: Tree
) -> tuple[Tree, Tree]:
    """The `custom_vmap` rule of `loop.to_end`."""
    axes = jax.tree.map(lambda flag: 0 if flag else None, batched[0])
    slots = min(max(_CACHED // lane_size, _FEWEST_SLOTS), _MOST_SLOTS)
    if not isinstance(lanes, int) or lanes < 2 * slots:
        results = jax.vmap(loop.to_end, (axes,))(inputs)
    else:

        def inputs_of(members: Array) -> Tree:
            def take(leaf: Array, flag: bool) -> Array:
                return jnp.take(leaf, members, axis=0, mode="clip") if flag else leaf

            return jax.tree.map(take, inputs, batched[0])

        together = Loop(
            jax.vmap(loop.is_stepping),
            jax.vmap(loop.step, (axes, 0)),
            jax.vmap(loop.is_waiting),
            jax.vmap(loop.review, (axes, 0)),
            jax.vmap(loop.start, (axes,)),
            jax.vmap(loop.finish, (axes, 0)),
        )
        results = _in_slots(together, inputs_of, lanes, slots)
    return results, jax.tree.map(lambda _: True, results)


class _Slots(NamedTuple):
    state: Tree
    members: Array  # the lane in each slot; past the last lane, a spare copy of that
    free: Array
    taken: Array  # how many lanes have been given a slot
    results: Tree  # of every lane


def _in_slots(loop: Loop, inputs_of: Callable[[Array], Tree], lanes: int, slots: int) -> Tree:
    def refill_and_go_on(old: _Slots) -> _Slots:
        place = jnp.cumsum(old.free, dtype=jnp.int32)
        members = jnp.where(old.free, old.taken + place - 1, old.members)
        inputs, taken = inputs_of(members), old.taken + place[-1]
        state = jax.vmap(select)(old.free, loop.start(inputs), old.state)
        passes = functools.partial(_until_refill_pays, loop)
        state = column_major(passes, inputs, state, members < lanes, taken < lanes)
        state = loop.reviewed(inputs, state)
        results = jax.tree.map(
            lambda every, new: every.at[members].set(new, mode="drop", unique_indices=True),
            old.results,
            loop.finish(inputs, state),
        )
        return _Slots(state, members, ~loop.is_going(state), taken, results)

    members = jnp.zeros(slots, jnp.int32)
    state = jax.eval_shape(loop.start, inputs_of(members))
    result = jax.eval_shape(loop.finish, inputs_of(members), state)
    empty = _Slots(
        state=jax.tree.map(jnp.zeros_like, state),
        members=members,
        free=jnp.ones(slots, bool),
        taken=jnp.int32(0),
        results=jax.tree.map(lambda a: jnp.zeros_like(a, shape=(lanes, *a.shape[1:])), result),
    )

    def is_unfinished(at: _Slots) -> Array:
        return lane_max((at.taken < lanes) | jnp.any(~at.free & (at.members < lanes)))

    empty = in_every_lane(empty, inputs_of(members))  # of a vmap further out
    return lax.while_loop(is_unfinished, refill_and_go_on, empty).results


def _until_refill_pays(loop: Loop, inputs: Tree, state: Tree, real: Array, waiting: Array) -> Tree:
    """Make passes until idle slots have wasted what a refill costs, if any lanes are `waiting`."""
    slots = len(real)

    def busy(state: Tree) -> Array:
        return jnp.sum(loop.is_stepping(state) & real, dtype=jnp.int32)

    def go_on(carry: tuple[Tree, Array, Array]) -> Array:
        _, working, wasted = carry
        return lane_max((working > 0) & (wasted < _REFILL * slots))

    def one_pass(carry: tuple[Tree, Array, Array]) -> tuple[Tree, Array, Array]:
        state = loop.step(inputs, carry[0])
        working = busy(state)
        return state, working, carry[2] + jnp.where(waiting, slots - working, 0)

    return lax.while_loop(go_on, one_pass, (state, busy(state), jnp.int32(0)))[0]
