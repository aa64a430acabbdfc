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

from jaxcg._control import Tree, in_every_lane, lane_max, select, when
from jaxcg._xla.column_major import column_major
from jaxcg._xla.staging import Staged, stage
from jaxcg._xla.sums import is_local

# Nine cache lines: at an even number, the state's many arrays would compete for the same cache
# sets. With more slots, XLA starts to share a small objective's kernels among threads.
_MOST_SLOTS = 72
_FEWEST_SLOTS = 9  # however large a lane is, since the objective may gain much from batching
_CACHED = 2**17  # numbers
# Passes that a refill is worth. It takes about three; but lanes that start together also end
# together, and can then share one call of the certifier.
_REFILL = 20


class Loop(NamedTuple):
    """A solve: cheap steps, between which it may wait for an expensive review.

    Each function of the inputs and the state must leave a state that does not ask for it as it is.
    """

    is_stepping: Callable[[Tree], Array]
    step: Callable[[Tree, Tree], Tree]
    is_waiting: Callable[[Tree], Array]
    review: Callable[[Tree, Tree], Tree]
    start: Callable[[Tree], Tree] = lambda inputs: inputs
    finish: Callable[[Tree, Tree], Tree] = lambda _, state: state
    calls_host: bool = False
    for_review: Callable[[Tree], Tree] = lambda inputs: inputs  # with what only the review needs
    lane_size: Callable[[Tree], int] | None = None  # about how many numbers; if so, slots may serve

    def is_going(self, state: Tree) -> Array:
        return self.is_stepping(state) | self.is_waiting(state)

    def reviewed(self, inputs: Tree, state: Tree) -> Tree:
        def is_due(state: Tree) -> Array:
            return lane_max(jnp.any(self.is_waiting(state)))

        review = functools.partial(self.review, inputs)
        with jax.named_scope("review"):
            if self.calls_host:  # which under vmap JAX allows in a loop, but not in a `cond`
                return lax.while_loop(is_due, review, state)
            return when(is_due(state), review, state)


def run(loop: Loop, inputs: Tree) -> Tree:
    """The loop's result, from one compiled program."""
    if loop.lane_size is None or not is_local(inputs):
        return _all_at_once(loop, inputs)
    lane_size = loop.lane_size(inputs)

    # The rule for vmap replays these traces, which is quicker than tracing again.
    start = stage(loop.start, inputs)
    parts = loop.step, loop.review, loop.finish
    step, review, finish = (stage(part, inputs, start.output).__call__ for part in parts)
    loop = loop._replace(start=start.__call__, step=step, review=review, finish=finish)
    if step.__self__.has_effects:  # host calls and named axes involve every lane
        return _all_at_once(loop, inputs)
    solve = jax.custom_batching.custom_vmap(functools.partial(_all_at_once, loop))
    solve.def_vmap(functools.partial(_over_lanes, loop, lane_size))
    return solve(inputs)


def show_to_checkify(function: Staged, *points: Tree) -> None:
    """`checkify` cannot see into the loop of `run`. So it gets these calls, which cost nothing."""
    if not function.has_effects:
        call = jax.jit(function.__call__)  # one trace for all the points
        for point in points:
            call(point)


def _all_at_once(loop: Loop, inputs: Tree) -> Tree:
    """Lanes leave each loop together, so that the review runs once for all that wait for it."""

    def until_reviewed(state: Tree) -> Tree:
        step = functools.partial(loop.step, inputs)
        with jax.named_scope("descent"):
            state = lax.while_loop(lambda state: lane_max(loop.is_stepping(state)), step, state)
        return loop.reviewed(inputs, state)

    start = in_every_lane(loop.start(inputs), inputs)
    end = lax.while_loop(lambda state: lane_max(loop.is_going(state)), until_reviewed, start)
    return loop.finish(inputs, end)


def _over_lanes(
    loop: Loop, lane_size: int, lanes: Any, batched: list[Any], inputs: Tree
) -> tuple[Tree, Tree]:
    axes = jax.tree.map(lambda flag: 0 if flag else None, batched[0])
    slots = min(max(_CACHED // lane_size, _FEWEST_SLOTS), _MOST_SLOTS)
    if not isinstance(lanes, int) or lanes < 2 * slots:
        results = jax.vmap(functools.partial(_all_at_once, loop), (axes,))(inputs)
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
