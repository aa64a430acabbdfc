"""What a method hands to a driver."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._control import Tree, in_every_lane, lane_max, when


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

    def to_end(self, inputs: Tree) -> Tree:
        """Lanes leave each loop together, so that the review runs once for all that wait for it."""

        def until_reviewed(state: Tree) -> Tree:
            step = functools.partial(self.step, inputs)
            with jax.named_scope("descent"):
                state = lax.while_loop(lambda state: lane_max(self.is_stepping(state)), step, state)
            return self.reviewed(inputs, state)

        start = in_every_lane(self.start(inputs), inputs)
        end = lax.while_loop(lambda state: lane_max(self.is_going(state)), until_reviewed, start)
        return self.finish(inputs, end)
