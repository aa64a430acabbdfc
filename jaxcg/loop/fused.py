"""The driver of traced and sharded calls: the whole solve as one program."""

import functools

import jax

from jaxcg._control import Tree
from jaxcg._xla.staging import Staged, stage
from jaxcg._xla.sums import is_local
from jaxcg.loop import slots
from jaxcg.loop.base import Loop


def run(loop: Loop, inputs: Tree) -> Tree:
    """The loop's result, from one compiled program."""
    if loop.lane_size is None or not is_local(inputs):
        return loop.to_end(inputs)
    lane_size = loop.lane_size(inputs)

    # The rule for vmap replays these traces, which is quicker than tracing again.
    start = stage(loop.start, inputs)
    parts = loop.step, loop.review, loop.finish
    step, review, finish = (stage(part, inputs, start.output).__call__ for part in parts)
    loop = loop._replace(start=start.__call__, step=step, review=review, finish=finish)
    if step.__self__.has_effects:  # host calls and named axes involve every lane
        return loop.to_end(inputs)
    solve = jax.custom_batching.custom_vmap(loop.to_end)
    solve.def_vmap(functools.partial(slots.over_lanes, loop, lane_size))
    return solve(inputs)


def show_to_checkify(function: Staged, *points: Tree) -> None:
    """`checkify` cannot see into the loop of `run`. So it gets these calls, which cost nothing."""
    if not function.has_effects:
        call = jax.jit(function.plain().__call__)  # one trace for all the points
        for point in points:
            call(point)
